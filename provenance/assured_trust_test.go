package provenance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

func TestAMisbehavingAgentGoesThrough403QuarantineAndRecovery(t *testing.T) {
	r := newRealm(t, assurance.Standard, "", specFor(alice, "continuous"))
	r.bearer(alice)
	r.put(bob, "/assertions", `{"subject":%q}`, alice).ok()
	r.ask(carol, "GET /page").ok()
	misbehave := func() { r.ask(alice, "GET /hosts/core-router-1").refused(403, apae.BehaviourViolation) }

	for i, length := range []time.Duration{time.Hour, 2 * time.Hour} {
		misbehave()
		misbehave()
		r.ask(alice, "GET /page").refused(403, apae.LowTrust)
		misbehave()
		until := r.time().Add(length).UTC().Truncate(time.Second)
		r.restart()
		if got := r.ask(alice, "GET /page").refused(503, apae.Quarantined).Header().Get("Retry-After"); got != until.Format(http.TimeFormat) {
			t.Fatalf("Retry-After is %s, want %s", got, until)
		}
		r.advance(length - time.Second)
		r.submit(alice, r.did(alice, "summarise", "")).refused(503, apae.Quarantined)
		r.advance(time.Second)

		notices := decoded[[]*ect.Token](r.get(bob, "/notices"))[3*i:]
		if got := fmt.Sprint(len(notices), notices[0].Action, *notices[1].Ext.Score, notices[1].Ext.QuarantineUntil, notices[2].Ext.ToState); got != fmt.Sprint(3, ect.TrustRevoke, 0.131072, until.Format(time.RFC3339), "active") {
			t.Fatalf("bob's notices: %s", got)
		}
		Must(notices[1].Verify(Must(jws.ParseKeys(r.http(bob, "GET", "/.well-known/jwks.json", nil).ok().Body.Bytes()))...))
		r.wantScore(bob, 0.5)
	}
	if notices := decoded[[]*ect.Token](r.get(carol, "/notices")); len(notices) != 0 {
		t.Errorf("carol holds no assertion about alice, but got %v", notices)
	}
	r.wantScore(alice, 0.5)
	r.ask(alice, "GET /page").ok()
	if r.verified(); r.asked != 2 {
		t.Errorf("%d calls reached the source", r.asked)
	}
}

func TestACallInFlightFinishesAndDoesNotEndTheQuarantine(t *testing.T) {
	r := newRealm(t, assurance.Standard, "")
	r.wantScore(carol, 0.5)
	r.onPath = func(q wire.Question, ask func(wire.Question) []byte) []byte {
		r.forge(alice, 3)
		return ask(q)
	}
	r.ask(alice, "GET /page").ok()
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	r.wantScore(alice, 0.131072)
}

func TestQuarantineEvasion(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"workflows":[{"name":"dev","agents":["*alice","*renamed"],"constraints":{"apae.assurance_profile":"standard"}},
		{"name":"lax","agents":["*alice"],"constraints":{"apae.assurance_profile":"relaxed"}}]`)
	r.ask(bob, "GET /page").ok()
	r.forge(alice, 3)
	r.restart()

	r.workflow = "lax"
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	r.workflow, r.keys["urn:agent:renamed"] = "", r.keys[alice]
	r.ask("urn:agent:renamed", "GET /page").refused(503, apae.Quarantined)

	r.ask(bob, "GET /page").ok()
	r.ask("spiffe://other.example/agent/a", "GET /page").ok()
	r.ask(carol, "GET /page").refused(423, apae.ApprovalPending)
	r.decide(operator, true).ok()
	r.ask(carol, "GET /page").ok()
	r.ask(carol, "GET /other").ok()
}

func TestAQuarantineOutlastsAChangeOfTheLayersDomain(t *testing.T) {
	r := newRealm(t, assurance.Standard, "")
	r.token(alice, RoleAgent) // with no key for the quarantine to follow
	r.setPolicy(assurance.Standard, "", specFor(alice, "continuous"))
	r.restart()
	for range 3 {
		r.ask(alice, "GET /core-router-1").refused(403, apae.BehaviourViolation)
	}
	r.setPolicy(assurance.Standard, `"domain":"example.com"`)
	r.restart()
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	r.ask("spiffe://example.com/agent/new", "GET /page").refused(423, apae.ApprovalPending)
}

func TestAnOperatorLiftsAQuarantineButNotItsCount(t *testing.T) {
	r := newRealm(t, assurance.Standard, "")
	r.forge(alice, 3)
	const lift = `{"subject":%q,"reason":%q}`
	r.put(alice, "/lifts", lift, alice, "please").refused(403, WrongRole)
	r.put(operator, "/lifts", lift, alice, " ").refused(400, warrant.Malformed)
	r.put(operator, "/lifts", lift, bob, "mended").refused(404, apae.NotFound)
	r.put(operator, "/lifts", lift, alice, "mended").ok()
	r.restart()
	r.wantScore(alice, 0.5)
	r.forge(alice, 3)
	if all := decoded[[]apae.Confinement](r.get(operator, "/quarantines")); len(all) != 1 || all[0].ID != alice || all[0].Count != 2 {
		t.Errorf("got %+v", all)
	}
}

func TestAssuranceOutlastsRetention(t *testing.T) {
	r := unopenedRealm(unopened(t, t.TempDir()))
	r.config.Retention = 15 * time.Minute
	r.setPolicy(assurance.Relaxed, "")
	r.wontStart("a retention of at least 15m30s") // as long as a token can be replayed
	r.setPolicy(assurance.Standard, "")
	r.wontStart("a retention of at least 1h0m0s")
	r.config.Retention += 30 * time.Second
	r.setPolicy(assurance.Standard, `"verification_window":"15m"`)
	r.start()
	r.ask(bob, "GET /page").ok()
	r.wantScore(bob, 0.51)
	r.bearer(alice)
	r.wantScore(alice, 0.5)
	r.forge(alice, 3)
	for range 3 {
		r.advance(16 * time.Minute)
		Check(t, r.layer.upkeep(t.Context()))
		r.ask(carol, "GET /page").ok()
	}
	if r.restart(); len(r.verdicts(ect.Quarantine)) != 0 {
		t.Fatal("retention deleted nothing")
	}
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	r.wantScore(bob, 0.51)
	r.advance(time.Hour)
	if notices := decoded[[]*ect.Token](r.get(carol, "/notices")); len(notices) != 3 {
		t.Errorf("got %d notices", len(notices))
	}
	r.verified()
}

func TestReportsCountOnceAndOnlyFromAParty(t *testing.T) {
	for _, c := range []struct {
		action, ext string
		want        float64
	}{
		{ect.Error, "", 0.408}, {ect.Error, `{"atd.error_type":"timeout"}`, 0.408},
		{ect.Error, `{"atd.error_type":"constraint_violation"}`, 0.3264}, {ect.RollbackRequest, "", 0.408},
	} {
		r := newRealm(t, assurance.Standard, "")
		task := r.recorded(assurance.Task{Agent: alice, Action: "summarise", Audience: []string{bob}})
		r.submit(carol, r.did(carol, c.action, c.ext, task)).ok()
		r.wantScore(alice, 0.51)
		for range 2 {
			r.submit(bob, r.did(bob, c.action, c.ext, task)).ok()
			r.restart()
			r.wantScore(alice, c.want)
		}
		r.submit(bob, r.did(bob, "summarise", `{"atd.status":"partial"}`)).ok()
		r.wantScore(bob, 0.505)
	}
}

func TestFallingUnderTheFloorRevokesDelegations(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"trust":{"initial":0.4},"critical":["/launch"]`)
	task := r.recorded(assurance.Task{Agent: alice, Action: "order", Audience: []string{bob}})
	r.ask(bob, "GET /page", task).ok()
	r.ask(alice, "GET /launch").refused(423, apae.ApprovalPending)
	r.decide(operator, true).ok()
	r.forge(alice, 2) // to 0.168: between the floors
	r.ask(bob, "GET /page", task).refused(403, apae.DelegationRevoked)
	r.ask(alice, "GET /page").refused(403, apae.LowTrust)

	r.advance(time.Second)
	r.put(operator, "/lifts", `{"subject":%q,"reason":"mended"}`, alice).ok()
	r.ask(bob, "GET /page", task).refused(403, apae.DelegationRevoked)
	r.ask(alice, "GET /launch").refused(423, apae.ApprovalPending)
	r.ask(bob, "GET /page", r.recorded(assurance.Task{Agent: alice, Action: "order"})).ok()
}

func TestAssertionsArePairwiseSignedAndTravelOneHop(t *testing.T) {
	r := newRealm(t, assurance.Relaxed, `"scoring":true,"trust":{"initial":0.1,"alpha":0.1,"attenuation":1}`)
	if out := r.post("/v1/assurance/assertions", "", fmt.Appendf(nil, `{"subject":%q}`, search)); out.Code != http.StatusUnauthorized {
		t.Fatalf("a stranger got %s", out.Body)
	}
	r.put(alice, "/assertions", `{"subject":"*"}`).refused(404, apae.NotFound)
	r.ask(alice, "GET /page").ok()
	assertion := claimsOf(r.put(alice, "/assertions", `{"subject":%q}`, search).token())
	if Must(assertion.Verify(PublicKey(r.config.Assurance.Key))); string(assertion.RawExt) !=
		`{"apae.subject":"urn:wca:source:search","apae.trust_score":0.2,"apae.interactions":1,"apae.confidence":"low","apae.hops":0}` {
		t.Fatalf("got %s", assertion.RawExt)
	}

	about := func(subject string, hops int) assurance.Task {
		return assurance.Task{Agent: alice, Action: ect.TrustAssertion, Ext: fmt.Appendf(nil, `{"apae.subject":%q,"apae.trust_score":0.82,"apae.hops":%d}`, subject, hops)}
	}
	r.bearer(bob)
	r.submit(alice, Must(about(bob, 0).Token(nil, r.time()))).refused(403, apae.AssuranceTooLow)
	r.recorded(about(bob, 1))
	r.wantScore(bob, 0.1)
	r.recorded(about(bob, 0))
	r.wantScore(bob, 0.164)
	if hops := *claimsOf(r.put(alice, "/assertions", `{"subject":%q}`, bob).token()).Ext.Hops; hops != 1 {
		t.Errorf("a second-hand score has %d hops", hops)
	}
}

// A faultyNetwork ends each question to a source with what fail returns.
type faultyNetwork struct{ fail func(*http.Request) error }

func (n faultyNetwork) RoundTrip(r *http.Request) (*http.Response, error) { return nil, n.fail(r) }

func TestASourceIsChargedOnlyForWhatIsSurelyItsOwn(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"constraints":{"wcad.min_source_trust":0.15}`)
	r.onPath = func(q wire.Question, ask func(wire.Question) []byte) []byte {
		return bytes.Replace(ask(q), []byte("own words"), []byte("own lies!"), 1)
	}
	r.ask(alice, "GET /page").refused(502, warrant.BadSignature)
	r.wantScore(string(search), 0.5) // anyone on the path may have done that

	r.config.Routes[1].URL = "https://search"
	r.restart()
	r.ask(alice, "GET /page").refused(502, warrant.BadSignature)
	r.wantScore(string(search), 0.32)

	ctx, hangUp := context.WithCancel(t.Context())
	r.config.Timeout, r.config.transport = time.Millisecond, faultyNetwork{func(request *http.Request) error {
		hangUp()
		<-request.Context().Done()
		return request.Context().Err()
	}}
	r.restart()
	_, err := r.layer.As(r.bearer(alice)).Call(ctx, NewRequest(search, []byte("GET /page")))
	wantReason(t, err, SourceUnavailable)
	r.wantScore(string(search), 0.32)
	for range 9 { // a query can be made slow, so one agent's count once
		r.ask(alice, "GET /page").refused(502, SourceUnavailable)
	}
	r.restart()
	r.ask(alice, "GET /page").refused(502, SourceUnavailable)
	r.wantScore(string(search), 0.256)
	for _, agent := range []string{bob, alice, bob} {
		r.ask(agent, "GET /page").refused(502, SourceUnavailable)
	}
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	if r.wantScore(alice, 0.5); !strings.Contains(r.verdicts(ect.Quarantine)[0].Ext.Reason, "task_timeout") {
		t.Error(r.verdicts(ect.Quarantine)[0].Ext.Reason)
	}

	r.setPolicy(assurance.Standard, `"constraints":{"wcad.min_source_trust":0.6}`)
	r.restart()
	r.askOf(alice, wiki, "GET /page").refused(403, apae.LowTrust)
}

func TestASourceThatIsDownOrFailsItsOnlyAgentIsChargedEachTime(t *testing.T) {
	for failure, agents := range map[error][]string{errors.New("connection refused"): {bob, alice}, context.DeadlineExceeded: {alice}} {
		r := newRealm(t, assurance.Standard, "")
		for _, agent := range agents {
			r.ask(agent, "GET /page").ok()
		}
		r.config.transport = faultyNetwork{func(*http.Request) error { return failure }}
		r.restart()
		for range 6 {
			r.ask(alice, "GET /page").refused(502, SourceUnavailable)
		}
		r.ask(alice, "GET /page").refused(503, apae.Quarantined)
	}
}

func TestAThresholdCanDemandConfidence(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"workflows":[{"name":"probation","agents":["*"]},
		{"name":"payments","agents":["*"],"constraints":{"apae.min_trust":0.7,"apae.min_confidence":"medium"}}],"trust":{"initial":0.65}`)
	for range 10 { // the score is there after five
		r.workflow = "payments"
		r.ask(alice, "GET /page").refused(403, apae.LowTrust)
		r.workflow = "probation"
		r.ask(alice, "GET /page").ok()
	}
	r.workflow = "payments"
	r.ask(alice, "GET /page").ok()
	r.wantScore(alice, 0.75)
	r.advance(13 * 24 * time.Hour)
	r.ask(alice, "GET /page").refused(403, apae.LowTrust)
	r.wantScore(alice, 0.69)
}

func TestConcurrentCallsShareOneApprovalOneRateAndOneCap(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"critical":["/launch"]`, specFor(bob, "continuous"))
	passed := func(agent, query string) int {
		r.bearer(agent)
		codes := make([]int, 24)
		var calls sync.WaitGroup
		for i := range codes {
			calls.Go(func() { codes[i] = r.ask(agent, query).Code })
		}
		calls.Wait()
		return len(slices.DeleteFunc(codes, func(code int) bool { return code != http.StatusOK }))
	}
	held := passed(alice, "GET /launch")
	r.decide(operator, true).ok()
	if got := fmt.Sprint(held, passed(alice, "GET /launch"), passed(alice, "GET /page"), passed(carol, "GET /page"), passed(bob, "GET /page")); got != "0 1 24 24 20" {
		t.Errorf("these passed: %s", got)
	}
	r.wantScore(alice, 0.6)
}
