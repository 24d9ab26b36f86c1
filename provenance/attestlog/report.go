package attestlog

import (
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// The reasons for which a log fails, beside those of package warrant.
const (
	BrokenChain       warrant.Reason = "broken_chain"
	Cut               warrant.Reason = "cut"
	Rewritten         warrant.Reason = "rewritten"
	BadAnchor         warrant.Reason = "bad_anchor"
	NotAnchored       warrant.Reason = "not_anchored"
	MissingWarrant    warrant.Reason = "missing_warrant"
	Unrequested       warrant.Reason = "unrequested"
	BadQuerySignature warrant.Reason = "bad_query_signature"
)

// A Fault is the first thing that is wrong with a log. It wraps its Reason.
type Fault struct {
	Line           int            `json:"line,omitempty"`            // 0 if it is the log as a whole
	SequenceNumber uint64         `json:"sequence_number,omitempty"` // the number that is due at that line
	Reason         warrant.Reason `json:"reason"`
	Detail         string         `json:"detail"`
}

func (f *Fault) Error() string {
	if f.Line == 0 {
		return f.Detail
	}
	return fmt.Sprintf("entry %d, on line %d: %s", f.SequenceNumber, f.Line, f.Detail)
}

func (f *Fault) Unwrap() error { return f.Reason }

// A Report describes a log, up to its Fault if it has one.
type Report struct {
	Entries  uint64 `json:"entries"`
	First    uint64 `json:"first"`
	Last     uint64 `json:"last"`
	LastHash string `json:"last_hash"`

	Warranted     uint64 `json:"warranted"` // deliveries with a valid warrant
	Unsigned      uint64 `json:"unsigned"`  // deliveries with none, and so with warrant 0
	Rejected      uint64 `json:"rejected"`
	SignedQueries uint64 `json:"signed_queries"`

	// Anchors counts those whose receipts verified; UnprovenAnchors those from a
	// service whose key the verifier has no reason to trust.
	Anchors         uint64    `json:"anchors"`
	UnprovenAnchors uint64    `json:"unproven_anchors"`
	AnchoredThrough uint64    `json:"anchored_through"`
	AnchoredAt      time.Time `json:"anchored_at,omitzero"`
	AnchoredBy      string    `json:"anchored_by,omitempty"` // the last statement's issuer

	Revocations []Revocation `json:"revocations"`
	Fault       *Fault       `json:"fault,omitempty"`
}

// A Revocation counts the deliveries that rest on a certificate since revoked.
type Revocation struct {
	SourceID  warrant.SourceID `json:"source_id"`
	Subject   string           `json:"subject"` // of the certificate revoked: the source, or a WCA above it
	Serial    warrant.Serial   `json:"serial"`
	RevokedAt time.Time        `json:"revoked_at"`

	Entries uint64 `json:"entries"`
	First   uint64 `json:"first"`
	Last    uint64 `json:"last"`
	// Proven counts the earliest of them, which were anchored before the revocation.
	// For the rest there is only the log's own word that they came earlier.
	Proven uint64 `json:"proven"`
}

// Unproven returns how many deliveries rest on a revoked certificate with no anchor before its revocation.
func (r *Report) Unproven() (n uint64) {
	for _, revocation := range r.Revocations {
		n += revocation.Entries - revocation.Proven
	}
	return n
}

// OK reports a log with no fault and no unproven delivery.
func (r *Report) OK() bool { return r.Fault == nil && r.Unproven() == 0 }
