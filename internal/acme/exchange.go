package acme

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"

	step "github.com/smallstep/certificates/acme"
	"github.com/smallstep/certificates/errs"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
)

// An exchange is one request, and smallstep's database for as long as it lasts.
// smallstep makes one change in several calls; remembering what it has looked
// up lets each change be one transaction.
type exchange struct {
	*Server
	request *http.Request
	body    string

	nonce   nonce             // checked, but perhaps not yet spent
	account store.ACMEAccount // open, and its key signed the request
	granted store.ACMEAccount // what a new account's binding names
	order   store.ACMEOrder
	host    string               // whose challenge may be checked now
	subject registry.Certificate // of a revocation
	verdict *step.Error          // the last error that was ours, not smallstep's
}

// isID keeps from the database what a client made up, such as bytes that PostgreSQL refuses.
var isID = regexp.MustCompile(`^[0-9A-Za-z]{1,64}$`).MatchString

// refuse returns an error whose text the client is shown.
func (x *exchange) refuse(kind step.ProblemType, format string, args ...any) *step.Error {
	x.verdict = step.NewError(kind, format, args...)
	x.verdict.Detail = fmt.Sprintf(format, args...)
	if kind == step.ErrorRateLimitedType {
		x.verdict.Status = http.StatusTooManyRequests
	}
	return x.verdict
}

// fail turns the CA's refusal into a problem of the given kind. The cause of
// any other error goes to the log alone.
func (x *exchange) fail(kind step.ProblemType, err error) *step.Error {
	if problem, ok := errors.AsType[*step.Error](err); ok {
		return problem
	}
	refusal, ok := errors.AsType[*ca.Refusal](err)
	switch {
	case !ok:
		x.config.Complain(x.request, err)
		problem := x.refuse(step.ErrorServerInternalType, "the CA cannot do this now, and its log says why; it is safe to try again")
		problem.Status = http.StatusServiceUnavailable
		return problem
	case refusal.Code == ca.QueueFull:
		kind = step.ErrorRateLimitedType
	case refusal.Code == ca.Conflict || refusal.Code == ca.NoIssuer:
		kind = step.ErrorUnauthorizedType
	}
	return x.refuse(kind, "%s", refusal.Detail)
}

// check is fail for an error that may be nil.
func (x *exchange) check(kind step.ProblemType, err error) error {
	if err == nil {
		return nil
	}
	return x.fail(kind, err)
}

func (x *exchange) missing(what string) error {
	problem := x.refuse(step.ErrorMalformedType, "there is no such %s", what)
	problem.Status = http.StatusNotFound
	return problem
}

// explain mends one of smallstep's own errors just before it is sent. smallstep
// keeps the reason to itself, and calls several of a client's mistakes internal
// errors, which clients retry. It does no I/O of its own, so none of them is.
func (x *exchange) explain(_ http.ResponseWriter, _ *http.Request, err error) {
	problem, ok := errors.AsType[*step.Error](err)
	if !ok || problem == x.verdict {
		return
	}
	reason := problem.Error()
	if problem.Status == http.StatusInternalServerError {
		kind := step.ErrorMalformedType
		if signing, ok := errors.AsType[*errs.Error](problem.Err); ok {
			kind, reason = step.ErrorBadCSRType, signing.Error()
		} else if x.granted.ID != "" {
			kind, reason = step.ErrorUnauthorizedType, "the HMAC key is not the one for this key id"
		}
		*problem = *step.NewError(kind, "%s", reason)
	}
	problem.Detail = fmt.Sprintf("%s: %.300s", problem.Detail, reason)
}
