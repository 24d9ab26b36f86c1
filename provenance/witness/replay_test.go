package witness

import (
	"bytes"
	"fmt"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance"
)

func replayed(t *testing.T, dir string, terms Terms) *Outcome {
	r, out := Must(Open(dir, terms)), filepath.Join(t.TempDir(), "replay")
	r.Trace()
	outcome := Must(r.Finish(out))
	if report := Must(Verify(t.Context(), out, Options{Expect: outcome.Root})); !report.OK || report.Drifted == outcome.OK {
		t.Errorf("the replay's own bundle: %+v", report)
	}
	if outcome.OK != (outcome.Root == outcome.OriginalRoot) {
		t.Errorf("the issues and the root disagree: %+v", outcome)
	}
	return outcome
}

// wantDrift asserts issues, each given as "kind", "kind at index" or with more of its text.
func wantDrift(t *testing.T, outcome *Outcome, wanted ...string) {
	t.Helper()
	var all []string
	for _, issue := range outcome.Issues {
		at := ""
		if issue.Index != nil {
			at = fmt.Sprint(" at ", *issue.Index)
		}
		all = append(all, fmt.Sprintf("%s%s: %s, then %s", issue.Kind, at, issue.Expected, issue.Actual))
	}
	for _, want := range wanted {
		if !slices.ContainsFunc(all, func(got string) bool { return strings.HasPrefix(got, want) }) {
			t.Errorf("no issue %q in %q", want, all)
		}
	}
	if outcome.OK != (wanted == nil) {
		t.Errorf("got %q", all)
	}
}

func TestAReplayReachesTheRootOrSaysWhatMoved(t *testing.T) {
	_, dir := advised(t)
	terms := Terms{Policy: []byte(noMail)}
	wantDrift(t, replayed(t, dir, terms))

	wantDrift(t, replayed(t, dir, Terms{}), "policy_digest_mismatch", `verdict_mismatch at 1: blocked by "no-mail": "not in tests", then allowed`)
	wantDrift(t, replayed(t, dir, Terms{Policy: []byte(noMail + "# a comment")}), "policy_digest_mismatch")
	wantDrift(t, replayed(t, dir, Terms{Policy: []byte(strings.Replace(noMail, "'mail'", "'**'", 1))}), "verdict_mismatch at 0", "verdict_mismatch at 2")
	wantDrift(t, replayed(t, dir, Terms{Policy: terms.Policy, Seed: new(uint64(7))}), "seed_mismatch")
	seed := fmt.Sprint(Must(parseMeta(read(dir, metaFile))).seed)
	for _, c := range [][4]string{
		{traceFile, "aspirin", "arsenic", `tool_request_mismatch at 2: urn:wca:source:drugs "GET /aspirin", then urn:wca:source:drugs "GET /arsenic"`},
		{traceFile, `"nonce":"`, `"nonce":"00`, "tool_request_mismatch at 0: nonce"},
		{traceFile, "look it up", "guess", "file_mismatch: agent_trace.json"},
		{transcriptFile, "answer 2", "answer 9", "tool_response_hash_mismatch at 2"},
		{metaFile, seed, "7", "seed_mismatch: " + seed + ", then 7"},
		{chaosFile, `"drop_per_million":0`, `"drop_per_million":1000000`, "tool_fault_mismatch at 0: no fault, then drop"},
	} {
		wantDrift(t, replayed(t, edited(t, dir, c[0], c[1], c[2]), terms), c[3])
	}
}

func TestConcurrentCallsUnderFaultsAndABudgetReplayToTheSameRoot(t *testing.T) {
	budget := []byte("schema_version = 1\nrules = [{id='b', tool_pattern='mail', verdict='phantom', history_tool_pattern='mail', history_max_calls=8}]")
	faults := provenance.FaultRates{Corrupt: 150_000, Drop: 150_000, Latency: 150_000, Timeout: 150_000}
	s := newSite(t, provenance.Rules{Policy: budget, Faults: faults, Seed: new(uint64(1<<63 + 1))})
	var all sync.WaitGroup
	for i := range 32 {
		all.Go(func() { ask(s.client, drugs, fmt.Sprint("GET /", i%4)); ask(s.client, mail, "POST /") })
	}
	all.Wait()
	dir, summary := s.export()
	report := Must(Verify(t.Context(), dir, s.warrants()))
	if !report.OK || summary.Calls != 40 || summary.Phantoms != 24 || report.Sources[drugs]+report.Sources[mail] != int(s.asked.Load()) {
		t.Fatalf("got %+v", report)
	}
	for _, word := range []string{`"timeout"`, `"drop"`, `"corrupt"`, `"latency_sim"`, `"Phantom"`} {
		if !bytes.Contains(read(dir, transcriptFile), []byte(word)) {
			t.Errorf("the run has no %s", word)
		}
	}
	wantDrift(t, replayed(t, dir, Terms{Policy: budget}))
	wantDrift(t, replayed(t, dir, Terms{Policy: budget, Seed: new(uint64(1 << 63))}), "seed_mismatch", "tool_fault_mismatch")
}

func TestALiveAgentSeesTheRecordedRunAndNoSourceIsAsked(t *testing.T) {
	s := newSite(t, provenance.Rules{Policy: []byte(noMail)})
	original := advise(t, s.client, "aspirin")
	dir, _ := s.export()
	live := func(agent func(*provenance.Client)) *Outcome {
		r := Must(Open(dir, Terms{Policy: []byte(noMail)}))
		server := httptest.NewServer(r)
		defer server.Close()
		agent(&provenance.Client{URL: server.URL})
		return Must(r.Finish(""))
	}
	outcome := live(func(c *provenance.Client) {
		if seen := advise(t, c, "aspirin"); !slices.Equal(seen, original) {
			t.Errorf("the agent saw %q, and at first %q", seen, original)
		}
	})
	if wantDrift(t, outcome); outcome.Root != outcome.OriginalRoot {
		t.Error("the root differs")
	}
	wantDrift(t, live(func(c *provenance.Client) {
		if seen := advise(t, c, "arsenic"); !strings.HasPrefix(seen[2], "not_recorded") {
			t.Errorf("a new question got %q", seen[2])
		}
	}), "tool_request_mismatch at 2")
	wantDrift(t, live(func(c *provenance.Client) { Check(t, c.Step(t.Context(), provenance.Step{Final: true})) }), "step_mismatch at 0", "tool_call_count_mismatch: 3, then 0")
	if s.asked.Load() != 2 {
		t.Errorf("the sources were asked %d times", s.asked.Load())
	}
}
