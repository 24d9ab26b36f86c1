package provenance

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/card"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

const budgetPolicy = `schema_version = 1
rules = [
  {id = "quiet", tool_pattern = "search", verdict = "phantom", reason = "observed only"},
  {id = "budget", tool_pattern = "wiki", verdict = "block", reason = "too many", history_tool_pattern = "**", history_max_calls = 5},
]`

func withPolicy(c *Config) { c.Rules.Policy = []byte(budgetPolicy) }

func (w *world) callIn(agent, run string, id warrant.SourceID) error {
	request := NewRequest(id, []byte("GET /page"))
	request.Run = run
	_, err := w.send(agent, request)
	return err
}

func TestABudgetHoldsUnderConcurrentCallsAndARestart(t *testing.T) {
	w := newWorld(t, withPolicy)
	var all sync.WaitGroup
	var delivered, blocked atomic.Int64
	for range 40 {
		all.Go(func() {
			if err := w.callIn(alice, "one", wiki); err == nil {
				delivered.Add(1)
			} else if errors.Is(err, Blocked) {
				blocked.Add(1)
			}
		})
	}
	if all.Wait(); delivered.Load() != 5 || blocked.Load() != 35 || w.asked != 5 {
		t.Fatalf("%d delivered, %d blocked, and the source was asked %d times", delivered.Load(), blocked.Load(), w.asked)
	}
	w.restart()
	wantReason(t, w.callIn(alice, "one", wiki), Blocked)
	Check(t, w.callIn(bob, "one", wiki))
	Check(t, w.callIn(alice, "two", wiki))

	if first := w.export()[0]; !strings.Contains(first, fmt.Sprintf(`"policy_digest":"%x"`, sha256.Sum256([]byte(budgetPolicy)))) {
		t.Errorf("the log starts with %s", first)
	}
	w.verified()
}

func TestCallsThatNameNoRunMeetThePolicyAndAPhantomIsNotExplained(t *testing.T) {
	w := newWorld(t, withPolicy)
	for i, id := range []warrant.SourceID{search, search, search, search, search, wiki} { // stopped calls count
		out := w.post("/v1/call", w.token(alice, RoleAgent), Must(NewRequest(id, []byte("GET /page")).MarshalJSON()))
		body := out.Body.String()
		if out.Code != http.StatusForbidden || !strings.Contains(body, `"blocked":true`) || strings.Contains(body, "observed") || strings.Contains(body, "too many") != (id == wiki) {
			t.Errorf("call %d: %d %s", i, out.Code, body)
		}
	}
	if w.asked != 0 {
		t.Error("a source was asked")
	}
	wantReason(t, w.callIn(alice, "../x", wiki), warrant.Malformed)
}

func TestARunHasOnePolicySoANewOneOpensAnother(t *testing.T) {
	w := newWorld(t)
	Check(t, w.callIn(alice, "one", search))
	withPolicy(&w.config)
	w.restart()
	wantReason(t, w.callIn(alice, "one", search), Blocked)
	if n := strings.Count(strings.Join(w.export(), ""), `"run_opened"`); n != 2 {
		t.Errorf("%d runs were opened", n)
	}
}

func TestAnAgentsOpenRunsAreBounded(t *testing.T) {
	s := runState{}
	for i := range uint64(maxOpenRuns + 1) {
		s.apply(&warrant.LogEntry{SequenceNumber: 2*i + 1}, &record.Context{AgentID: alice, Run: &record.Run{ID: fmt.Sprint(i), Terms: &record.Terms{}}})
		s.apply(&warrant.LogEntry{SequenceNumber: 2*i + 2}, &record.Context{AgentID: alice, Run: &record.Run{ID: "0", Opened: 1, Step: &record.Step{}}})
	}
	if len(s[alice].runs) != maxOpenRuns || s.run(alice, "0") == nil || s.run(alice, "1") != nil {
		t.Error("the run that was idle longest did not end")
	}
}

func cardWith(rules ...string) *card.Card {
	key := NewKey()
	text := fmt.Sprintf(`{"name":"a","description":"d","version":"1","supportedInterfaces":[{"url":"u"}],"capabilities":{"extensions":[{"uri":%q,
"params":{"runtimeGuarantees":{"profileVersion":"1.0","enforcementRules":[{"name":"%s"}]}}}]}}`, card.ProfileURI, strings.Join(rules, `"},{"name":"`))
	return Must(card.Verify(Must(Must(card.NewDraft([]byte(text))).Sign(key, "")), card.Trust{Keys: []warrant.PublicKey{PublicKey(key)}}))
}

// carded gives alice a card, makes search the web, and wiki outbound.
func carded(rules ...string) func(*Config) {
	return func(c *Config) {
		c.Rules.Cards, c.Rules.ReceiptKey = map[string]*card.Card{alice: cardWith(rules...)}, newEd25519()
		c.Rules.Labels = []Label{{SourceID: search, Input: "web_content"}, {SourceID: wiki, Input: "tool_response", Sink: "internal"}}
	}
}

func (w *world) tally() card.Tally {
	var receipts bytes.Buffer
	Check(w.t, card.ExportReceipts(w.config.Dir, alice, "", &receipts))
	return Must(w.config.Rules.Cards[alice].VerifyReceipts(&receipts, PublicKey(w.config.Rules.ReceiptKey)))
}

func TestTaintFollowsTheAgentUntilAReviewerClearsIt(t *testing.T) {
	w := newWorld(t, carded("no_secret_to_public_sink", "no_adversarial_to_outbound"))
	Check(t, w.callIn(alice, "before", wiki))
	Check(t, w.callIn(alice, "reading", search))
	if out := w.post("/v1/steps", w.token(alice, RoleAgent), []byte(`{"is_final":true}`)); out.Code != http.StatusOK {
		t.Fatal(out.Body)
	}
	w.restart()
	asked := w.asked
	for _, run := range []string{"reading", "before", "new", ""} {
		if err := w.callIn(alice, run, wiki); !errors.Is(err, Blocked) || !strings.Contains(err.Error(), "no_adversarial_to_outbound") || w.asked != asked {
			t.Errorf("in the run %q: %v", run, err)
		}
	}
	Check(t, w.callIn(alice, "reading", search))
	Check(t, w.callIn(bob, "reading", wiki))

	clearance := []byte(`{"agent_id":"` + alice + `","evidence":"restarted"}`)
	if out := w.post("/v1/clearances", w.token(alice, RoleAgent), clearance); out.Code != http.StatusForbidden {
		t.Errorf("the agent cleared itself: %s", out.Body)
	}
	if out := w.post("/v1/clearances", w.token("editor", RoleReviewer), clearance); out.Code != http.StatusOK {
		t.Fatal(out.Body)
	}
	w.restart()
	Check(t, w.callIn(alice, "reading", wiki))
	if tally := w.tally(); tally.Allowed != 4 || tally.Denied != 4 || tally.Cleared != 1 {
		t.Errorf("got %+v", tally)
	}
	w.verified()
}

func TestAnAnswerThatOutlastsAClearanceTaintsAgain(t *testing.T) {
	w := newWorld(t, carded("no_adversarial_to_outbound"))
	reviewer := w.token("editor", RoleReviewer)
	w.onPath = func(q wire.Question, ask func(wire.Question) []byte) []byte {
		if out := w.post("/v1/clearances", reviewer, []byte(`{"agent_id":"`+alice+`","evidence":"restarted"}`)); out.Code != http.StatusOK {
			t.Error(out.Body)
		}
		return ask(q)
	}
	Check(t, w.callIn(alice, "", search))
	w.onPath = nil
	w.restart()
	wantReason(t, w.callIn(alice, "", wiki), Blocked)
}

func TestAReceiptIsOnDiskBeforeItsCallLeaves(t *testing.T) {
	w := newWorld(t, carded("no_adversarial_to_outbound"))
	var unflushed uint64
	w.onPath = func(q wire.Question, ask func(wire.Question) []byte) []byte {
		log := reflect.ValueOf(w.layer.ledger.journal).Elem()
		unflushed = log.FieldByName("head").Uint() - log.FieldByName("synced").Uint()
		return ask(q)
	}
	if Check(t, w.callIn(alice, "", wiki)); unflushed != 0 {
		t.Errorf("a power cut would have taken %d entries", unflushed)
	}
}

func TestAnMCPQueryWhoseToolTheRulesCannotSeeIsNotSent(t *testing.T) {
	w := newWorld(t, func(c *Config) {
		c.Routes[0].MCP, c.Rules.Policy = true, []byte("schema_version = 1\nrules = [{id='a', tool_pattern='wiki.write', verdict='block'}]")
	})
	w.onPath = func(q wire.Question, ask func(wire.Question) []byte) []byte {
		t.Errorf("the source was sent %s", q.Query)
		return ask(q)
	}
	for text, reason := range map[string]warrant.Reason{
		`{"method":"tools/call","params":{"name":"write"}}`:                 Blocked,
		`{"jsonrpc":"2.0","method":"tools/call","params":{"name":"write"}}`: warrant.Malformed,
		`{"method":"tools/call","params":{"name":"read","name":"write"}}`:   warrant.Malformed,
	} {
		_, err := w.send(alice, NewRequest(wiki, []byte(text)))
		wantReason(t, err, reason)
	}
}

func TestAStepThatABundleCouldNotHoldIsRefused(t *testing.T) {
	w := newWorld(t)
	for _, step := range []string{`{"role":"unreported"}`, `{"thought":"` + strings.Repeat("x", record.MaxStep+1) + `"}`, `{"is_final":"yes"}`} {
		if out := w.post("/v1/steps", w.token(alice, RoleAgent), []byte(step)); out.Code != http.StatusBadRequest {
			t.Errorf("%.40s: %d %s", step, out.Code, out.Body)
		}
	}
}

func TestConcurrentVerdictsLeaveReceiptsWithNoGap(t *testing.T) {
	w := newWorld(t, carded("no_adversarial_to_outbound"))
	var all sync.WaitGroup
	for i := range 24 {
		all.Go(func() { _ = w.callIn(alice, fmt.Sprint(i%3), []warrant.SourceID{wiki, search}[i%2]) })
	}
	all.Wait()
	if tally := w.tally(); tally.Allowed+tally.Denied != 24 || tally.Allowed != uint64(w.asked) {
		t.Errorf("got %+v, and the sources were asked %d times", tally, w.asked)
	}
}

func TestTaintOutlastsRetentionAndANewCard(t *testing.T) {
	w := newWorld(t, carded("no_adversarial_to_outbound"), func(c *Config) { c.Retention, c.SegmentSize = time.Hour, 1 })
	Check(t, w.callIn(alice, "reading", search))
	w.read(bob, wiki, 0.6)
	w.advance(2 * time.Hour)
	Check(t, w.layer.upkeep(context.Background()))
	if strings.Contains(strings.Join(w.export(), ""), "run_verdict") {
		t.Fatal("retention kept the verdict, so this test shows nothing")
	}
	w.restart()
	wantReason(t, w.callIn(alice, "reading", wiki), Blocked)
	if log := strings.Join(w.export(), ""); !strings.Contains(log, `"receipts":2`) {
		t.Errorf("the receipts' numbers started again: %s", log)
	}
	carded("no_adversarial_to_outbound", "no_secret_to_public_sink")(&w.config)
	w.restart()
	wantReason(t, w.callIn(alice, "reading", wiki), Blocked)
	if tally := w.tally(); tally.Denied != 1 {
		t.Errorf("under the new card: %+v", tally)
	}
}

func TestVerifiedCallerOnlyNeedsAFreshSignature(t *testing.T) {
	w, key := newWorld(t, carded("verified_caller_only")), newEd25519()
	w.tokens[alice] = Must(AddPrincipal(w.config.Dir, Principal{ID: alice, Role: RoleAgent, Key: PublicKey(key)}))
	wantReason(t, w.callIn(alice, "", wiki), Blocked)
	for i, c := range []struct {
		key crypto.Signer
		age time.Duration
	}{{key, 0}, {key, time.Hour}, {newEd25519(), 0}} {
		request := NewRequest(wiki, []byte("GET /page"))
		Check(t, request.Sign(alice, c.key, w.now().Add(-c.age)))
		if _, err := w.send(alice, request); (err == nil) != (i == 0) || err != nil && !errors.Is(err, Blocked) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

// brokenKey stands in for a keystore that has gone away.
type brokenKey struct{ crypto.Signer }

func (brokenKey) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("the token is gone")
}

func TestRulesThatCannotBeAppliedFailClosed(t *testing.T) {
	for want, change := range map[string]func(*Config){
		`"be_nice" is not known`: carded("no_adversarial_to_outbound", "be_nice"),
		"needs a label":          func(c *Config) { c.Rules.Labels = c.Rules.Labels[:1] },
		"not a kind of input":    func(c *Config) { c.Rules.Labels[0].Input = "web" },
		"not a sink":             func(c *Config) { c.Rules.Labels[0].Sink = "outside" },
		"only an MCP route":      func(c *Config) { c.Rules.Labels[0].Tools = "fetch" },
		"signs their receipts":   func(c *Config) { c.Rules.ReceiptKey = nil },
		"WAL-0":                  func(c *Config) { c.Routes[1].Level = new(WAL0) },
		"schema_version":         func(c *Config) { c.Rules.Policy = []byte{} },
		"add up to more":         func(c *Config) { c.Rules.Faults = FaultRates{Drop: 600_000, Timeout: 600_000} },
	} {
		config := unopened(t, t.TempDir()).config
		carded("no_adversarial_to_outbound")(&config)
		change(&config)
		if _, err := Open(context.Background(), config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	w := newWorld(t, carded("no_adversarial_to_outbound"), func(c *Config) { c.Rules.RequireCards, c.Rules.ReceiptKey = true, brokenKey{NewKey()} })
	wantReason(t, w.callIn(alice, "", search), ReceiptUnavailable)
	if wantReason(t, w.callIn(bob, "", search), NoCard); w.asked != 0 {
		t.Error("a source was asked")
	}
}

func TestAToolsLabelComesBeforeItsSources(t *testing.T) {
	config := Config{Level: WAL1, Routes: []Route{{SourceID: wiki, MCP: true}}, Rules: Rules{Labels: []Label{
		{SourceID: wiki, Input: "file_read"}, {SourceID: wiki, Tools: "write_*", Input: "tool_response", Sink: "public"},
	}}}
	b := Must(newRulebook(config))
	if b.labelOf(wiki, "wiki.Write_file").Sink != "public" || b.labelOf(wiki, "wiki.read_file").Input != "file_read" {
		t.Errorf("got %+v", b.labels)
	}
}

func TestARefusalMadeFromItsReasonHasTheLayersStatus(t *testing.T) {
	for reason, status := range map[warrant.Reason]int{"approval_pending": 423, "low_trust": 403, warrant.Expired: 502, UnknownSource: 404} {
		if r := NewRefusal(reason); r.Status != status || strings.Contains(r.Detail, "certificates") != (reason == warrant.Expired) {
			t.Errorf("got %+v", r)
		}
	}
}
