package console

import (
	"slices"

	"github.com/warrant-ca/wcad/warrant"
)

// An explanation is a verifier's verdict, told check by check.
type explanation struct {
	Steps   []step
	Reason  warrant.Reason
	Warrant *warrant.Certificate // only if it is valid: the CA's pages repeat no forgery
}

type step struct {
	Title, Meaning string
	refusals       []warrant.Reason
	Outcome        outcome
	Failure        string
}

type outcome string

const (
	passed  outcome = "passed"
	failed  outcome = "failed"
	skipped outcome = "skipped"
)

// steps returns the checks in the order in which a warrant.Verifier makes them.
// It stops at the first that fails, so its reason tells the outcome of each.
func steps() []step {
	check := func(title, meaning string, refusals ...warrant.Reason) step {
		return step{Title: title, Meaning: meaning, refusals: refusals, Outcome: skipped}
	}
	return []step{
		check("Form", "It is a whole warrant, within the limits of size, with a key of a known kind and a nonce of 16 bytes or more.",
			warrant.Malformed, warrant.TooLarge, warrant.UnsupportedKey, warrant.ShortNonce),
		check("Source", "The response and the certificate name the same source.", warrant.SourceMismatch),
		check("Root", "The chain of certificates ends at a root of this CA.", warrant.UntrustedRoot),
		check("Chain", "Each certificate is signed by the one above it, and stays within its domains.",
			warrant.BadCertificateSignature, warrant.DomainOutOfScope),
		check("Validity", "Every certificate is valid now, and was at the response's timestamp.", warrant.NotYetValid, warrant.Expired),
		check("Signature", "The source's key signed exactly this query, response, timestamp, nonce and agent.", warrant.BadSignature),
		check("Revocation", "This CA knows the present status of each certificate of the chain, and none is revoked.", warrant.Revoked, warrant.StatusUnavailable),
	}
}

func explain(result warrant.Result) *explanation {
	e := &explanation{Steps: steps(), Reason: warrant.ReasonOf(result.Err), Warrant: result.Certificate}
	stopped := len(e.Steps)
	if result.Err != nil {
		// A reason that no step claims leaves every check unpassed.
		stopped = max(slices.IndexFunc(e.Steps, func(s step) bool { return slices.Contains(s.refusals, e.Reason) }), 0)
		e.Steps[stopped].Outcome, e.Steps[stopped].Failure = failed, result.Err.Error()
	}
	for i := range stopped {
		e.Steps[i].Outcome = passed
	}
	return e
}
