package ca

import (
	"context"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
)

// pageSize is the length of a page of any list.
const pageSize = 200

// Approve records an audit. With the last one needed, it issues the certificate.
func (c *CA) Approve(ctx context.Context, by registry.Operator, id, evidence string) (registry.Enrolment, error) {
	if err := invalid(checkNote("evidence", evidence)); err != nil {
		return registry.Enrolment{}, err
	}
	var e registry.Enrolment
	err := c.update(ctx, func(ctx context.Context, tx *store.Tx) (err error) {
		if e, err = c.openEnrolment(ctx, tx, id); err != nil {
			return err
		}
		if _, err := c.admit(ctx, tx, e); err != nil {
			return err
		}
		if !slices.ContainsFunc(e.Audits, func(a registry.Audit) bool { return a.Auditor == by.Name && !a.Void }) {
			if err := tx.AddAudit(ctx, e.ID, by.Serial, evidence); err != nil {
				return err
			}
			if err := tx.Record(ctx, actor(by), "enrolment.approve", e.ID, evidence); err != nil {
				return err
			}
			e.Approvals++
		} else if e.Approvals < e.Required {
			return refuse(Conflict, "%s has approved this enrolment already; it needs %d different auditors", by.Name, e.Required)
		}
		if e.Approvals >= e.Required {
			e.State = registry.Approved
		}
		return tx.UpdateEnrolment(ctx, e)
	})
	if err == nil && e.State == registry.Approved {
		err = c.issue(ctx, e.ID)
	}
	if err != nil {
		return registry.Enrolment{}, err
	}
	return c.Enrolment(ctx, e.ID)
}

// Reject closes an enrolment. The applicant is shown the reason.
func (c *CA) Reject(ctx context.Context, by registry.Operator, id, reason string) (registry.Enrolment, error) {
	if err := invalid(checkNote("reason", reason)); err != nil {
		return registry.Enrolment{}, err
	}
	err := c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		e, err := c.openEnrolment(ctx, tx, id)
		if err != nil {
			return err
		}
		return reject(ctx, tx, actor(by), e, reason)
	})
	if err != nil {
		return registry.Enrolment{}, err
	}
	return c.Enrolment(ctx, id)
}

func reject(ctx context.Context, tx *store.Tx, actor string, e registry.Enrolment, reason string) error {
	e.State, e.Rejection = registry.Rejected, reason
	if err := tx.UpdateEnrolment(ctx, e); err != nil {
		return err
	}
	return tx.Record(ctx, actor, "enrolment.reject", e.ID, reason)
}

func isOpen(e registry.Enrolment) bool {
	return e.State == registry.Pending || e.State == registry.Approved
}

func (c *CA) openEnrolment(ctx context.Context, tx *store.Tx, id string) (registry.Enrolment, error) {
	e, err := c.readEnrolment(ctx, tx.Reader, id)
	if err == nil && !isOpen(e) {
		err = refuse(Conflict, "enrolment %s is already %s", e.ID, e.State)
	}
	return e, err
}

// Enrolment returns an enrolment with its audits, which are for operators only.
func (c *CA) Enrolment(ctx context.Context, id string) (registry.Enrolment, error) {
	return c.readEnrolment(ctx, c.store.Reader, id)
}

func (c *CA) readEnrolment(ctx context.Context, r store.Reader, id string) (registry.Enrolment, error) {
	if id = strings.ToLower(strings.TrimSpace(id)); checkLine("id", id, 64) != nil {
		return registry.Enrolment{}, refuse(NotFound, "there is no enrolment %.64q", id)
	}
	e, err := r.Enrolment(ctx, id)
	if err != nil {
		return e, orMissing(err, "enrolment %q", id)
	}
	return e, c.addHistory(ctx, r, &e)
}

// addHistory adds what an auditor needs to know: the audits so far, and whether the source was ever revoked.
func (c *CA) addHistory(ctx context.Context, r store.Reader, e *registry.Enrolment) error {
	certificates, err := r.CertificatesOf(ctx, string(e.SourceID))
	if err != nil {
		return err
	}
	for _, certificate := range certificates {
		if isOpen(*e) && certificate.RevokedAt.After(e.RevokedAt) {
			e.RevokedFor, e.RevokedAt = certificate.Reason, certificate.RevokedAt
		}
	}
	e.Audits, err = r.Audits(ctx, e.ID)
	auditors := make(map[string]bool)
	for _, audit := range e.Audits {
		if !audit.Void {
			auditors[audit.Auditor] = true
		}
	}
	e.Approvals, e.Required = len(auditors), c.config.Approvals
	return err
}

// Enrolments returns a page of the enrolments in a state, oldest first. after
// is empty, or the id of the last on the page before. The last page is empty.
func (c *CA) Enrolments(ctx context.Context, state registry.State, after string) (page []registry.Enrolment, err error) {
	if !slices.Contains([]registry.State{registry.Pending, registry.Approved, registry.Issued, registry.Rejected}, state) {
		return nil, refuse(Invalid, "%.64q is not a state: give pending, approved, issued or rejected", state)
	}
	var last registry.Enrolment
	if after != "" {
		if last, err = c.Enrolment(ctx, after); err != nil {
			return nil, err
		}
	}
	page, err = c.store.Enrolments(ctx, state, last, pageSize)
	for i := 0; err == nil && i < len(page); i++ {
		err = c.addHistory(ctx, c.store.Reader, &page[i])
	}
	return page, err
}

// Events returns a page of the audit trail after a sequence number. The last page is empty.
func (c *CA) Events(ctx context.Context, after int64) ([]registry.Event, error) {
	return c.store.Events(ctx, after, pageSize)
}

// EventsBefore is Events backwards: a page before a sequence number, newest first.
func (c *CA) EventsBefore(ctx context.Context, before int64) ([]registry.Event, error) {
	return c.store.EventsBefore(ctx, before, pageSize)
}

// daemon is the actor of what the CA does by itself. No operator can have this name.
const daemon = "(wcad)"

// actor names an operator, and the certificate that they used, in the audit trail.
func actor(o registry.Operator) string { return o.Name + " " + o.Serial.String() }
