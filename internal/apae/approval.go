package apae

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	maxHolds     = 100 // for each agent
	maxShown     = 1024
	maxReason    = 1024
	pollInterval = 5 * time.Second
)

func (s *step) awaitCall(c *Call, why, role string) error {
	shown := strings.ToValidUTF8(string(c.Query[:min(len(c.Query), maxShown)]), "?")
	if len(c.Query) > maxShown {
		shown += "…"
	}
	h := Hold{Agent: c.Agent.ID, Why: why, Role: role, Source: c.Source, Query: shown, Request: c.Request}
	return s.await(h, []byte(c.rules.name), []byte(c.Source), c.Query)
}

// await returns nil, once, after a person has approved exactly this. Nothing waits
// in the layer meanwhile: the agent asks again, so a hold outlives a restart.
func (s *step) await(h Hold, covered ...[]byte) error {
	h.Digest = warrant.Hash(append(covered, []byte(h.Agent), []byte(h.Why), []byte(h.Role))...).String()
	if before, ok := s.holds[h.Digest]; ok {
		h = before
	} else if s.countHolds(h.Agent) >= maxHolds {
		return refuse(Overloaded, "this agent has %d requests waiting for approval already", maxHolds)
	} else {
		s.move(&h, Pending)
	}
	switch h.State {
	case Approved:
		s.move(&h, Used)
		return nil
	case Denied:
		return refuse(ApprovalDenied, "a reviewer denied the hold %s", h.ID)
	case TimedOut:
		s.move(&h, Closed)
		return refuse(ApprovalTimedOut, "no one decided the hold %s in time; ask again for a new one", h.ID)
	}
	return refuse(ApprovalPending, "held as %s for a person's approval (%s); ask again in the same words", h.ID, h.Why).until(s.now.Add(pollInterval))
}

func (s *step) countHolds(agentID string) (n int) {
	for _, h := range s.holds {
		if h.Agent == agentID {
			n++
		}
	}
	return n
}

func (s *step) move(h *Hold, to HoldState) {
	if h.ID == "" {
		h.ID = ect.NewID()
	}
	h.State, h.Expires, s.Hold = to, s.now.Add(s.policy.approvalTimeout).UTC().Truncate(time.Second), h
}

func (s *step) expireHold() bool {
	for _, h := range s.holds {
		if s.now.Before(h.Expires) {
			continue
		}
		if h.State == Pending {
			s.move(&h, TimedOut)
		} else {
			s.move(&h, Closed)
		}
		return true
	}
	return false
}

// Holds lists what waits for a person, the most urgent first.
func (e *Engine) Holds() ([]Hold, error) {
	pending := []Hold{}
	err := e.afterSweep(func(s *step) error {
		for _, h := range s.holds {
			if h.State == Pending {
				pending = append(pending, h)
			}
		}
		return nil
	})
	slices.SortFunc(pending, func(a, b Hold) int { return cmp.Or(a.Expires.Compare(b.Expires), cmp.Compare(a.Request, b.Request)) })
	return pending, err
}

// A Decision is a reviewer's answer to a hold.
type Decision struct {
	ID      string `json:"id"`
	Approve bool   `json:"approve"`
	Reason  string `json:"reason"`
}

// Decide records a decision, and returns the hold as it then is.
func (e *Engine) Decide(reviewer string, d Decision) (decided Hold, _ error) {
	if err := checkReason(d.Reason); err != nil {
		return decided, err
	}
	err := e.afterSweep(func(s *step) error {
		for _, h := range s.holds {
			switch {
			case h.ID != ect.FoldID(d.ID) || h.State != Pending:
				continue
			case h.Agent == reviewer: // once an agent, and since added as a reviewer
				return refuse(WrongRole, "no one decides their own request")
			case h.Role != "" && !slices.Contains(s.policy.roles[h.Role], reviewer):
				return refuse(WrongRole, "this hold needs a reviewer with the role %s", h.Role)
			case d.Approve:
				s.move(&h, Approved)
			default:
				s.move(&h, Denied)
			}
			h.Reviewer, h.Reason = reviewer, d.Reason
			decided = h
			return nil
		}
		return refuse(NotFound, "no hold %.40q is pending; it may have been decided, or timed out", d.ID)
	})
	return decided, err
}

func checkReason(reason string) error {
	if strings.TrimSpace(reason) == "" || len(reason) > maxReason {
		return refuse(warrant.Malformed, "give a reason of at most %d bytes, for the log", maxReason)
	}
	return nil
}
