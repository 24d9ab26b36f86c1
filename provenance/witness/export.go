package witness

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"strconv"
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

// Export writes a run, as far as the log has it, as a bundle in a new folder. It
// also returns how many calls have no outcome yet. The layer may be running.
func Export(layerDir string, r Run, dir string) (_ Summary, unfinishedCalls int, _ error) {
	x := exporter{entry: r.Entry, open: map[uint64]*item{}}
	parent, err := makeRoom(dir)
	if err == nil {
		x.spool, err = newSpool(parent)
	}
	if err != nil {
		return Summary{}, 0, err
	}
	defer x.spool.file.Close()
	if err := record.Scan(layerDir, r.Entry, x.take); err != nil {
		return Summary{}, 0, err
	}
	if x.meta.runID == "" {
		return Summary{}, 0, fmt.Errorf("no run starts at entry %d of the log, or retention has deleted it", r.Entry)
	}
	s, err := x.save(dir)
	return s, len(x.open), err
}

// An exporter picks one run out of the log.
type exporter struct {
	run
	entry uint64
	open  map[uint64]*item // allowed calls that await their outcome, by their request's entry
	held  int64            // bytes of queries and steps, all of which the trace will hold
}

func (x *exporter) take(e *warrant.LogEntry, c *record.Context) (err error) {
	switch waiting := x.open[c.Request]; {
	case waiting != nil && c.Event == record.Rejected:
		waiting.response = failure(warrant.Reason(c.Reason))
		delete(x.open, c.Request)
	case waiting != nil && c.Event == record.Delivered:
		err = x.takeAnswer(waiting, e, c)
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
		x.held += int64(len(c.Run.Step.Thought) + len(c.Run.Step.Action))
	case c.Run.Verdict != nil:
		err = x.takeVerdict(e, c)
	}
	if x.meta.finished = stamp(c); x.held > maxFileSize {
		return errTooLarge
	}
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
	if x.held += int64(len(it.request)); it.list == realCalls() {
		it.fault, it.response, x.open[c.Request] = string(v.Fault), failure(unfinished), it
	}
	return nil
}

// takeAnswer makes the draft's "response" of a call that got an answer.
func (x *exporter) takeAnswer(it *item, e *warrant.LogEntry, c *record.Context) error {
	text, err := provenance.Delivery{
		Response: e.Response, Certificate: e.Warrant, SequenceNumber: e.SequenceNumber,
		Level: provenance.Level(c.WAL), Warrant: *cmp.Or(c.Warrant, new(0.0)), Lowered: c.Reason,
	}.MarshalJSON()
	if err == nil {
		text, err = canon.JCS.Of(text)
	}
	if it.response = nil; err == nil {
		it.spooled, err = x.spool.put(text)
	}
	return err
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
