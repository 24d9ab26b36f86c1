// Package ceremony runs the key ceremonies of an offline root, and is the only
// code that uses a root's key.
//
// A secret, split among custodians, gives the PINs of the root's token. On the
// ceremony host, [Archive.Plan] writes a plan. Each custodian reads it with
// [ReadPlan] and answers with [Plan.Approve]. [Archive.Run] takes the
// approvals, and with enough of them does what the plan says. If that deals new
// shares, it first waits for each new custodian's [Plan.Confirm]. The result is
// a [Transcript], which anyone checks offline with [Verify] or [Audit].
//
// [Trial] does all of this in one call, with throw-away custodians.
//
// Every file names its format and version, and later releases will read it.
package ceremony

import (
	"errors"
	"fmt"
)

// A Kind is what a ceremony does. Every kind also renews the CRL, and the OCSP
// delegate if there is one, of each root that signs.
type Kind string

// The kinds of ceremony.
const (
	Root     Kind = "root"     // make a root, its token and its quorum
	Domain   Kind = "domain"   // certify or renew a Domain WCA
	Revoke   Kind = "revoke"   // revoke every certificate of a Domain WCA's key
	CRL      Kind = "crl"      // nothing more
	Reshare  Kind = "reshare"  // give the root a new secret, PINs and quorum
	Restore  Kind = "restore"  // put the root's key on a blank token, from its backup
	Rollover Kind = "rollover" // make a new root, which the old one certifies
)

// ErrRefused matches errors that are a verdict on the input, as opposed to a
// fault of the machine or the token.
var ErrRefused = errors.New("refused")

type refusal struct{ error }

func (r refusal) Unwrap() []error { return []error{r.error, ErrRefused} }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

// refused marks err, unless it is nil.
func refused(err error) error {
	if err == nil {
		return nil
	}
	return refusal{err}
}
