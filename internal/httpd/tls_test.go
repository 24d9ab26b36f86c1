package httpd

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestRenewedFilesAreTakenUpAndBrokenOnesAreNot(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	chainPath, keyPath := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	renew := func() *x509.Certificate {
		key := NewKey()
		certificate := Must(pki.NewAccessCA(key, now, now.Add(time.Hour))).Certificate
		keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))})
		Check(t, errors.Join(os.WriteFile(chainPath, pki.PEM(certificate.Raw), 0o600), os.WriteFile(keyPath, keyPEM, 0o600)))
		return certificate
	}
	first := renew()
	r := Must(NewRenewing(FromFiles(chainPath, keyPath), func() time.Time { return now }, slog.New(slog.DiscardHandler)))
	serves := func(want *x509.Certificate) {
		t.Helper()
		if now = now.Add(retryInterval); !Must(r.Get(nil)).Leaf.Equal(want) {
			t.Error("another certificate is served")
		}
	}
	serves(first)
	second := renew()
	serves(second)
	Check(t, os.WriteFile(keyPath, []byte("half written"), 0o600))
	serves(second)
}
