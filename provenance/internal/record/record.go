// Package record defines the context of a layer's log entries: what the layer
// saw and decided, beside the members that the draft gives an entry.
package record

import (
	"errors"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// An Event is what an entry records. Readers pass over those they do not know.
type Event string

// The events.
const (
	Request    Event = "request"    // an agent asked
	Write      Event = "write"      // a call that counts as a write is about to leave
	Delivered  Event = "delivered"  // the agent is about to get a response
	Rejected   Event = "rejected"   // the agent is about to get a refusal
	Reviewed   Event = "reviewed"   // a reviewer released an agent's writes
	Checkpoint Event = "checkpoint" // this entry's hash is about to be anchored
	Anchored   Event = "anchored"   // the last checkpoint is in a transparency log
	Pruned     Event = "pruned"     // the oldest segment is about to be deleted
	Mended     Event = "mended"     // a torn tail was cut off
	Assured    Event = "assured"    // assurance decided something, or took a token
)

// A Context is an entry's context. A new member needs a field here and a case
// in readMember. Fields stay in the order of their JSON names, in every struct
// of this package: the encoding is then canonical, and is hashed as it is.
type Context struct {
	AgentID      string       `json:"agent_id,omitempty"`
	AgentProof   *AgentProof  `json:"agent_proof,omitempty"`
	Anchor       *Anchor      `json:"anchor,omitempty"`
	Assurance    *apae.Record `json:"assurance,omitempty"`
	DerivedFrom  []uint64     `json:"derived_from,omitempty"`
	Event        Event        `json:"event"`
	LoggedAt     time.Time    `json:"logged_at"`
	Nonce        string       `json:"nonce,omitempty"` // hex
	Pruned       *Pruning     `json:"pruned,omitempty"`
	Reason       string       `json:"reason,omitempty"`  // for a rejection, or a lowered warrant
	Request      uint64       `json:"request,omitempty"` // the call's first entry
	ResponseHash string       `json:"response_sha256,omitempty"`
	Review       *Review      `json:"review,omitempty"`
	Run          *Run         `json:"run,omitempty"`
	TornBytes    uint64       `json:"torn_bytes,omitempty"`
	WAL          uint64       `json:"wal,omitempty"`
	Warrant      *float64     `json:"warrant,omitempty"`
	Write        bool         `json:"write,omitempty"` // set in one entry of each write that left
}

// An AgentProof is an agent's signature of its query.
type AgentProof struct {
	Key       warrant.PublicKey `json:"key"`
	Signature []byte            `json:"signature"`
	Timestamp string            `json:"timestamp"`
}

// An Anchor shows that a checkpoint is in a transparency log.
type Anchor struct {
	Key             warrant.PublicKey `json:"key"`                        // the layer's
	LogCertificates [][]byte          `json:"log_certificates,omitempty"` // X.509, from a root to the service's key
	Statement       []byte            `json:"statement"`                  // of a Head, with its receipt attached
}

// HeadType is the content type of a Head.
const HeadType = "application/vnd.wcad.log-head.v1+json"

// A Head names an entry, and with it all that came before.
type Head struct {
	EntryHash      string `json:"entry_hash"`
	SequenceNumber uint64 `json:"sequence_number"`
}

// A Pruning vouches for the place at which the log starts from then on.
type Pruning struct {
	Last      Head         `json:"last"`                // the last entry deleted
	Standings []Standing   `json:"standings,omitempty"` // of agents with cards
	Writes    []Unreviewed `json:"writes,omitempty"`    // which must outlast their entries
}

// Unreviewed is an agent's latest write to a source, not yet released.
type Unreviewed struct {
	AgentID        string           `json:"agent_id"`
	SequenceNumber uint64           `json:"sequence_number"`
	SourceID       warrant.SourceID `json:"source_id"`
}

// A Review releases the writes of the context's agent to the entry's source.
type Review struct {
	Evidence string `json:"evidence"`
	Reviewer string `json:"reviewer"`
	Through  uint64 `json:"through"`
}

// Parse reads a context. It passes over members that it does not know.
func Parse(data []byte) (c Context, _ error) {
	err := wire.Object(data, c.readMember)
	if err == nil && (c.Event == "" || c.LoggedAt.IsZero()) {
		err = errors.New("event and logged_at are needed")
	}
	return c, err
}

func (c *Context) readMember(r wire.Reader, name string) (err error) {
	switch name {
	case "agent_id":
		err = r.Text(&c.AgentID)
	case "agent_proof":
		err = wire.Decode(r, &c.AgentProof)
	case "anchor":
		err = wire.Decode(r, &c.Anchor)
	case "assurance":
		err = wire.Decode(r, &c.Assurance)
	case "derived_from":
		err = wire.Decode(r, &c.DerivedFrom)
	case "event":
		err = r.Text((*string)(&c.Event))
	case "logged_at":
		var at warrant.Timestamp
		err = r.Timestamp(&at)
		c.LoggedAt = at.Time()
	case "nonce":
		err = r.Text(&c.Nonce)
	case "pruned":
		err = wire.Decode(r, &c.Pruned)
	case "reason":
		err = r.Text(&c.Reason)
	case "request":
		c.Request, err = r.Uint()
	case "response_sha256":
		err = r.Text(&c.ResponseHash)
	case "review":
		err = wire.Decode(r, &c.Review)
	case "run":
		err = wire.Decode(r, &c.Run)
	case "torn_bytes":
		c.TornBytes, err = r.Uint()
	case "wal":
		c.WAL, err = r.Uint()
	case "warrant":
		c.Warrant = new(float64)
		err = r.Float(c.Warrant)
	case "write":
		err = wire.Decode(r, &c.Write)
	default:
		err = r.Skip()
	}
	return err
}
