// Package ect reads, writes and links Execution Context Tokens: records of one
// task each, which name the tasks before them and so form a graph.
package ect

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Level says how much a token proves.
type Level int

// The levels.
const (
	L1 Level = 1 + iota // unsigned
	L2                  // signed
	L3                  // signed, and in a ledger
)

func (l Level) String() string { return fmt.Sprintf("L%d", int(l)) }

// MarshalText implements encoding.TextMarshaler.
func (l Level) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Level) UnmarshalText(text []byte) error {
	if *l = Level(1 + slices.Index([]string{"L1", "L2", "L3"}, strings.ToUpper(string(text)))); *l == 0 {
		return fmt.Errorf("%.20q is not a level; use L1, L2 or L3", text)
	}
	return nil
}

// The values of exec_act that belong to the protocols, and not to an agent's work.
const (
	Checkpoint      = "atd:checkpoint"
	Error           = "atd:error"
	RollbackRequest = "atd:rollback_request"
	TrustAssertion  = "apae:trust_assertion"
	TrustRevoke     = "apae:trust_revoke"
	ComplianceCheck = "apae:compliance_check"
	Quarantine      = "apae:quarantine"
	CrossDomain     = "apae:cross_domain_assertion"
	SpecChange      = "wcad:spec_change"
)

// IsProtocol reports whether action is one of the values above.
func IsProtocol(action string) bool {
	switch action {
	case Checkpoint, Error, RollbackRequest, TrustAssertion, TrustRevoke, ComplianceCheck, Quarantine, CrossDomain, SpecChange:
		return true
	}
	return false
}

// ProfileURN starts the registered name of each assurance profile.
const ProfileURN = "urn:ietf:params:apae:profile:"

// Claims are what a token says.
type Claims struct {
	Issuer   string   `json:"iss,omitempty"`
	Audience []string `json:"aud,omitempty"`
	IssuedAt int64    `json:"iat"`
	Expires  int64    `json:"exp,omitempty"`
	ID       string   `json:"jti"`
	Workflow string   `json:"wid,omitempty"`
	Action   string   `json:"exec_act"`
	Parents  []string `json:"par"`
	Input    string   `json:"inp_hash,omitempty"`
	Output   string   `json:"out_hash,omitempty"`
	Ext      Ext      `json:"ext,omitzero"`
}

// Ext holds the extension claims that wcad reads or writes.
type Ext struct {
	Subject      string   `json:"apae.subject,omitempty"`
	TrustScore   *float64 `json:"apae.trust_score,omitempty"`
	Interactions *int     `json:"apae.interactions,omitempty"`
	Confidence   string   `json:"apae.confidence,omitempty"`
	Hops         *int     `json:"apae.hops,omitempty"`

	Score           *float64 `json:"apae.score,omitempty"`
	Threshold       *float64 `json:"apae.threshold,omitempty"`
	QuarantineUntil string   `json:"apae.quarantine_until,omitempty"`
	Reason          string   `json:"apae.reason,omitempty"`
	ToState         string   `json:"apae.to_state,omitempty"`

	ComplianceStatus string      `json:"apae.compliance_status,omitempty"`
	Violations       []Violation `json:"apae.violations,omitzero"`
	SpecVersion      string      `json:"apae.spec_version,omitempty"`
	Window           string      `json:"apae.window,omitempty"`

	DataSource      string   `json:"apae.data_source,omitempty"`
	Classification  string   `json:"apae.data_classification,omitempty"`
	RetentionDays   int      `json:"apae.retention_days,omitempty"`
	Transformations []string `json:"apae.transformations,omitzero"`

	SourceDomain string `json:"apae.source_domain,omitempty"`
	DestDomain   string `json:"apae.dest_domain,omitempty"`
	Agreement    string `json:"apae.bilateral_agreement_ref,omitempty"`
	MinAssurance Level  `json:"apae.min_assurance,omitempty"`
	Profile      string `json:"apae.assurance_profile,omitempty"`

	ErrorType string `json:"atd.error_type,omitempty"`
	Status    string `json:"atd.status,omitempty"`

	// Only a layer writes these.
	Agent      string `json:"wcad.agent_id,omitempty"` // on whose behalf
	Refusal    string `json:"wcad.refusal,omitempty"`
	SpecHash   string `json:"wcad.spec_hash,omitempty"`
	Target     string `json:"wcad.target,omitempty"` // a call's target, if it is a forbidden one
	Unreported int    `json:"wcad.more_violations,omitempty"`
}

// A Violation is one breach of a behaviour specification.
type Violation struct {
	Rule        string `json:"rule"`
	Action      string `json:"action"`
	Token       string `json:"ect"`
	Description string `json:"description"`
}

// Time returns iat.
func (c *Claims) Time() time.Time { return time.Unix(c.IssuedAt, 0).UTC() }

// Hash returns the inp_hash or out_hash of data.
func Hash(data []byte) string {
	sum := sha256.Sum256(data)
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// NewID returns a random UUID (RFC 9562, version 4).
func NewID() string {
	var id [16]byte
	rand.Read(id[:])
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	h := hex.EncodeToString(id[:])
	return h[:8] + "-" + h[8:12] + "-" + h[12:16] + "-" + h[16:20] + "-" + h[20:]
}

// IsUUID reports whether id is a UUID in lower case, as Parse leaves one.
func IsUUID(id string) bool {
	for i, c := range []byte(id) {
		if dash := i == 8 || i == 13 || i == 18 || i == 23; dash != (c == '-') || !dash && strings.IndexByte("0123456789abcdef", c) < 0 {
			return false
		}
	}
	return len(id) == 36
}
