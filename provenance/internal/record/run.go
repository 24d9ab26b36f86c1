package record

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/provenance/internal/chaos"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/provenance/internal/policy"
	"github.com/warrant-ca/wcad/warrant"
)

// The events of runs.
const (
	RunOpened    Event = "run_opened"    // a run's terms, before its first call
	RunStep      Event = "run_step"      // the agent added a step to its trace
	RunVerdict   Event = "run_verdict"   // the policy and the card decided a call
	TaintCleared Event = "taint_cleared" // a reviewer let an agent start afresh
)

// A Run places an entry in a run. One of its pointers is set.
type Run struct {
	ID      string   `json:"id"`
	Opened  uint64   `json:"opened,omitempty"` // the entry that holds the Terms
	Step    *Step    `json:"step,omitempty"`
	Terms   *Terms   `json:"terms,omitempty"`
	Verdict *Verdict `json:"verdict,omitempty"`
}

// Terms are what a whole run is held to.
type Terms struct {
	CardHash     string      `json:"card_hash,omitempty"`
	Faults       chaos.Rates `json:"faults,omitzero"`
	PolicyDigest string      `json:"policy_digest,omitempty"`
	Seed         string      `json:"seed"` // decimal, as canonical JSON would round a number
}

// A Step is the agent's own word.
type Step struct {
	Action  string `json:"action"`
	Final   bool   `json:"is_final"`
	Role    string `json:"role"`
	Thought string `json:"thought"`
}

const (
	// DefaultRole is that of a step which names none.
	DefaultRole = "assistant"
	// Unreported is the role of a bundle's step that stands in for one the agent did not add.
	Unreported = "unreported"
	// MaxStep bounds a step's text.
	MaxStep = 1 << 20
)

// Check refuses a step that a bundle could not hold.
func (s Step) Check() error {
	switch {
	case len(s.Role) > 64 || len(s.Thought)+len(s.Action) > MaxStep:
		return fmt.Errorf("a step's role has at most 64 bytes, and its thought and action %d", MaxStep)
	case !utf8.ValidString(s.Role) || !utf8.ValidString(s.Thought) || !utf8.ValidString(s.Action):
		return errors.New("a step is UTF-8")
	case s.Role == Unreported:
		return errors.New("the role " + Unreported + " is the layer's own")
	}
	return nil
}

// A Verdict is the decision on the entry's query.
type Verdict struct {
	// Beside, in a call for a list of tools, holds the sources that have no list. An
	// MCP client sees them as tools too, so a replay must offer them.
	Beside   []warrant.SourceID `json:"beside,omitempty"`
	Budgets  []int              `json:"budgets,omitempty"` // the policy's rules that it counts against, from 0
	Fault    chaos.Fault        `json:"fault,omitempty"`
	Index    uint64             `json:"index"` // in the run, from 0
	MCP      bool               `json:"mcp,omitempty"`
	Nonce    string             `json:"nonce"` // hex
	Reason   string             `json:"reason,omitempty"`
	Receipt  string             `json:"receipt,omitempty"` // if a card was applied
	Rule     string             `json:"rule,omitempty"`
	Standing *Standing          `json:"standing,omitempty"` // after this call
	Verdict  policy.Verdict     `json:"verdict"`
}

// A Standing is where an agent stands under a card. It outlasts the agent's runs.
type Standing struct {
	AgentID     string       `json:"agent_id"`
	CardHash    string       `json:"card_hash"`
	LastReceipt string       `json:"last_receipt"` // its hash
	Receipts    uint64       `json:"receipts"`
	Taint       []flow.Input `json:"taint,omitempty"`
}
