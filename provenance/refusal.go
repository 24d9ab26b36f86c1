package provenance

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// The reasons that the layer adds to those of package warrant.
const (
	Unauthenticated     warrant.Reason = "unauthenticated"
	WrongRole           warrant.Reason = "wrong_role"
	ReplayedNonce       warrant.Reason = "replayed_nonce"
	UnsignedQuery       warrant.Reason = "unsigned_query"
	BadQuerySignature   warrant.Reason = "bad_query_signature"
	StaleQuery          warrant.Reason = "stale_query"
	WriteRefused        warrant.Reason = "write_refused"
	AnchorOverdue       warrant.Reason = "anchor_overdue"
	UnknownSource       warrant.Reason = "unknown_source"
	RegistryUnavailable warrant.Reason = "registry_unavailable"
	SourceUnavailable   warrant.Reason = "source_unavailable"
	SourceRefused       warrant.Reason = "source_refused"
	StaleTimestamp      warrant.Reason = "stale_timestamp"
	NothingToReview     warrant.Reason = "nothing_to_review"
	Overloaded          warrant.Reason = "overloaded"
	LogUnavailable      warrant.Reason = "log_unavailable"
)

// A Refusal is all that a caller learns of a call that failed. It never holds
// anything that a source sent. It wraps its Reason.
type Refusal struct {
	Reason warrant.Reason
	Detail string
	Status int // in HTTP
	// RetryAt, unless it is zero, is when to ask again: the end of a quarantine, say.
	RetryAt time.Time
}

func (r *Refusal) Error() string { return string(r.Reason) + ": " + r.Detail }
func (r *Refusal) Unwrap() error { return r.Reason }

// A failure is a Refusal with its cause, which only the operator may see.
type failure struct {
	refusal Refusal
	cause   error
}

func (f *failure) Error() string { return f.refusal.Error() }

// refuse gives a reason its fixed words.
func refuse(reason warrant.Reason, cause error) error {
	status, detail := explain(reason)
	return &failure{Refusal{Reason: reason, Detail: detail, Status: status}, cause}
}

// badRequest is for faults in a caller's own message, which may be quoted back.
func badRequest(reason warrant.Reason, detail string) error {
	status := http.StatusBadRequest
	if reason == warrant.TooLarge {
		status = http.StatusRequestEntityTooLarge
	}
	return &failure{refusal: Refusal{Reason: reason, Detail: detail, Status: status}}
}

// failureOf gives any error fixed words, so that nothing can leak by mistake.
func failureOf(err error) *failure {
	f, ok := errors.AsType[*failure](err)
	if !ok {
		return failureOf(refuse(cmp.Or(warrant.ReasonOf(err), SourceUnavailable), err))
	}
	return f
}

// outward is the one way in which an error leaves the layer.
func outward(err error) error {
	if err == nil {
		return nil
	}
	refusal := failureOf(err).refusal
	return &refusal
}

func explain(reason warrant.Reason) (status int, detail string) {
	switch reason {
	case Unauthenticated:
		return http.StatusUnauthorized, "send the bearer token that `wcad gateway agent add` printed"
	case WrongRole:
		return http.StatusForbidden, "only agents make calls, and only reviewers release writes"
	case ReplayedNonce:
		return http.StatusConflict, "this nonce was used before; draw a new one for every call"
	case UnsignedQuery:
		return http.StatusForbidden, "this route is WAL-3, so the query needs the agent's timestamp and signature"
	case BadQuerySignature:
		return http.StatusForbidden, "the agent's registered key did not sign this query"
	case StaleQuery:
		return http.StatusForbidden, "the query's timestamp is too far from the layer's clock"
	case WriteRefused:
		return http.StatusForbidden, "this route is read-only, and the query is not declared to be a read"
	case AnchorOverdue:
		return http.StatusServiceUnavailable, "the log has not been anchored for too long"
	case UnknownSource:
		return http.StatusNotFound, "the layer has no route to this source, or the registry does not know it"
	case RegistryUnavailable:
		return http.StatusServiceUnavailable, "the CA's registry does not answer"
	case SourceUnavailable:
		return http.StatusBadGateway, "the source gave no answer; a write may or may not have happened"
	case SourceRefused:
		return http.StatusBadGateway, "the source refused to answer this query"
	case StaleTimestamp:
		return http.StatusBadGateway, "the answer's timestamp is too far from the layer's clock"
	case NothingToReview:
		return http.StatusConflict, "that entry is not the agent's latest unreviewed write to the source, or a write is still under way; list the writes again"
	case Overloaded:
		return http.StatusServiceUnavailable, "the layer, or this agent, has too many calls in progress; try again shortly"
	case LogUnavailable:
		return http.StatusServiceUnavailable, "the layer cannot write its log, so it delivers nothing"
	case warrant.StatusUnavailable:
		return http.StatusServiceUnavailable, "the CA gave no fresh word on whether the source is revoked"
	case warrant.Revoked:
		return http.StatusForbidden, "the source's certificate, or its issuer's, is revoked"
	case warrant.BadSignature:
		return http.StatusBadGateway, "the source's certified key did not sign this answer to this query"
	case warrant.Malformed:
		return http.StatusBadGateway, "the source's answer is not {response, timestamp, signature}"
	case warrant.TooLarge:
		return http.StatusBadGateway, "the source's answer is past the layer's limit"
	}
	return http.StatusBadGateway, "the source's certificates do not verify"
}
