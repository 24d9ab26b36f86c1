package provenance

import (
	"cmp"
	"maps"
	"slices"

	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// maxOpenRuns is how many runs an agent has open. One more ends the one idle longest.
const maxOpenRuns = 1024

// runState is the part of state that is about runs and cards, by agent.
type runState map[string]*agentState

type agentState struct {
	runs map[string]*openRun // by id
	// taint is the agent's and not a run's, since the agent names its runs, and
	// remembers what it read in the others.
	taint     []flow.Input
	standings map[string]record.Standing // by card's hash
	// lifted is what reviewers have cleared, last in the entry liftedAt. The answer to
	// a call from before that entry brings it back.
	lifted   []flow.Input
	liftedAt uint64
}

type openRun struct {
	opened, lastEntry uint64
	terms             record.Terms
	calls             uint64
	history           policy.History
}

func (s runState) of(agentID string) *agentState {
	if s[agentID] == nil {
		s[agentID] = &agentState{runs: map[string]*openRun{}, standings: map[string]record.Standing{}}
	}
	return s[agentID]
}

// run returns nil if the agent has no such run open.
func (s runState) run(agentID, id string) *openRun {
	if s[agentID] == nil {
		return nil
	}
	return s[agentID].runs[id]
}

// standing returns an agent's taint, and its receipts so far under a card.
func (s runState) standing(agentID, cardHash string) (standing record.Standing) {
	if a := s[agentID]; a != nil {
		standing = a.standings[cardHash]
		standing.Taint = a.taint
	}
	standing.AgentID, standing.CardHash = agentID, cardHash
	return standing
}

// standings lists what must outlast the entries that retention deletes.
func (s runState) standings() (all []record.Standing) {
	for _, agentID := range slices.Sorted(maps.Keys(s)) {
		for _, cardHash := range slices.Sorted(maps.Keys(s[agentID].standings)) {
			all = append(all, s.standing(agentID, cardHash))
		}
	}
	return all
}

func (s runState) stand(standing record.Standing) {
	a := s.of(standing.AgentID)
	a.taint, a.standings[standing.CardHash] = standing.Taint, standing
}

func (s runState) apply(e *warrant.LogEntry, c *record.Context) {
	switch {
	case c.Event == record.TaintCleared:
		a := s.of(c.AgentID)
		a.taint, a.lifted, a.liftedAt = nil, flow.Union(a.lifted, a.taint...), e.SequenceNumber
		clear(a.runs) // so that within a run taint only grows
	case c.Event == record.Delivered:
		if a := s[c.AgentID]; a != nil && c.Request < a.liftedAt {
			a.taint = flow.Union(a.taint, a.lifted...)
		}
	case c.Event == record.Pruned && c.Pruned != nil:
		for _, a := range s {
			maps.DeleteFunc(a.runs, func(_ string, r *openRun) bool { return r.opened <= c.Pruned.Last.SequenceNumber })
		}
		for _, standing := range c.Pruned.Standings {
			s.stand(standing)
		}
	case c.Run != nil && c.Run.Terms != nil:
		s.of(c.AgentID).open(c.Run, e.SequenceNumber)
	case c.Run != nil:
		if v := c.Run.Verdict; v != nil && v.Standing != nil {
			s.stand(*v.Standing)
		}
		s.of(c.AgentID).advance(c.Run, e.SequenceNumber)
	}
}

func (a *agentState) open(r *record.Run, entry uint64) {
	a.runs[r.ID] = &openRun{opened: entry, lastEntry: entry, terms: *r.Terms, history: policy.History{}}
	if len(a.runs) > maxOpenRuns {
		delete(a.runs, slices.MinFunc(slices.Collect(maps.Keys(a.runs)), func(x, y string) int {
			return cmp.Compare(a.runs[x].lastEntry, a.runs[y].lastEntry)
		}))
	}
}

func (a *agentState) advance(r *record.Run, entry uint64) {
	run := a.runs[r.ID]
	if run == nil || run.opened != r.Opened { // retention has ended it
		return
	}
	if run.lastEntry = entry; r.Verdict != nil {
		run.calls++
		run.history.Count(r.Verdict.Budgets)
	} else if r.Step != nil && r.Step.Final {
		delete(a.runs, r.ID)
	}
}
