package witness

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// A Run is a run as a layer's log lists it.
type Run struct {
	ID      string `json:"run_id"`
	AgentID string `json:"agent_id"`
	// Entry is the log's entry that opened it. Unlike ID, which the agent chose, it is unique.
	Entry     uint64    `json:"entry"`
	StartedAt time.Time `json:"started_at"`
	Calls     int       `json:"calls"`
	// Ended says that the agent has added a final step.
	Ended bool `json:"ended"`
}

// Runs lists the runs in a layer's folder, oldest first. The layer may be running.
func Runs(layerDir string) ([]Run, error) {
	runs, at := []Run{}, map[uint64]int{}
	err := record.ScanRuns(layerDir, func(e *warrant.LogEntry, c *record.Context) error {
		switch i, known := at[c.Run.Opened]; {
		case c.Run.Terms != nil:
			at[e.SequenceNumber], runs = len(runs), append(runs, Run{ID: c.Run.ID, AgentID: c.AgentID, Entry: e.SequenceNumber, StartedAt: c.LoggedAt})
		case known && c.Run.Verdict != nil:
			runs[i].Calls++
		case known && c.Run.Step != nil:
			runs[i].Ended = c.Run.Step.Final
		}
		return nil
	})
	return runs, err
}

// ErrNoRun reports that a log has no such run, or more than one.
var ErrNoRun = errors.New("no single run")

// Find returns the one run that is called ID or ID@ENTRY, of the agent if one is named.
func Find(runs []Run, name, agentID string) (Run, error) {
	var names []string
	runs = slices.DeleteFunc(slices.Clone(runs), func(r Run) bool {
		full := fmt.Sprintf("%s@%d", r.ID, r.Entry)
		if name != r.ID && name != full || agentID != "" && agentID != r.AgentID {
			return true
		}
		names = append(names, full)
		return false
	})
	switch len(runs) {
	case 0:
		return Run{}, fmt.Errorf("%w: the log has none called %.140q, or retention has deleted its start", ErrNoRun, name)
	case 1:
		return runs[0], nil
	}
	return Run{}, fmt.Errorf("%w: %d have that name; choose one, such as %s", ErrNoRun, len(runs), strings.Join(names[max(len(names)-3, 0):], " or "))
}

// Export writes a run, as far as the log has it, as a bundle in a new folder. It
// also returns how many calls have no outcome yet. The layer may be running.
func Export(layerDir string, r Run, dir string) (_ Summary, unfinishedCalls int, _ error) {
	x := exporter{entry: r.Entry, open: map[uint64]*item{}}
	if err := record.Scan(layerDir, r.Entry, x.take); err != nil {
		return Summary{}, 0, err
	}
	if x.meta.runID == "" {
		return Summary{}, 0, fmt.Errorf("%w starts at entry %d", ErrNoRun, r.Entry)
	}
	s, err := x.save(dir)
	return s, len(x.open), err
}

// An exporter picks one run out of the log.
type exporter struct {
	run
	entry uint64
	open  map[uint64]*item // allowed calls that await their outcome, by their request's entry
}

func (x *exporter) take(e *warrant.LogEntry, c *record.Context) (err error) {
	switch waiting := x.open[c.Request]; {
	case waiting != nil && c.Event == record.Rejected:
		waiting.response = failure(warrant.Reason(c.Reason))
		delete(x.open, c.Request)
	case waiting != nil && c.Event == record.Delivered:
		waiting.response, err = delivered(e, c)
		delete(x.open, c.Request)
	case c.Run == nil:
		return nil
	case c.Run.Terms != nil && e.SequenceNumber == x.entry:
		terms := c.Run.Terms
		x.meta = meta{runID: c.Run.ID, agentID: c.AgentID, policyDigest: terms.PolicyDigest, started: stamp(c), version: protocolVersion}
		x.rates = terms.Faults
		x.meta.seed, err = strconv.ParseUint(terms.Seed, 10, 64)
	case c.Run.Opened != x.entry:
		return nil
	case c.Run.Step != nil:
		x.addStep(provenance.Step(*c.Run.Step))
	case c.Run.Verdict != nil:
		err = x.takeVerdict(e, c)
	}
	x.meta.finished = stamp(c)
	return err
}

func (x *exporter) takeVerdict(e *warrant.LogEntry, c *record.Context) error {
	v := c.Run.Verdict
	nonce, err := hex.DecodeString(v.Nonce)
	if err != nil {
		return err
	}
	it := decided(request{e.SourceID, e.Query, nonce, v.MCP, v.Beside}, policy.Decision{Verdict: v.Verdict, Rule: v.Rule, Reason: v.Reason})
	if x.addCall(it); it.index != v.Index {
		return fmt.Errorf("it is call %d of its run, where call %d belongs", v.Index, it.index)
	}
	if it.list == realCalls() {
		it.fault, it.response, x.open[c.Request] = string(v.Fault), failure(unfinished), it
	}
	return nil
}

// delivered is the draft's "response" of a call that got an answer.
func delivered(e *warrant.LogEntry, c *record.Context) ([]byte, error) {
	text, err := provenance.Delivery{
		Response: e.Response, Certificate: e.Warrant, SequenceNumber: e.SequenceNumber,
		Level: provenance.Level(c.WAL), Warrant: *cmp.Or(c.Warrant, new(0.0)), Lowered: c.Reason,
	}.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return canon.JCS.Of(text)
}

// decided starts the transcript's entry for a verdict.
func decided(r request, d policy.Decision) *item {
	it := &item{list: phantomCalls(), tool: r.tool(), request: r.json(), disposition: blocked, rule: d.Rule, reason: d.Reason}
	switch d.Verdict {
	case policy.Allow:
		it.list, it.disposition, it.rule, it.reason = realCalls(), "", "", ""
	case policy.Phantom:
		it.disposition = phantom
	}
	return it
}

func stamp(c *record.Context) string { return c.LoggedAt.UTC().Format(time.RFC3339Nano) }
