package console

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A revocation is what an operator is asked to confirm.
type revocation struct {
	Target       string // a serial or a source's URN, so that it cannot be read as the other
	Whole        bool   // the target is the source
	Reason       warrant.Trigger
	Source       registry.Source
	Certificates []registry.Certificate // those of the target that still count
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
	if r.Certificates, err = c.ca.Revoke(v.r.Context(), v.Operator, r.Target, r.Reason); err != nil {
		return v.again(err, confirm)
	}
	return show(v, "revoked", r)
}

func (c *Console) revocation(v *visit) (r revocation, err error) {
	if r.Reason, err = warrant.ParseTrigger(v.Typed("reason")); err != nil {
		return r, refusal(http.StatusBadRequest, "%v", err)
	}
	one, err := c.named(v.r.Context(), strings.TrimSpace(v.Typed("target")))
	if err != nil {
		return r, err
	}
	if r.Source, err = c.ca.Source(v.r.Context(), warrant.SourceID(one.Subject)); err != nil {
		return r, err
	}
	r.Target, r.Whole = one.Serial.String(), one.Serial == warrant.Serial{}
	switch {
	case r.Whole:
		r.Target = one.Subject
		r.Certificates = slices.DeleteFunc(r.Source.Certificates, func(c registry.Certificate) bool {
			return c.Status == registry.Expired && r.Reason != warrant.KeyCompromise
		})
	case r.Reason == warrant.KeyCompromise:
		r.Certificates = slices.DeleteFunc(r.Source.Certificates, func(c registry.Certificate) bool { return c.KeyID != one.KeyID })
	default:
		r.Certificates = []registry.Certificate{one}
	}
	return r, nil
}

// named reads a target as ca.CA.Revoke does. For a source it sets only Subject.
func (c *Console) named(ctx context.Context, target string) (registry.Certificate, error) {
	if serial, err := warrant.ParseSerial(target); err == nil {
		certificate, err := c.ca.Certificate(ctx, serial)
		if err == nil && certificate.WCA != nil {
			err = refusal(http.StatusConflict, "that is a WCA's certificate; an admin revokes it with wcad issuer revoke")
		}
		if !isRefusal(err, ca.NotFound) {
			return certificate, err
		}
	}
	id, err := warrant.ParseSourceID(target)
	if err != nil {
		return registry.Certificate{}, refusal(http.StatusBadRequest, "%.100q is neither a source nor a known serial", target)
	}
	return registry.Certificate{Subject: string(id)}, nil
}
