package store

import (
	"context"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// The queries here leave a registry.Enrolment's audits and their counts out.
const selectEnrolments = `SELECT id, state, kind, source_id, domain, organization, basis, public_key, endorsed_by,
	submitted_at, serial, rejection, hosts FROM enrolments `

func enrolmentColumns(e *registry.Enrolment) []any {
	return []any{&e.ID, &e.State, &e.Kind, &e.SourceID, &e.Domain, &e.Organization, &e.Basis, text(&e.PublicKey), &e.EndorsedBy,
		unixTime(&e.SubmittedAt), text(&e.Serial), &e.Rejection, words(&e.Hosts)}
}

// Enrolment finds an enrolment by id.
func (r Reader) Enrolment(ctx context.Context, id string) (registry.Enrolment, error) {
	return one(ctx, r, enrolmentColumns, selectEnrolments+`WHERE id = $1`, id)
}

// Enrolments returns up to limit enrolments in a state, oldest first, that come
// after the given one; the zero Enrolment is before all.
func (r Reader) Enrolments(ctx context.Context, state registry.State, after registry.Enrolment, limit int) ([]registry.Enrolment, error) {
	return all(ctx, r, enrolmentColumns, selectEnrolments+`WHERE state = $1 AND (submitted_at, id) > ($2, $3)
		ORDER BY submitted_at, id LIMIT $4`, string(state), seconds(after.SubmittedAt), after.ID, limit)
}

// EnrolmentsOf returns all of a source's enrolments.
func (r Reader) EnrolmentsOf(ctx context.Context, source warrant.SourceID) ([]registry.Enrolment, error) {
	return all(ctx, r, enrolmentColumns, selectEnrolments+`WHERE source_id = $1`, string(source))
}

// CountPending returns how many enrolments wait for an audit.
func (r Reader) CountPending(ctx context.Context) (int, error) {
	return one(ctx, r, value[int], `SELECT count(*) FROM enrolments WHERE state = 'pending'`)
}

// AddEnrolment adds an enrolment, with the request that proved possession of its key.
func (tx *Tx) AddEnrolment(ctx context.Context, e registry.Enrolment, csr []byte) error {
	key, err := e.PublicKey.MarshalText()
	if err != nil {
		return err
	}
	return tx.exec(ctx, `INSERT INTO enrolments VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, '', '', $11, $12)`,
		e.ID, string(e.State), string(e.Kind), string(e.SourceID), string(e.Domain), e.Organization, e.Basis, string(key),
		e.EndorsedBy, seconds(e.SubmittedAt), csr, strings.Join(e.Hosts, " "))
}

// UpdateEnrolment stores an enrolment's state, serial and rejection.
func (tx *Tx) UpdateEnrolment(ctx context.Context, e registry.Enrolment) error {
	return tx.exec(ctx, `UPDATE enrolments SET state = $2, serial = $3, rejection = $4 WHERE id = $1`, e.ID, string(e.State), optionalSerial(e.Serial), e.Rejection)
}

// Audits returns an enrolment's audits, oldest first.
func (r Reader) Audits(ctx context.Context, enrolmentID string) ([]registry.Audit, error) {
	return all(ctx, r, func(a *registry.Audit) []any { return []any{&a.Auditor, unixTime(&a.Time), &a.Evidence, &a.Void} },
		`SELECT name, audited_at, evidence, revoked_at <> 0 FROM audits JOIN operators ON operator = serial
		WHERE enrolment_id = $1 ORDER BY audited_at, name`, enrolmentID)
}

// AddAudit records an operator's approval.
func (tx *Tx) AddAudit(ctx context.Context, enrolmentID string, operator warrant.Serial, evidence string) error {
	return tx.exec(ctx, `INSERT INTO audits VALUES ($1, $2, $3, $4)`, enrolmentID, operator.String(), seconds(tx.now), evidence)
}

// StaleEnrolments returns the pending enrolments submitted before a time.
func (r Reader) StaleEnrolments(ctx context.Context, before time.Time) ([]registry.Enrolment, error) {
	return all(ctx, r, enrolmentColumns, selectEnrolments+`WHERE state = 'pending' AND submitted_at < $1`, seconds(before))
}
