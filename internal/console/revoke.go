package console

import (
	"net/http"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A revocation is what an operator is asked to confirm.
type revocation struct {
	Target       string // a serial or a source's URN, so that it cannot be read as the other
	Whole        bool   // the target is the source
	Reason       warrant.Trigger
	Source       registry.Source
	Certificates []registry.Certificate
}

// TLS reports whether the target is a TLS certificate. No key has both kinds.
func (r revocation) TLS() bool {
	return len(r.Certificates) > 0 && r.Certificates[0].TLSOf != warrant.Serial{}
}

func (c *Console) revokeForm(v *visit) error {
	blank := func(v *visit) error {
		return show(v, "revoke", []warrant.Trigger{warrant.KeyCompromise, warrant.StandingChange, warrant.Misrepresentation, warrant.OperatorDecision})
	}
	if v.Typed("target") == "" || v.Typed("reason") == "" {
		return blank(v)
	}
	r, err := c.revocation(v)
	if err != nil {
		return v.again(err, blank)
	}
	return show(v, "confirm", r)
}

func (c *Console) revoke(v *visit) error {
	r, err := c.revocation(v)
	if err != nil {
		return err
	}
	confirm := func(v *visit) error { return show(v, "confirm", r) }
	if typed, _ := warrant.ParseSourceID(strings.TrimSpace(v.Typed("confirmation"))); typed != r.Source.ID {
		return v.again(refusal(http.StatusBadRequest, "that is not the source's name, so nothing was revoked"), confirm)
	}
	if v.Typed("shown") != r.Digest() {
		return v.again(refusal(http.StatusConflict, "the certificates have changed since you saw them, so nothing was revoked; look again"), confirm)
	}
	if r.Certificates, err = c.ca.Revoke(v.r.Context(), v.Operator, r.Target, r.Reason); err != nil {
		return v.again(err, confirm)
	}
	return show(v, "revoked", r)
}

func (c *Console) revocation(v *visit) (r revocation, err error) {
	if r.Reason, err = warrant.ParseTrigger(v.Typed("reason")); err != nil {
		return r, refusal(http.StatusBadRequest, "%v", err)
	}
	target := strings.TrimSpace(v.Typed("target"))
	if r.Certificates, err = c.ca.Revocable(v.r.Context(), target, r.Reason); err != nil {
		return r, err
	}
	serial, _ := warrant.ParseSerial(target)
	r.Target, r.Whole = r.Certificates[0].Subject, true
	if slices.ContainsFunc(r.Certificates, func(c registry.Certificate) bool { return c.Serial == serial }) {
		r.Target, r.Whole = serial.String(), false
	}
	r.Source, err = c.ca.Source(v.r.Context(), warrant.SourceID(r.Certificates[0].Subject))
	return r, err
}

// Digest stands for the list of certificates in the form that confirms it.
func (r revocation) Digest() string {
	var serials []byte
	for _, c := range r.Certificates {
		serials = append(serials, c.Serial[:]...)
	}
	return warrant.Hash(serials).String()
}
