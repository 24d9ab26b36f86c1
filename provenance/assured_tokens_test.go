package provenance

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/provenance/internal/query"
)

func TestEveryCallGetsATokenOfTheProfilesLevel(t *testing.T) {
	for profile, signed := range map[assurance.Profile]bool{assurance.Relaxed: false, assurance.Standard: true} {
		r := newRealm(t, profile, "")
		first := decoded[Delivery](r.ask(alice, "GET /page"))
		request := NewRequest(wiki, []byte("GET /more"))
		request.ExecutionContext = []string{first.ExecutionContext}
		parent, child := claimsOf(first.ExecutionContext), claimsOf(r.http(alice, "POST", "/v1/call", Must(request.MarshalJSON())).token())
		if _, err := parent.Verify(PublicKey(r.config.Assurance.Key)); (err == nil) != signed || (parent.Ext.DataSource != "") != signed {
			t.Errorf("%s: %v, %+v", profile, err, parent.Ext)
		}
		// printf 'GET /page' | openssl dgst -sha256 -binary | basenc --base64url
		if parent.Input != "uOp8cRDVA4I7Ar_O6qToZ9bsCm1zgZYC7EvjHjxKtZ8" || parent.Output != ect.Hash(first.Response) || parent.Action != "GET" ||
			!slices.Equal(child.Parents, []string{parent.ID}) || child.Workflow != parent.Workflow {
			t.Errorf("%s: %+v, then %+v", profile, parent.Claims, child.Claims)
		}
		for _, line := range r.export() { // or every call would pay for putting it in order
			if context := parseLine(line).Context; !strictjson.IsCanonical(context) {
				t.Errorf("not plainly canonical: %s", context)
			}
		}
		r.askOf(alice, "urn:wca:source:nowhere", "HEAD /").refused(404, UnknownSource)
		if refused := r.verdicts("HEAD")[0]; refused.Ext.Refusal != string(UnknownSource) || refused.Output != "" {
			t.Errorf("%s: %+v", profile, refused.Claims)
		}
	}
}

func TestAnAgentsTokenIsCheckedBeforeItIsRecorded(t *testing.T) {
	r := newRealm(t, assurance.Standard, "")
	task := assurance.Task{Agent: alice, Action: "summarise"}
	first := r.recorded(task)
	r.restart()
	at := func(task assurance.Task, d time.Duration) string {
		return Must(task.Token(r.keys[alice], r.time().Add(d)))
	}
	made := func(change func(*ect.Claims)) string {
		claims := claimsOf(r.sign(task)).Claims
		change(&claims)
		return Must(ect.New(claims, Must(ect.NewSigner(r.keys[alice])))).String()
	}
	r.submit(alice, "nonsense!").refused(400, apae.BadToken)
	r.submit(alice).refused(400, apae.BadToken)
	r.submit(alice, Must(task.Token(nil, r.time()))).refused(403, apae.AssuranceTooLow)
	r.ask(alice, "GET /page", Must(task.Token(nil, r.time()))).refused(403, apae.AssuranceTooLow)
	r.submit(alice, at(task, -16*time.Minute)).refused(403, apae.StaleToken)
	r.submit(alice, at(task, time.Minute)).refused(403, apae.StaleToken)
	r.submit(alice, first).refused(409, apae.DuplicateToken)
	r.ask(alice, "GET /page", made(func(c *ect.Claims) { c.ID = strings.ToUpper(claimsOf(first).ID) })).refused(409, apae.DuplicateToken)
	r.submit(alice, made(func(c *ect.Claims) { c.ID = "mine" })).refused(400, apae.BadToken)
	r.submit(alice, made(func(c *ect.Claims) { c.Parents = []string{c.ID} })).refused(400, apae.BadParent)
	r.submit(alice, r.did(alice, "x", "", r.sign(task))).refused(400, apae.BadParent)
	r.submit(alice, at(assurance.Task{Agent: alice, Action: "x", Parents: []string{first}}, -31*time.Second)).refused(400, apae.BadParent)
	r.submit(alice, r.did(alice, ect.Quarantine, "")).refused(400, apae.BadToken)
	r.submit(alice, r.did(alice, "x", `{"wcad.other":1}`)).refused(400, apae.BadToken)
	r.submit(alice, made(func(c *ect.Claims) { c.Ext.Agent = bob })).refused(400, apae.BadToken)
	r.submit(bob, r.sign(task)).refused(400, apae.BadParent)
	r.wantScore(alice, 0.51)

	second := r.did(alice, "x", "", first)
	if parents := claimsOf(r.ask(alice, "GET /page", first+", "+second).token()).Parents; len(parents) != 2 {
		t.Errorf("got %v", parents)
	}
	r.forge(bob, 1)
	r.wantScore(bob, 0.32)
}

func TestATokenRestsOnAtMostTenThousandOthers(t *testing.T) {
	r := newRealm(t, assurance.Relaxed, "")
	ids := []string{}
	next := func() string { // on the two before it, so that adding up would count too many
		claims := ect.Claims{ID: ect.NewID(), Action: "x", IssuedAt: r.time().Unix(), Expires: r.time().Unix() + 1}
		if claims.Parents = ids[max(len(ids)-1, 0):]; len(ids) > 9990 {
			claims.Parents = ids[len(ids)-2:]
		}
		ids = append(ids, claims.ID)
		return Must(ect.New(claims, nil)).String()
	}
	for len(ids) < 10000 {
		batch := make([]string, 100)
		for i := range batch {
			batch[i] = next()
		}
		r.submit(alice, batch...).ok()
	}
	r.submit(alice, next()).ok()
	r.submit(alice, next()).refused(400, apae.BadParent)
}

func TestALineageRunsFromTheSourcesThroughAgents(t *testing.T) {
	r := newRealm(t, assurance.Standard, "")
	fetched := []string{r.askOf(alice, wiki, "GET /page").token(), r.askOf(bob, search, "GET /page").token()}
	summary := r.recorded(assurance.Task{Agent: carol, Action: "summarise", Parents: fetched, Output: []byte("summary"),
		Ext: []byte(`{"apae.data_source":"urn:wca:source:wiki","apae.transformations":["anonymize","aggregate"]}`)})
	mixed := r.recorded(assurance.Task{Agent: carol, Action: "mix", Parents: []string{summary}, Output: []byte("mix"), Ext: []byte(`{"apae.data_source":"database:patients"}`)})

	l := Must(r.archive().Trace(ect.Hash([]byte("summary"))))
	if got := fmt.Sprint(l.Agents, l.Transformations, l.Complete, l.Warrant); got != "[urn:agent:alice urn:agent:bob urn:agent:carol] [anonymize aggregate] true 0.6" {
		t.Error(got)
	}
	if l := Must(r.archive().Trace(claimsOf(mixed).ID)); l.Warrant != 0 || len(l.Sources) != 3 {
		t.Errorf("a source on the agent's word: %+v", l)
	}

	request := NewRequest(search, []byte("GET /page"))
	request.DerivedFrom = []uint64{decoded[Delivery](r.askOf(bob, wiki, "GET /page")).SequenceNumber}
	derived := claimsOf(Must(r.send(alice, request)).ExecutionContext)
	if l := Must(r.archive().Trace(derived.ID)); !l.Complete || len(l.Agents) != 2 || len(l.Sources) != 2 {
		t.Errorf("through derived_from: %+v", l)
	}

	// Someone else's export proves nothing without the keys, or with a link changed.
	export := strings.Join(r.export(), "")
	if l := Must(Must(apae.ReadArchive(strings.NewReader(export), apae.Bar{Level: ect.L2})).Trace(claimsOf(summary).ID)); l.Complete || l.Warrant != 0 {
		t.Errorf("with no keys: %+v", l)
	}
	if _, err := apae.ReadArchive(strings.NewReader(strings.Replace(export, `"warrant":0.6`, `"warrant":0.9`, 1)), apae.Bar{}); err == nil {
		t.Error("a changed log was read")
	}
}

func TestPeriodicVerificationLetsActsPassAndChargesLater(t *testing.T) {
	r := newRealm(t, assurance.Standard, "", specFor(alice, "periodic"))
	r.get(alice, "/compliance").refused(404, apae.NotFound)
	offending := []string{
		claimsOf(r.ask(alice, "GET /status?host=core-router-2").token()).ID,
		claimsOf(r.recorded(assurance.Task{Agent: alice, Action: "reboot"})).ID,
	}
	r.restart()
	r.wantScore(alice, 0.52)
	r.advance(15 * time.Minute)
	if check := claimsOf(r.get(alice, "/compliance").token()); check.Ext.ComplianceStatus != "failing" || !slices.Equal(check.Parents, offending) || !strings.HasSuffix(check.Ext.Window, "/PT15M") {
		t.Fatalf("got %+v", check.Claims)
	}
	r.wantScore(alice, 0.3328)

	// The offline check finds the same in the log.
	spec := Must(behaviour.ParseSpec(Must(jws.ParseDocument([]byte(specFor(alice, "periodic"))))))
	tokens, _, err := r.archive().TokensOf(alice)
	if got := spec.Audit(Must(tokens, err), behaviour.CheckpointWindow).Parents; !slices.Equal(got, offending) {
		t.Errorf("offline: %v", got)
	}

	r.ask(alice, "GET /page").ok()
	r.advance(15 * time.Minute)
	passing := r.get(alice, "/compliance").token()
	if claimsOf(passing).Ext.ComplianceStatus != "passing" {
		t.Fatalf("got %s", claimsOf(passing).RawExt)
	}
	r.advance(time.Hour - time.Second)
	r.ask(bob, "GET /page", passing).ok()
	r.advance(2 * time.Second)
	r.ask(bob, "GET /page", passing).refused(403, apae.StaleCompliance)
	r.get(alice, "/compliance").refused(404, apae.NotFound)
}

func TestContinuousVerificationStopsEachKindOfViolation(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"trust":{"beta":0.99}`, specFor(alice, "continuous"))
	r.ask(alice, "DELETE /page").refused(403, apae.BehaviourViolation)
	r.ask(alice, "PUT /page").refused(403, apae.BehaviourViolation)
	r.ask(alice, "PUT /page\n\n"+`{"host":"core\u002drouter-9"}`, r.did(alice, ect.Checkpoint, "")).refused(403, apae.BehaviourViolation)
	r.submit(alice, r.did(alice, "summarise", `{"of":["core-router-9"]}`)).refused(403, apae.BehaviourViolation)
	for range 20 {
		r.ask(alice, "GET /page").ok()
	}
	r.restart()
	r.ask(alice, "GET /page").refused(403, apae.BehaviourViolation)
	r.advance(time.Minute)
	r.ask(alice, "GET /page").ok()
	var rules []string
	for _, check := range r.verdicts(ect.ComplianceCheck) {
		rules = append(rules, check.Ext.Violations[0].Rule)
		if l := Must(r.archive().Trace(check.ID)); !l.Complete {
			t.Errorf("the offending token is not in the ledger: %v", l.Faults)
		}
	}
	if got := strings.Join(rules, " "); got != "allowed_actions require_checkpoint_before forbidden_targets forbidden_targets max_actions_per_minute" {
		t.Error(got)
	}
}

func TestASpecificationChangesOnlyWithItsVersionAndOnTheRecord(t *testing.T) {
	first := specFor(alice, "periodic")
	second := strings.Replace(specFor(alice, "continuous"), "1.0", "1.1", 1)
	r := newRealm(t, assurance.Standard, "", first)
	for _, specs := range [][]string{{first}, {second}, {}} {
		r.setPolicy(assurance.Standard, "", specs...)
		r.restart()
	}
	var history []string
	for _, change := range r.verdicts(ect.SpecChange) {
		history = append(history, fmt.Sprint(change.Ext.SpecVersion, " ", change.Ext.SpecHash != ""))
	}
	if got := strings.Join(history, ", "); got != "1.0 true, 1.1 true, 1.1 false" {
		t.Error(got)
	}
	Check(t, r.layer.Close())
	r.setPolicy(assurance.Standard, "", first)
	r.wontStart("give it a higher spec_version")
	r.save("0.json", signDocument(strings.Replace(first, "1.0", "2.0", 1), NewKey()))
	r.wontStart("none of operator_keys has signed it")
}

// A fickleKey signs only while it is there.
type fickleKey struct {
	crypto.Signer
	away bool
}

func (k *fickleKey) Sign(random io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	if k.away {
		return nil, errors.New("the HSM is away")
	}
	return k.Signer.Sign(random, digest, options)
}

func TestWithoutItsKeyTheLayerDeliversNothingAndStillQuarantines(t *testing.T) {
	r, key := newRealm(t, assurance.Standard, ""), &fickleKey{NewKey(), true}
	r.config.Assurance.Key = key
	r.restart()
	r.ask(alice, "GET /page").refused(503, apae.SigningUnavailable)
	r.forge(alice, 2)
	r.submit(alice, Must(assurance.Task{Agent: alice, Action: "x"}.Token(NewKey(), r.time()))).refused(503, apae.SigningUnavailable)
	key.away = false
	r.ask(alice, "GET /page").refused(503, apae.Quarantined)
}

func TestAViolationIsChargedOnceHoweverLongTheKeyIsAway(t *testing.T) {
	r, key := newRealm(t, assurance.Standard, "", specFor(alice, "periodic")), &fickleKey{Signer: NewKey()}
	r.config.Assurance.Key = key
	r.restart()
	r.ask(alice, "GET /core-router-1").ok()
	key.away = true
	for range 5 {
		r.advance(15 * time.Minute)
		r.layer.sweep()
	}
	key.away = false
	r.wantScore(alice, 0.3264)
}

func TestNoSpellingOfAQueryHidesATarget(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"trust":{"beta":0.999},"checkpoint_window":"1h"`, specFor(alice, "continuous"))
	r.recorded(assurance.Task{Agent: alice, Action: ect.Checkpoint})
	const escaped = `"core\u002drouter-1"`
	for _, query := range []string{
		"GET /status?core-router-1=on",
		"GET /status?host=core-router-1;v=2",
		"GET /status?v=2;host=core%2Drouter-1",
		"GET /status?host=core%2drouter-1%zz",
		"PUT /page\n\nhost=core%2Drouter-1",
		"PUT /page\n\n{" + escaped + ":true}",
		"PUT /page\n\n" + `{"a":1,"a":2,"host":` + escaped + "}",
		"PUT /page\n\n" + `["\ud800",` + escaped + "]",
		"PUT /page\n\n\uFEFF[" + escaped + "]",
		"PUT /page\n\n" + strings.Repeat("[", 100) + escaped + strings.Repeat("]", 100),
	} {
		if got := r.ask(alice, query).problem().Reason; got != string(apae.BehaviourViolation) {
			t.Errorf("%.60q: got %q", query, got)
		}
	}
	r.ask(alice, "PUT /page?q=100%25\n\n"+`{"note":"a \"quoted\" 50% edge-router-1\\"}`).ok()
}

func TestAnMCPToolIsAnActionAndItsArgumentsAreTargets(t *testing.T) {
	r := newRealm(t, assurance.Standard, `"trust":{"beta":0.99}`, specFor(alice, "continuous"))
	r.config.Level, r.config.Routes[1].MCP, r.config.Routes[1].Reads = WAL1, true, []string{"*"}
	r.restart()
	tool := func(name, arguments string) answer {
		return r.ask(alice, string(query.ToolCall{Name: name, Arguments: []byte(arguments)}.JSON()))
	}
	r.ask(alice, query.ListTools).ok()
	r.wantScore(alice, 0.5)
	if action := claimsOf(tool("summarise", `{"hosts":["edge-1"]}`).token()).Action; action != "summarise" {
		t.Error(action)
	}
	tool("summarise", `{"hosts":["core-router-1"]}`).refused(403, apae.BehaviourViolation)
	tool("summarise", `{"core-router-1":"off"}`).refused(403, apae.BehaviourViolation)
	tool("reboot", `{}`).refused(403, apae.BehaviourViolation)
	tool(apae.Listing, `{}`).refused(403, apae.BehaviourViolation)
	if tool(ect.Quarantine, `{}`).refused(400, apae.BadToken); r.verdicts(ect.Quarantine) != nil {
		t.Error("an agent had the layer sign a verdict")
	}
}

func (r *realm) wontStart(words ...string) {
	r.t.Helper()
	_, err := Open(context.Background(), r.config)
	for _, want := range words {
		if !strings.Contains(fmt.Sprint(err), want) {
			r.t.Errorf("got %v, want %q", err, want)
		}
	}
}
