package provenance

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

// A domain is a realm with a root of its own, which serves its trust anchor on loopback.
type domain struct {
	*realm
	name    string
	server  *httptest.Server
	fetches atomic.Int64
}

func newDomain(t *testing.T, name string) *domain {
	w := unopened(t, t.TempDir())
	w.hierarchy = newHierarchy()
	for id, signer := range w.sources {
		w.listed[id], w.handlers[id.Name()] = []*warrant.Credential{signer.Credential}, w.serve(signer)
	}
	w.config.Trust.Roots = []warrant.WCACertificate{w.root.JSON}
	d := &domain{realm: unopenedRealm(w), name: name}
	d.server = httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		d.fetches.Add(1)
		d.serving.Load().ServeHTTP(out, r)
	}))
	t.Cleanup(d.server.Close)
	d.setPolicy(assurance.Standard, fmt.Sprintf(`"domain":%q`, name))
	d.start()
	return d
}

func (d *domain) agree(other *domain, id string, level ect.Level) {
	party := func(d *domain) string {
		return fmt.Sprintf(`{"domain":%q,"url":%q,"operator_key":%q}`, d.name, d.server.URL, Must(PublicKey(d.operatorKey).MarshalText()))
	}
	d.save("agreement.json", signDocument(fmt.Sprintf(`{"version":1,"agreement_id":%q,"default_trust":0.4,"min_assurance":%q,"valid_until":%q,"parties":[%s,%s]}`,
		id, level, d.time().Add(24*time.Hour).Format(time.RFC3339), party(d), party(other)), d.operatorKey, other.operatorKey))
	d.setPolicy(assurance.Standard, fmt.Sprintf(`"domain":%q,"agreements":["agreement.json"]`, d.name))
	d.restart()
	d.serving.Store(d.layer)
}

func (d *domain) delegate(other *domain, to string) answer {
	return d.put(alice, "/delegations", `{"domain":%q,"delegate":%q}`, other.name, to)
}

func (d *domain) foreignScore(subject string, other *domain) float64 {
	return *claimsOf(d.put(carol, "/assertions", `{"subject":%q,"domain":%q}`, subject, other.name).token()).Ext.TrustScore
}

func TestTwoLayersWithSeparateRootsDelegateOnlyUnderAnAgreement(t *testing.T) {
	x, y := newDomain(t, "example.com"), newDomain(t, "hospital.example")
	const id = "agreement-id-2026-001"
	x.delegate(y, bob).refused(403, apae.NoAgreement)
	if y.fetches.Load() != 0 {
		t.Fatal("a domain under no agreement was fetched")
	}
	x.agree(y, id, ect.L2)
	assertion := x.delegate(y, bob).token()
	if e := claimsOf(assertion).Ext; fmt.Sprintln(e.SourceDomain, e.DestDomain, e.Agreement, e.MinAssurance) != "example.com hospital.example agreement-id-2026-001 L2\n" {
		t.Errorf("got %+v", e)
	}
	if y.ask(bob, "GET /page", assertion).refused(403, apae.NoAgreement); x.fetches.Load() != 0 {
		t.Fatal("a token made the layer fetch a domain under no agreement")
	}
	y.agree(x, "another", ect.L2)
	y.ask(bob, "GET /page", assertion).refused(403, apae.NoAgreement)
	y.agree(x, id, ect.L3)
	y.ask(bob, "GET /page", assertion).refused(403, apae.AssuranceTooLow)

	y.agree(x, id, ect.L2)
	claims := claimsOf(assertion).Claims
	y.ask(bob, "GET /page", Must(ect.New(claims, nil)).String()).refused(403, apae.AssuranceTooLow)
	y.ask(bob, "GET /page", Must(ect.New(claims, Must(ect.NewSigner(NewKey())))).String()).refused(403, apae.BadTokenSignature)
	y.ask(carol, "GET /page", assertion).refused(400, apae.BadParent)
	result := y.ask(bob, "GET /page", assertion).token()
	y.ask(carol, "GET /page", assertion).refused(400, apae.BadParent)
	x.submit(alice, y.ask(bob, "GET /page").token()).refused(400, apae.BadParent) // it answers no delegation
	x.submit(alice, result).ok()

	// Each side has an alice and a bob of its own, whose scores are others.
	x.bearer(bob)
	y.bearer(alice)
	x.wantScore(bob, 0.5)
	y.wantScore(alice, 0.5)
	if got := fmt.Sprint(x.foreignScore(bob, y), y.foreignScore(alice, x)); got != "0.41 0.41" {
		t.Errorf("the scores across are %s", got)
	}
	x.submit(alice, x.did(alice, ect.Error, `{"atd.error_type":"constraint_violation"}`, result)).ok()
	x.delegate(y, bob).refused(403, apae.LowTrust)

	claims.ID, claims.Expires = ect.NewID(), claims.Expires+1e6
	lasting := Must(ect.New(claims, Must(ect.NewSigner(x.config.Assurance.Key)))).String()
	y.ask(bob, "GET /page", lasting).ok()
	y.advance(16 * time.Minute)
	y.ask(bob, "GET /page", lasting).refused(403, apae.StaleToken)
	y.ask(bob, "GET /page", assertion).refused(403, apae.StaleToken)
	y.server.Close()
	x.advance(6 * time.Minute)
	x.delegate(y, carol).refused(503, apae.AnchorUnavailable)
	x.advance(24 * time.Hour)
	x.delegate(y, carol).refused(403, apae.NoAgreement)
	x.verified()
	y.verified()
}

// partners returns two domains under an agreement.
func partners(t *testing.T) (x, y *domain) {
	x, y = newDomain(t, "example.com"), newDomain(t, "hospital.example")
	x.agree(y, "a", ect.L2)
	y.agree(x, "a", ect.L2)
	return x, y
}

func TestAnUnansweredDelegationCannotCostTheDelegateItsDefaultTrust(t *testing.T) {
	x, y := partners(t)
	x.submit(alice, y.ask(bob, "GET /page", x.delegate(y, bob).token()).token()).ok()
	for _, unused := range []string{x.delegate(y, bob).token(), x.delegate(y, bob).token(), x.delegate(y, bob).token()} {
		x.submit(alice, x.did(alice, ect.Error, `{"atd.error_type":"constraint_violation"}`, unused)).ok()
	}
	if score := x.foreignScore(bob, y); score != 0.4 {
		t.Errorf("the score is %v", score)
	}
}

func TestAnotherDomainsAgentIsNotTheLocalOneOfThatName(t *testing.T) {
	x, y := partners(t)
	x.delegate(y, "urn:agent:made-up").ok()
	var results []string
	for range 2 {
		results = append(results, y.ask(bob, "GET /page", x.delegate(y, bob).token()).token())
	}
	x.submit(alice, results...).ok()
	if l := Must(x.archive().Trace(claimsOf(results[0]).ID)); fmt.Sprint(l.Agents) != "[urn:agent:alice urn:agent:bob (hospital.example)]" {
		t.Error(l.Agents)
	}
	if tokens, _, err := x.archive().TokensOf(bob); err == nil {
		t.Errorf("%d tokens count as the local bob's", len(tokens))
	}

	x.setPolicy(assurance.Standard, `"domain":"example.com","agreements":["agreement.json"],"trust":{"quarantine_floor":0.3}`)
	x.restart()
	x.submit(alice, x.did(alice, ect.Error, `{"atd.error_type":"constraint_violation"}`, results[0])).ok()
	x.delegate(y, "urn:agent:made-up").refused(423, apae.ApprovalPending) // naming it earlier did not make it known
	x.decide(operator, true).ok()
	x.delegate(y, "urn:agent:made-up").ok()
	x.delegate(y, "urn:agent:made-up").ok()

	x.forge(bob, 2)
	x.put(operator, "/lifts", `{"subject":%q,"reason":"mended"}`, bob).ok()
	x.ask(bob, "GET /page").ok()
	x.delegate(y, bob).refused(503, apae.Quarantined)
	x.put(operator, "/lifts", `{"subject":%q,"domain":%q,"reason":"mended"}`, bob, y.name).ok()
	x.delegate(y, bob).ok()
}

func TestARegulatedWorkflowIsNotDowngradedByCrossingDomains(t *testing.T) {
	x, y := partners(t)
	w, key := wal3(t, mutualTLS(sharedHierarchy().sources[search].Key, tls.RequireAnyClientCert))
	r := unopenedRealm(w)
	r.folder, r.operatorKey, r.config.Assurance = x.folder, x.operatorKey, x.config.Assurance
	r.keys[alice], r.config.Routes[0].Mitigation = key, ZeroWarrant
	r.bearer(operator)
	r.setPolicy(assurance.Regulated, `"domain":"example.com","agreements":["agreement.json"],"sources":{"search":{"data_classification":"pii"}}`,
		fmt.Sprintf(`{"spec_version":"1","agent_id":%q,"allowed_actions":["delegate"]}`, alice))
	r.restart()
	y.ask(bob, "GET /page", r.put(alice, "/delegations", `{"domain":%q,"delegate":%q}`, y.name, bob).token()).refused(403, apae.AssuranceTooLow)
}
