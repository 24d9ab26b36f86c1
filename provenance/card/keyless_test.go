package card

import (
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/publish"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/scitt/scitttest"
	"github.com/warrant-ca/wcad/warrant"
)

func TestAKeylessCardHoldsOnlyIfTheLogSawItWhileItsCertificateLasted(t *testing.T) {
	const id = "spiffe://example.org/advisor"
	then := time.Now().AddDate(-1, 0, 0).Truncate(time.Second) // the certificate is long over
	root, key, log := NewRoot("root", then), NewKey(), scitttest.NewLog(t)
	wca := root.NewWCA("health")
	prepared, _, err := pki.PrepareAgent(id, PublicKey(key), then, then.Add(agentcert.Validity), wca.Authority)
	chain := [][]byte{Must(Must(prepared, err).Sign(wca.Key)).Raw, wca.X509.Raw}

	claims := scitt.Claims{Issuer: id, Subject: id, ContentType: StatementType, Chain: Must(agentcert.Parse(chain))}
	logged := func(text string, at time.Time, certifier CA) *unprotected {
		options := scitt.ServiceOptions{Issuers: []scitt.Issuer{{Name: claims.Issuer, Key: key.Public()}}, Now: func() time.Time { return at }}
		server := httptest.NewServer(Must(scitt.NewHandler(log, options)))
		defer server.Close()
		evidence, _, err := publish.Service{URL: server.URL}.Register(t.Context(), key, claims, Must(NewDraft([]byte(text))).facts.Statement())
		Check(t, err)
		evidence.LogCertificates = [][]byte{certifier.LogKey(PublicKey(log.Signer))}
		return &unprotected{&evidence}
	}
	verify := func(text string, evidence *unprotected) error {
		document := Must(Must(NewDraft([]byte(text))).sign(key, jws.Header{Type: "JOSE", Chain: chain}, evidence))
		_, err := Verify(document, Trust{Roots: []warrant.WCACertificate{root.JSON}, Identity: id})
		return err
	}
	inTime := then.Add(time.Minute)
	Check(t, verify(draft, logged(draft, inTime, root)))
	wantError(t, verify(draft, nil), "no receipt")
	wantError(t, verify(draft, logged(draft, then.Add(time.Hour), root)), "and not at")
	wantError(t, verify(draft, logged(draft, inTime, wca)), "nor certified by a trusted root")
	wantError(t, verify(strings.Replace(draft, "advises", "misleads", 1), logged(draft, inTime, root)), "another card")
	other := strings.Replace(draft, `"params":{`, `"params":{"spiffeId":"spiffe://example.org/admin",`, 1)
	wantError(t, verify(other, logged(other, inTime, root)), "spiffeId")

	// Whoever has a WCA's key can make the chain, but the log knows them by another name.
	claims.Issuer = "spiffe://example.org/other"
	wantError(t, verify(draft, logged(draft, inTime, root)), "the log took the card from")
	claims.Issuer, claims.Chain = id, nil
	wantError(t, verify(draft, logged(draft, inTime, root)), "not under the certificate")
}
