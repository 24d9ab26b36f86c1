package apae

import (
	"fmt"
	"net/http"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// The reasons that assurance adds.
const (
	BadToken           warrant.Reason = "bad_token"
	BadTokenSignature  warrant.Reason = "bad_token_signature"
	StaleToken         warrant.Reason = "stale_token"
	DuplicateToken     warrant.Reason = "duplicate_token"
	BadParent          warrant.Reason = "bad_parent"
	AssuranceTooLow    warrant.Reason = "assurance_too_low"
	StaleCompliance    warrant.Reason = "stale_compliance_check"
	ProvenanceRequired warrant.Reason = "provenance_required"
	UnknownWorkflow    warrant.Reason = "unknown_workflow"
	ProfileDowngrade   warrant.Reason = "profile_downgrade"
	LowTrust           warrant.Reason = "low_trust"
	DelegationRevoked  warrant.Reason = "delegation_revoked"
	Quarantined        warrant.Reason = "quarantined"
	BehaviourViolation warrant.Reason = "behaviour_violation"
	NoSpecification    warrant.Reason = "no_specification"
	CheckpointRequired warrant.Reason = "checkpoint_required"
	ApprovalPending    warrant.Reason = "approval_pending"
	ApprovalDenied     warrant.Reason = "approval_denied"
	ApprovalTimedOut   warrant.Reason = "approval_timed_out"
	NoAgreement        warrant.Reason = "no_agreement"
	AnchorUnavailable  warrant.Reason = "trust_anchor_unavailable"
	SigningUnavailable warrant.Reason = "signing_unavailable"
	NotFound           warrant.Reason = "not_found"
	WrongRole          warrant.Reason = "wrong_role"
	Overloaded         warrant.Reason = "overloaded"
)

// A Refusal may be shown to the caller, all but its Cause.
type Refusal struct {
	Reason  warrant.Reason
	Detail  string
	RetryAt time.Time
	Cause   error
}

func (r *Refusal) Error() string { return string(r.Reason) + ": " + r.Detail }
func (r *Refusal) Unwrap() error { return r.Reason }

func refuse(reason warrant.Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, Detail: fmt.Sprintf(format, args...)}
}

func (r *Refusal) until(t time.Time) *Refusal { r.RetryAt = t; return r }
func (r *Refusal) because(err error) *Refusal { r.Cause = err; return r }

// Status returns the refusal's status in HTTP.
func (r *Refusal) Status() int {
	switch r.Reason {
	case BadToken, BadParent, warrant.Malformed:
		return http.StatusBadRequest
	case NotFound:
		return http.StatusNotFound
	case DuplicateToken, ProfileDowngrade:
		return http.StatusConflict
	case ApprovalPending:
		return http.StatusLocked
	case CheckpointRequired:
		return http.StatusPreconditionRequired
	case Quarantined, AnchorUnavailable, SigningUnavailable, Overloaded:
		return http.StatusServiceUnavailable
	}
	return http.StatusForbidden
}
