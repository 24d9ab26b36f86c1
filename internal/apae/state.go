package apae

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
)

const (
	maxNotices    = 100 // for each agent; the oldest give way
	maxViolations = 5   // in one compliance check, whose ext has 4096 bytes
	maxIdentities = 100_000
	maxSnapshot   = 64 << 20 // a larger entry could not be read back
)

// state is what the records have made.
type state struct {
	setup   Setup
	scores  *trust.Table
	graph   *graph
	known   map[trust.Subject]string // with the ID of its key
	holders map[trust.Subject][]string
	holds   map[string]Hold // by digest
	specs   map[string]specVersion
	notices map[string][]*ect.Token
	watches map[string]*watch
}

// A watch follows one agent's behaviour.
type watch struct {
	history  behaviour.History
	unsigned behaviour.History // of checkpoints alone
	period
	check *ect.Token // the latest
}

// A period is what the next compliance check will cover.
type period struct {
	since            time.Time // zero if there is nothing to cover
	workflow, latest string
	violations       []ect.Violation
	more             int // violations past maxViolations
}

func newState(parameters trust.Parameters) state {
	s := state{graph: newGraph(), watches: map[string]*watch{}}
	s.restore(parameters, &Snapshot{})
	return s
}

func (s *state) restore(parameters trust.Parameters, from *Snapshot) {
	s.setup, s.scores = from.Setup, trust.NewTable(parameters, from.Rows...)
	s.known, s.holders, s.holds = map[trust.Subject]string{}, map[trust.Subject][]string{}, map[string]Hold{}
	s.specs, s.notices = map[string]specVersion{}, map[string][]*ect.Token{}
	for _, identity := range from.Known {
		s.known[identity.Subject] = identity.Key
	}
	for _, h := range from.Holders {
		s.holders[h.Subject] = append(s.holders[h.Subject], h.Agent)
	}
	for _, h := range from.Holds {
		s.holds[h.Digest] = h
	}
	maps.Copy(s.specs, from.Specs)
	maps.Copy(s.notices, from.Notices)
}

// Snapshot returns a record for the entry that announces a pruning, or nil if the
// layer has never had a profile. It is called with the log locked.
func (e *Engine) Snapshot() (*Record, error) {
	if e.setup == (Setup{}) {
		return nil, nil
	}
	s := &Snapshot{Setup: e.setup, Rows: e.scores.Rows(), Holds: slices.Collect(maps.Values(e.holds)), Specs: e.specs, Notices: e.notices}
	for subject, key := range e.known {
		s.Known = append(s.Known, Identity{key, subject})
	}
	for subject, agents := range e.holders {
		for _, agent := range agents {
			s.Holders = append(s.Holders, Holder{agent, subject})
		}
	}
	if text, err := json.Marshal(s); err != nil || len(text) > maxSnapshot {
		return nil, cmp.Or(err, fmt.Errorf("assurance's state takes more than %d bytes, too many for an entry, so retention deletes nothing", maxSnapshot))
	}
	return &Record{Snapshot: s}, nil
}

// Apply takes in a record that was logged at a time. It is called with the log locked.
func (e *Engine) Apply(r *Record, at time.Time) {
	if r.Snapshot != nil {
		e.restore(e.policy.trust, r.Snapshot)
	}
	if r.Setup != nil {
		e.setup = *r.Setup
	}
	for _, identity := range r.Known {
		e.known[identity.Subject] = identity.Key
	}
	if h := r.Holder; h != nil && !slices.Contains(e.holders[h.Subject], h.Agent) {
		e.holders[h.Subject] = append(e.holders[h.Subject], h.Agent)
	}
	if h := r.Hold; h != nil {
		if e.holds[h.Digest] = *h; h.State == Used || h.State == Closed {
			delete(e.holds, h.Digest)
		}
	}
	if r.Act != nil {
		e.watch(r.Act.Agent).add(r.Act, at)
	}
	for _, change := range r.Changes {
		if e.scores.Apply(change, at); change.Revoked && change.Subject.Kind == trust.Agent {
			maps.DeleteFunc(e.holds, func(_ string, h Hold) bool { return h.Agent == change.Subject.ID && h.State != Denied })
		}
	}
	for _, id := range r.Reported {
		if n := e.graph.nodes[id]; n != nil {
			n.reported = true
		}
	}
	for _, entry := range r.Tokens {
		if e.graph.add(entry, at); entry.Minted && entry.Profile == "" {
			e.applyVerdict(entry.Agent, entry.Token)
		}
	}
}

// applyVerdict takes in what the layer said about a subject.
func (s *state) applyVerdict(subject trust.Subject, t *ect.Token) {
	switch t.Action {
	case ect.ComplianceCheck:
		w := s.watch(subject.ID)
		w.period, w.check = period{}, t
	case ect.SpecChange:
		s.specs[subject.ID] = specVersion{t.Ext.SpecVersion, t.Ext.SpecHash}
	case ect.Quarantine, ect.TrustRevoke:
		for _, agent := range s.holders[subject] {
			inbox := s.notices[agent]
			s.notices[agent] = append(slices.Clip(inbox[max(len(inbox)-maxNotices+1, 0):]), t)
		}
	}
}

func (s *state) watch(agentID string) *watch {
	if s.watches[agentID] == nil {
		s.watches[agentID] = new(watch)
	}
	return s.watches[agentID]
}

func (w *watch) add(act *Act, at time.Time) {
	if act.Unsigned {
		w.unsigned.Add(act.Action, at)
		return
	}
	if w.history.Add(act.Action, at); !act.Watched {
		return
	}
	if w.since.IsZero() {
		w.since = at
	}
	if len(w.violations) == 0 { // the first violation decides under whose rules it is charged
		w.workflow = act.Workflow
	}
	w.period = w.with(act.Violations)
	w.latest = act.Token
}

func (p period) with(violations []ect.Violation) period {
	kept := min(len(violations), maxViolations-len(p.violations))
	p.violations, p.more = append(slices.Clip(p.violations), violations[:kept]...), p.more+len(violations)-kept
	return p
}
