package jws

import (
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestOnlyTheExactTextOfASignatureVerifies(t *testing.T) {
	for _, key := range []crypto.Signer{NewKey(), ed25519.NewKeyFromSeed(make([]byte, 32))} {
		signed := Must(Must(NewSigner(key, "test")).SignChecked([]byte("x")))
		Must(Must(Parse(signed, "test")).Verify(PublicKey(key)))
		edits := []string{signed[:9] + "\n" + signed[9:]}
		for i := range signed {
			edits = append(edits, signed[:i]+string(signed[i]+1)+signed[i+1:]) // in a part's last place, a spare bit
		}
		for _, edited := range edits {
			if m, err := Parse(edited, "test"); err == nil {
				if _, err := m.Verify(PublicKey(key)); err == nil {
					t.Errorf("%q passed for %q", edited, signed)
				}
			}
		}
	}
}

// swappedKey stands in for a keystore whose key was replaced.
type swappedKey struct{ crypto.Signer }

func (swappedKey) Sign(rand io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	return NewKey().Sign(rand, digest, options)
}

func TestASignatureByAnotherKeyIsNotReleased(t *testing.T) {
	if signed, err := Must(NewSigner(swappedKey{NewKey()}, "test")).SignChecked(nil); err == nil {
		t.Errorf("got %s", signed)
	}
}

func TestAKeyFileHoldsPublicKeysInAnyCommonForm(t *testing.T) {
	root := NewRoot("root", time.Now())
	key := PublicKey(root.Key)
	block := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	jwk, certificate := string(Must(json.Marshal(jose.JSONWebKey{Key: key.Crypto()}))), block("CERTIFICATE", root.X509.Raw)
	for _, file := range []string{"\ufeff" + jwk, `{"keys":[{"kty":"future"},` + jwk + `]}`, block("PUBLIC KEY", key.DER()), certificate} {
		if keys, err := ParseKeyFile([]byte(file)); err != nil || len(keys) != 1 || keys[0] != key {
			t.Errorf("got %v, %v from %s", keys, err, file)
		}
	}
	for file, want := range map[string]string{
		block("PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(root.Key))): "private key",
		`{"kty":"oct","k":"c2VjcmV0"}`:                                    "private key",
		certificate + certificate:                                         "one certificate alone",
		"":                                                                "neither",
	} {
		if _, err := ParseKeyFile([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
