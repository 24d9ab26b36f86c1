package apae

import (
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

// A Record is what one step decided: the member "assurance" of a log entry's
// context. Fields that most entries have are in the order of their JSON names,
// which spares the log from sorting them.
type Record struct {
	Act      *Act           `json:"act,omitempty"`
	Changes  []trust.Change `json:"changes,omitempty"`
	Hold     *Hold          `json:"hold,omitempty"`
	Holder   *Holder        `json:"holder,omitempty"`
	Known    []Identity     `json:"known,omitempty"`
	Lifted   *Lift          `json:"lifted,omitempty"`
	Reported []string       `json:"reported,omitempty"` // tokens whose failure has now been charged
	Setup    *Setup         `json:"setup,omitempty"`
	Snapshot *Snapshot      `json:"snapshot,omitempty"`
	Tokens   []Entry        `json:"tokens,omitempty"`
}

func (r *Record) empty() bool {
	return r.Act == nil && r.Hold == nil && r.Holder == nil && r.Setup == nil && len(r.Changes)+len(r.Known)+len(r.Tokens) == 0
}

// About returns the ID of the local agent whom the record concerns, or "".
func (r *Record) About() string {
	switch {
	case r.Hold != nil:
		return r.Hold.Agent
	case r.Act != nil:
		return r.Act.Agent
	case len(r.Tokens) > 0 && r.Tokens[0].Agent.Kind == trust.Agent:
		return r.Tokens[0].Agent.ID
	case len(r.Changes) > 0 && r.Changes[0].Subject.Kind == trust.Agent:
		return r.Changes[0].Subject.ID
	case len(r.Known) > 0 && r.Known[0].Subject.Kind == trust.Agent:
		return r.Known[0].Subject.ID
	}
	return ""
}

// An Entry is a token in the ledger.
type Entry struct {
	// Agent did the task or had it done. Of the layer's verdicts, it is the subject.
	Agent trust.Subject `json:"agent"`
	// Key verified the token, unless it is unsigned.
	Key     warrant.PublicKey `json:"key,omitzero"`
	Minted  bool              `json:"minted,omitempty"` // by this layer
	Profile assurance.Profile `json:"profile,omitempty"`
	// To is the agent that brought another domain's token, and alone may build on it.
	To       string     `json:"to,omitempty"`
	Token    *ect.Token `json:"token"`
	Workflow string     `json:"wid,omitempty"`
}

// An Act is something that an agent's specification, or the need for a checkpoint, cares about.
type Act struct {
	Action     string          `json:"action"`
	Agent      string          `json:"agent_id"`
	Token      string          `json:"jti"`
	Unsigned   bool            `json:"unsigned,omitempty"`   // a checkpoint that counts only at L1
	Violations []ect.Violation `json:"violations,omitempty"` // left for the periodic check
	Watched    bool            `json:"watched,omitempty"`    // a compliance check will cover it
	Workflow   string          `json:"workflow,omitempty"`
}

// An Identity has been let in, with the ID of its key.
type Identity struct {
	Key     string        `json:"key,omitempty"`
	Subject trust.Subject `json:"subject"`
}

// A Holder has been given an assertion about a subject.
type Holder struct {
	Agent   string        `json:"agent_id"`
	Subject trust.Subject `json:"subject"`
}

// A Lift is an operator's word that a subject starts afresh.
type Lift struct {
	Subject  string `json:"subject"`
	Domain   string `json:"domain,omitempty"` // if the subject is another domain's agent
	Reason   string `json:"reason"`
	Reviewer string `json:"reviewer,omitempty"`
	Scope    string `json:"scope,omitempty"`
}

// A HoldState is where a hold has got to.
type HoldState string

// The states. A hold that is used or closed is forgotten.
const (
	Pending  HoldState = "pending"
	Approved HoldState = "approved"
	Denied   HoldState = "denied"
	TimedOut HoldState = "timed_out"
	Used     HoldState = "used"
	Closed   HoldState = "closed"
)

// A Hold is a call, or a new identity, that waits for a person.
type Hold struct {
	ID      string    `json:"id"`
	State   HoldState `json:"state"`
	Expires time.Time `json:"expires"` // when it leaves that state by itself
	Why     string    `json:"why"`
	Role    string    `json:"required_role,omitempty"`
	Agent   string    `json:"agent_id"`
	Digest  string    `json:"digest"` // of all that an approval covers

	Identity *Identity `json:"identity,omitempty"`
	Source   string    `json:"source_id,omitempty"`
	Query    string    `json:"query,omitempty"`   // its start
	Request  uint64    `json:"request,omitempty"` // the log entry that has all of it

	Reviewer string `json:"reviewer,omitempty"`
	Reason   string `json:"reason,omitempty"`
}

// A Snapshot is the state that must outlast the entries that retention deletes.
type Snapshot struct {
	Setup   Setup                   `json:"setup"`
	Rows    []trust.Row             `json:"rows"`
	Known   []Identity              `json:"known"`
	Holders []Holder                `json:"holders"`
	Holds   []Hold                  `json:"holds"`
	Specs   map[string]specVersion  `json:"specs"`
	Notices map[string][]*ect.Token `json:"notices"`
}

// A specVersion is the last specification recorded for an agent. Hash is empty if it was withdrawn.
type specVersion struct {
	Version string `json:"version"`
	Hash    string `json:"hash"`
}
