package e2e

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	xocsp "golang.org/x/crypto/ocsp"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/oidc/oidctest"
	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func TestTheOpenAPIDocumentDescribesEveryRouteAndItsRealAnswers(t *testing.T) {
	t.Parallel()
	trial, provider, layerKey := Must(trialtest.New("wcad", filepath.Join(t.TempDir(), "trial"), "")), oidctest.Start(), NewKey()
	defer provider.Close()
	Check(t, os.WriteFile(trial.Path("layer.pem"), pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: PublicKey(layerKey).DER()}), 0o600))
	Check(t, os.WriteFile(trial.Path("wcad.yaml"), fmt.Appendf(Must(os.ReadFile(trial.Path("wcad.yaml"))), `
acme: true
scitt_issuers: [{iss: layer, key: layer.pem}]
agents: [{oidc_issuer: %q, audience: wcad, subject: advisor, spiffe_id: "spiffe://example.org/advisor", domain: pharmacology}]
`, provider.URL), 0o600))
	d := Must(trial.Serve("log-mirror"))
	defer func() { Check(t, d.Stop()) }()
	c := newContract(t, trial, d)

	certificate := c.enrolAndRevoke()
	c.readRegistry(certificate)
	c.readStatusAndLog(certificate)
	c.register(Must(scitt.Sign(layerKey, scitt.Claims{Issuer: "layer", Subject: "head", ContentType: "text/plain"}, []byte("x"))))
	postJSON(c, "/v1/agents/certificates", "", ca.AgentRequest{Token: provider.Sign(provider.Claims("advisor", "wcad", time.Now())), CSR: Must(pki.NewCSR(NewKey(), "agent"))})
	c.administer()
	transcript := Must(ceremony.Archive{Dir: trial.Path("ceremonies")}.Latest())
	c.get("/ceremonies/{hash}", transcript.Hash.String())
	for _, path := range []string{"/metrics", "/healthz", "/readyz"} {
		c.get(path, "")
	}
	c.checkCoverage()
}

func (c *contract) enrolAndRevoke() registry.Certificate {
	application := Must(trialtest.Application("drugs"))
	key := NewKey()
	application.CSR, application.Hosts = Must(pki.NewCSR(key, "drugs")), []string{"localhost"}
	id := decoded[api.Enrolled](c.t, postJSON(c, "/v1/enrolments", "", application)).Enrolment.ID
	c.get("/v1/enrolments?state=pending", "")
	postJSON(c, "/v1/enrolments/{id}/approval", id, api.Approval{Evidence: "Checked"})
	c.get("/v1/enrolments/{id}", id)
	c.get("/v1/enrolments", "") // an empty list
	certificate := decoded[api.Enrolled](c.t, postJSON(c, "/v1/enrolments", "", application)).Certificate
	postJSON(c, "/v1/acme/credentials", "", Must(backend.NewRequest(certificate.Credential.Source(), key, time.Now(), true)))

	id = decoded[api.Enrolled](c.t, postJSON(c, "/v1/enrolments", "", Must(trialtest.Application("other")))).Enrolment.ID
	postJSON(c, "/v1/enrolments/{id}/rejection", id, api.Rejection{Reason: "No mandate"})
	postJSON(c, "/v1/revocations", "", api.Revocation{Target: certificate.Subject, Reason: warrant.OperatorDecision})
	c.call(http.StatusBadRequest, "POST /v1/enrolments", "", []byte(`{"surprise":1}`))
	return *certificate
}

func (c *contract) readRegistry(certificate registry.Certificate) {
	for _, path := range []string{
		"/issuers", "/domains", "/sources?domain=pharmacology", "/sources?after=drugs", "/v1/events?after=1", "/v1/events?after=1000",
		"/.well-known/apae/trust-anchor", "/.well-known/jwks.json",
	} {
		c.get(path, "")
	}
	c.get("/sources/{id}", certificate.Subject)
	c.call(http.StatusNotFound, "GET /sources/{id}", "nobody", nil)
	c.get("/certificates/{serial}", certificate.Serial.String())
	for _, issuer := range decoded[[]registry.Issuer](c.t, c.get("/issuers", "")) {
		c.get("/issuers/{file}", issuer.KeyID+".crt")
		if issuer.Certificate.Parent != "" {
			c.get("/certificates/{serial}", issuer.Serial.String())
		}
	}
}

func (c *contract) readStatusAndLog(certificate registry.Certificate) {
	request := Must(xocsp.CreateRequest(Must(x509.ParseCertificate(certificate.X509[0])), Must(x509.ParseCertificate(certificate.X509[1])), nil))
	c.call(http.StatusOK, "POST /ocsp", "", request)
	c.get("/ocsp/{request}", base64.StdEncoding.EncodeToString(request))
	c.get("/crl/{file}", certificate.IssuerKeyID+".crl")
	c.get("/revocations?after=0", "")
	c.call(http.StatusBadRequest, "GET /revocations?after=x", "", nil)
	c.get("/log/key", "")
	c.get("/log/proof/{serial}", certificate.Serial.String())
	size := strings.Split(string(c.get("/log/checkpoint", "")), "\n")[1]
	c.get("/log/tile/{path}", "0/000.p/"+size)
}

func (c *contract) register(statement *scitt.Statement) {
	c.call(http.StatusCreated, "POST /entries", "", statement.Bytes())
	c.call(http.StatusBadRequest, "POST /entries", "", []byte("no statement"))
	c.get("/entries/{id}", fmt.Sprintf("%x", statement.Hash()))
	var keys []struct {
		ID []byte `cbor:"2,keyasint"`
	}
	Check(c.t, cbor.Unmarshal(c.get("/.well-known/scitt-keys", ""), &keys))
	c.get("/.well-known/scitt-keys/{kid}", base64.RawURLEncoding.EncodeToString(keys[0].ID))
}

func (c *contract) administer() {
	postJSON(c, "/v1/domains", "", registry.Domain{ID: "urn:wca:domain:botany", Description: "Plants"})
	requests := decoded[ca.IssuerCSRs](c.t, postJSON(c, "/v1/issuers/requests", "", ca.IssuerRequest{Name: "genes", NewOCSPKey: true}))
	delegation := postJSON(c, "/v1/issuers/delegations", "", ca.Delegation{
		Parent: "trial-wca", Name: "genes", CSR: requests.WCA, Scope: []string{"genomics"}, Organization: "Institute", Basis: "Contract", Days: 30,
	})
	c.call(http.StatusOK, "POST /v1/issuers/imports", "", delegation)
	postJSON(c, "/v1/issuers/revocations", "", api.Revocation{Target: "genes", Reason: warrant.OperatorDecision})
	postJSON(c, "/v1/operators", "", ca.Appointment{Name: "auditor-1", Role: registry.RoleAuditor, CSR: Must(pki.NewCSR(NewKey(), "auditor-1")), Days: 30})
	postJSON(c, "/v1/operators/revocations", "", api.Revocation{Target: "auditor-1"})
	c.get("/v1/operators", "")
	postJSON(c, "/v1/console/links", "", struct{}{})
}
