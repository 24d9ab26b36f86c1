package witness

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"sync"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

const maxIssues = 1000

// An Issue is one way in which a replay departs from its original.
type Issue struct {
	Kind     string  `json:"kind"`
	Index    *uint64 `json:"index,omitempty"` // the call's tool_call_idx, or for a step its number
	Expected string  `json:"expected"`
	Actual   string  `json:"actual"`
}

// Terms are what a replay runs under.
type Terms struct {
	Policy []byte  // the policy file, or nil for none
	Seed   *uint64 // in place of the recorded seed
}

// A Replay runs calls through the policy and the fault schedule, and answers them
// from a recorded run. It contacts no source. Call Trace, or let a live agent use
// it as a [provenance.Caller] or an http.Handler; then call Finish. It is safe for
// concurrent use.
type Replay struct {
	was    *recording
	policy *policy.Policy
	ended  chan struct{}

	mu      sync.Mutex
	run     run
	history policy.History
	// unasked holds the recorded calls that no call has matched yet, by what they asked.
	unasked map[warrant.Digest][]int
	size    int // of all that a live agent has sent
	closed  bool
}

// Open reads the bundle in dir for a replay. An error about its content is a *Problem.
func Open(dir string, terms Terms) (*Replay, error) {
	p, err := policy.Parse(terms.Policy)
	if err != nil {
		return nil, fmt.Errorf("the policy: %w", err)
	}
	was, err := readRecording(dir)
	if err != nil {
		return nil, err
	}
	r := &Replay{was: was, policy: p, ended: make(chan struct{}), history: policy.History{}, unasked: map[warrant.Digest][]int{}}
	r.run.meta, r.run.rates = was.meta, was.rates
	r.run.meta.policyDigest, r.run.meta.seed = p.Digest(), *cmp.Or(terms.Seed, &was.meta.seed)
	r.compare("policy_digest_mismatch", nil, cmp.Or(was.meta.policyDigest, "no policy"), cmp.Or(p.Digest(), "no policy"))
	recordedSeed := was.meta.seed
	if recordedSeed == r.run.meta.seed { // unless it was changed in one of its two files
		recordedSeed = was.profileSeed
	}
	r.compare("seed_mismatch", nil, fmt.Sprint(recordedSeed), fmt.Sprint(r.run.meta.seed))
	for i, asked := range was.requests {
		r.unasked[asked.key()] = append(r.unasked[asked.key()], i)
	}
	return r, nil
}

// key leaves out the nonce, which a live agent draws anew.
func (r request) key() warrant.Digest { return warrant.Hash([]byte(r.source), r.query) }

func (r request) String() string { return fmt.Sprintf("%s %.200q", r.source, r.query) }

func (r *Replay) compare(kind string, index *uint64, expected, actual string) {
	if expected != actual {
		r.drift(kind, index, expected, actual)
	}
}

func (r *Replay) drift(kind string, index *uint64, expected, actual string) {
	if len(r.run.issues) < maxIssues {
		r.run.issues = append(r.run.issues, Issue{kind, index, expected, actual})
	}
}

// Trace plays the bundle's own trace.
func (r *Replay) Trace() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.was.trace {
		if s.Role != record.Unreported {
			r.run.addStep(s.Step)
		}
		for _, asked := range s.calls {
			r.play(asked, false)
		}
	}
}

// play decides one call as the layer would, and notes how it differs from the one recorded in its place.
func (r *Replay) play(asked request, live bool) *item {
	index := uint64(len(r.run.items))
	var match *item
	if queue := r.unasked[asked.key()]; len(queue) > 0 {
		recorded := r.was.requests[queue[0]]
		if match, r.unasked[asked.key()] = r.was.items[queue[0]], queue[1:]; live {
			asked = recorded // with the nonce that the recorded warrant is for
		}
	}
	d, fault := policy.Decision{Verdict: policy.Allow}, chaos.Fault("")
	if !asked.lists() {
		d = r.policy.Decide(asked.tool(), r.history)
		r.history.Count(d.Budgets)
		fault, _ = r.run.rates.Draw(r.run.meta.seed, index)
	}
	// A card's verdict rests on the agent's other runs too, so it is taken as recorded. Its receipt checks it.
	if d.Verdict == policy.Allow && match != nil && strings.HasPrefix(match.rule, policy.CardPrefix) {
		d = policy.Decision{Verdict: policy.Block, Rule: match.rule, Reason: match.reason}
	}
	it := decided(asked, d)
	if it.list == realCalls() {
		it.fault, it.response = string(fault), respond(match, fault)
	}
	r.run.addCall(it)
	r.compareCall(it, asked)
	return it
}

func respond(match *item, fault chaos.Fault) json.RawMessage {
	switch {
	case match != nil && match.response != nil && chaos.Fault(match.fault) == fault:
		return match.response
	case fault.Fails():
		return failure(provenance.InjectedFault)
	case match == nil || match.response == nil || chaos.Fault(match.fault).Fails():
		return failure(notRecorded)
	}
	return match.response
}

func (r *Replay) compareCall(it *item, asked request) {
	if it.index >= uint64(len(r.was.items)) {
		r.drift("unexpected_tool_request", &it.index, "no further call", asked.String())
		return
	}
	was, recorded := r.was.items[it.index], r.was.requests[it.index]
	if recorded.key() != asked.key() {
		r.drift("tool_request_mismatch", &it.index, recorded.String(), asked.String())
	} else if !bytes.Equal(recorded.nonce, asked.nonce) {
		r.drift("tool_request_mismatch", &it.index, fmt.Sprintf("nonce %.64x", recorded.nonce), fmt.Sprintf("nonce %.64x", asked.nonce))
	}
	if r.compare("verdict_mismatch", &it.index, was.verdict(), it.verdict()); it.list == was.list {
		r.compare("tool_fault_mismatch", &it.index, cmp.Or(was.fault, "no fault"), cmp.Or(it.fault, "no fault"))
	}
	if was.stated != was.computed {
		r.drift("tool_response_hash_mismatch", &it.index, was.stated, was.computed)
	}
	if was.step != it.step {
		r.drift("tool_step_mismatch", &it.index, fmt.Sprint(was.step), fmt.Sprint(it.step))
	}
}

func (it *item) verdict() string {
	if it.list == realCalls() {
		return "allowed"
	}
	return fmt.Sprintf("%s by %.100q: %.200q", strings.ToLower(it.disposition), it.rule, it.reason)
}

// An Outcome is the result of a replay. Its root is the original's exactly when there are no issues.
type Outcome struct {
	OK bool `json:"ok"`
	Summary
	OriginalRoot string `json:"original_root"`
	// Issues holds the first 1,000.
	Issues []Issue `json:"issues"`
}

// Finish ends the replay. Unless dir is empty, it writes the replay's own bundle there.
func (r *Replay) Finish(dir string) (*Outcome, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	r.compare("tool_call_count_mismatch", nil, fmt.Sprint(len(r.was.items)), fmt.Sprint(len(r.run.items)))
	r.compare("step_count_mismatch", nil, fmt.Sprint(len(r.was.trace)), fmt.Sprint(len(r.run.steps)))
	hashes, s, err := r.run.emit(discard)
	if err == nil && r.run.issues == nil && s.Root != r.was.root { // something was changed that no call shows
		for _, name := range hashedFiles() {
			r.compare("file_mismatch", nil, fmt.Sprintf("%s %.64s", name, r.was.hashes[name]), name+" "+hashes[name])
		}
		r.drift("witness_root_mismatch", nil, fmt.Sprintf("%.64s", strings.ToValidUTF8(r.was.root, "")), s.Root)
		_, s, err = r.run.emit(discard)
	}
	if err == nil && dir != "" {
		s, err = r.run.save(dir)
	}
	if err != nil {
		return nil, err
	}
	return &Outcome{r.run.issues == nil, s, r.was.root, append([]Issue{}, r.run.issues...)}, nil
}
