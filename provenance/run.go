package provenance

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/receipt"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	// RunHeader names, over HTTP, the run that a call or a step belongs to.
	RunHeader = "Wcad-Run"
	// DefaultRun holds the calls that name no run, where rules apply to them.
	DefaultRun = "default"

	maxToolName = 256
)

// The reasons that Rules add.
const (
	Blocked            warrant.Reason = "blocked"
	InjectedFault      warrant.Reason = "injected_fault"
	NoCard             warrant.Reason = "no_card"
	ReceiptUnavailable warrant.Reason = "receipt_unavailable"
)

var runID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

func checkRunID(id string) error {
	if !runID.MatchString(id) {
		return badRequest(warrant.Malformed, "a run's id has up to 128 letters, digits and any of ._-, and starts with a letter or digit")
	}
	return nil
}

// inRun reports whether a call belongs to a run: the one that it names or, if rules apply to it, DefaultRun.
func (l *Layer) inRun(c *call) bool {
	_, hasCard := l.rules.cards[c.agent.ID]
	return c.route != nil && (c.Run != "" || !c.listsTools() && (hasCard || l.rules.governsAll()))
}

// joinRun puts a run's terms on disk before anything of its first call is logged.
func (l *Layer) joinRun(_ context.Context, c *call) error {
	if !l.inRun(c) {
		return nil
	}
	defer l.rules.takeTurn(c.agent.ID)()
	_, err := l.currentRun(c.agent.ID, cmp.Or(c.Run, DefaultRun))
	return err
}

// applyRules is the first decider, so that a blocked call causes nothing to be
// sent, and a run holds the calls that later stages refuse.
func (l *Layer) applyRules(ctx context.Context, c *call) error {
	if _, hasCard := l.rules.cards[c.agent.ID]; !hasCard && l.rules.RequireCards {
		return &failure{refusal: Refusal{Reason: NoCard, Detail: "this layer serves only agents whose cards it holds", Status: http.StatusForbidden}}
	}
	if !l.inRun(c) {
		return nil
	}
	v, entry, delay, err := l.judge(c)
	switch {
	case err != nil:
		return err
	case v.Verdict != policy.Allow:
		return &failure{refusal: Refusal{Reason: Blocked, Detail: policy.Explain(v.Verdict == policy.Phantom, v.Rule, v.Reason), Status: http.StatusForbidden}}
	case v.Fault.Fails():
		status, detail := v.Fault.Explain()
		return &failure{refusal: Refusal{Reason: InjectedFault, Detail: detail, Status: status}}
	case v.Budgets != nil || v.Receipt != "": // a crash must not give back the budget or the receipt's number of a call that has left
		if err := l.ledger.journal.Sync(entry); err != nil {
			return refuse(LogUnavailable, err)
		}
	}
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
	}
	return nil
}

// judge decides a call and logs the verdict, in one turn of its agent. So budgets
// hold however many calls come at once, and the log has them in the order decided.
func (l *Layer) judge(c *call) (v *record.Verdict, entry uint64, delay time.Duration, _ error) {
	tool, err := c.toolName()
	if err != nil {
		return nil, 0, 0, err
	}
	defer l.rules.takeTurn(c.agent.ID)()
	id := cmp.Or(c.Run, DefaultRun)
	run, err := l.currentRun(c.agent.ID, id)
	if err != nil {
		return nil, 0, 0, err
	}
	v = &record.Verdict{Index: run.calls, MCP: c.route.MCP, Nonce: hex.EncodeToString(c.Nonce), Verdict: policy.Allow}
	if c.listsTools() {
		v.Beside = l.plainSources()
	} else {
		d := l.rules.policy.Decide(tool, run.history)
		v.Verdict, v.Rule, v.Reason, v.Budgets = d.Verdict, d.Rule, d.Reason, d.Budgets
		if err := l.applyCard(c, id, tool, v); err != nil {
			return nil, 0, 0, err
		}
		if seed, _ := strconv.ParseUint(run.terms.Seed, 10, 64); v.Verdict == policy.Allow { // currentRun wrote the seed
			v.Fault, delay = run.terms.Faults.Draw(seed, v.Index)
		}
	}
	e := c.entry(record.RunVerdict)
	e.context.Run = &record.Run{ID: id, Opened: run.opened, Verdict: v}
	err = l.ledger.append(e, nil)
	return v, e.SequenceNumber, delay, err
}

// toolName refuses a query to an MCP source in which the layer finds no tool. A
// more lenient source might find one, which no rule would have seen.
func (c *call) toolName() (string, error) {
	tool := query.ToolName(c.SourceID, c.route.MCP, c.Query)
	switch {
	case c.route.MCP && tool == c.SourceID.Name():
		return "", badRequest(warrant.Malformed, `a query to an MCP source is `+query.ListTools+` or {"method":"tools/call","params":{"name":…,"arguments":…}}, with no other member`)
	case len(tool) > maxToolName:
		return "", badRequest(warrant.TooLarge, fmt.Sprintf("a tool's name has at most %d bytes, with its source's", maxToolName))
	}
	return tool, nil
}

func (l *Layer) plainSources() (ids []warrant.SourceID) {
	for _, r := range l.config.Routes {
		if !r.MCP {
			ids = append(ids, r.SourceID)
		}
	}
	return ids
}

// applyCard puts a call that the policy allows to the agent's card, if it has one.
// The agent is tainted from the verdict on, before any answer can have reached it.
func (l *Layer) applyCard(c *call, runID, tool string, v *record.Verdict) (err error) {
	card, hasCard := l.rules.cards[c.agent.ID]
	if !hasCard || v.Verdict != policy.Allow {
		return nil
	}
	var standing record.Standing
	l.ledger.view(func(s *state) { standing = s.runs.standing(c.agent.ID, card.hash) })
	label := l.rules.labelOf(c.SourceID, tool)
	r := receipt.Receipt{
		AgentID: c.agent.ID, CardHash: card.hash, Sequence: standing.Receipts + 1, Previous: standing.LastReceipt,
		Time: l.config.Trust.Now().UTC().Truncate(time.Millisecond), RunID: runID, Index: v.Index, Tool: tool,
		QueryHash: fmt.Sprintf("%x", sha256.Sum256(c.Query)), Input: flow.Input(label.Input),
		Flow: flow.Flow{Inputs: standing.Taint, Sink: flow.Sink(label.Sink), NeedsAuthority: label.NeedsAuthority, Signed: c.proof != nil && l.fresh(c.Timestamp)},
	}
	var objection string
	r.Rules, objection = receipt.Decide(card.rules, r.Flow)
	if r.Allowed = objection == ""; !r.Allowed {
		v.Verdict, v.Rule, v.Reason = policy.Block, policy.CardPrefix+string(r.Rules[0].Name), objection
	}
	if v.Receipt, err = r.Sign(l.rules.ReceiptKey); err != nil {
		return &failure{refusal: Refusal{Reason: ReceiptUnavailable, Detail: "the layer cannot sign the verdict's receipt", Status: http.StatusServiceUnavailable}, cause: err}
	}
	standing.Taint, standing.Receipts, standing.LastReceipt = r.Taint(), r.Sequence, receipt.Hash(v.Receipt)
	v.Standing = &standing
	return nil
}

// currentRun returns the agent's open run of that id. If there is none under the
// present rules, it opens one, whose terms are on disk when it returns. The caller
// holds the agent's turn, without which the run does not change.
func (l *Layer) currentRun(agentID, id string) (run *openRun, _ error) {
	if err := checkRunID(id); err != nil {
		return nil, err
	}
	b := l.rules
	l.ledger.view(func(s *state) { run = s.runs.run(agentID, id) })
	terms := record.Terms{CardHash: b.cards[agentID].hash, Faults: chaos.Rates(b.Faults), PolicyDigest: b.policy.Digest()}
	if b.Seed != nil {
		terms.Seed = strconv.FormatUint(*b.Seed, 10)
	} else if run != nil {
		terms.Seed = run.terms.Seed
	}
	if run != nil && run.terms == terms {
		return run, nil
	}
	if b.Seed == nil {
		terms.Seed = strconv.FormatUint(rand.Uint64(), 10) //nolint:gosec // a seed is no secret: bundles show it
	}
	e := &entry{context: record.Context{Event: record.RunOpened, AgentID: agentID, Run: &record.Run{ID: id, Terms: &terms}}}
	if err := l.ledger.commit(e, nil); err != nil {
		return nil, err
	}
	return &openRun{opened: e.SequenceNumber, terms: terms}, nil
}
