package server

import (
	"net/http"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestTheTrustAnchorLeadsToTheRootsKey(t *testing.T) {
	var rootFile string
	d := startDaemon(t, func(c *Config) { c.TrustContact, rootFile = "pki@example.com", c.Root[0] })
	const want = `{"domain":"ca.example","trust_anchor_type":"jwks","trust_anchor_uri":"http://ca.example/.well-known/jwks.json","contact":"pki@example.com"}`
	if status, body := send(d.client(nil), http.MethodGet, d.public("/.well-known/apae/trust-anchor"), ""); status != http.StatusOK || strings.TrimSpace(body) != want {
		t.Fatalf("got %d %s", status, body)
	}
	_, body := send(d.client(nil), http.MethodGet, d.public("/.well-known/jwks.json"), "")
	if keys := Must(jws.ParseKeys([]byte(body))); len(keys) != 1 || keys[0] != Must(pki.ReadWCAs(rootFile))[0].PublicKey {
		t.Fatalf("got %s", body)
	}
}
