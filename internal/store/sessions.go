package store

import (
	"context"
	"time"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A SessionKey names a secret that stands for an operator: what it is for, and its hash.
type SessionKey struct{ Kind, Hash string }

// AddSession adds a session. It deletes those that have expired, and keeps only
// so many others of the kind for the operator: the latest.
func (tx *Tx) AddSession(ctx context.Context, key SessionKey, operator warrant.Serial, expires time.Time, others int) error {
	err := tx.exec(ctx, `DELETE FROM sessions WHERE expires_at <= $1 OR operator = $2 AND kind = $3 AND hash NOT IN (
		SELECT hash FROM sessions WHERE operator = $2 AND kind = $3 ORDER BY expires_at DESC LIMIT $4)`,
		seconds(tx.now), operator.String(), key.Kind, others)
	if err != nil {
		return err
	}
	return tx.exec(ctx, `INSERT INTO sessions VALUES ($1, $2, $3, $4)`, key.Hash, key.Kind, operator.String(), seconds(expires))
}

// SessionOperator finds whose a session is, unless it has expired.
func (r Reader) SessionOperator(ctx context.Context, key SessionKey, now time.Time) (registry.Operator, error) {
	return one(ctx, r, operatorColumns, selectOperators+`WHERE serial = (
		SELECT operator FROM sessions WHERE hash = $1 AND kind = $2 AND expires_at > $3)`, key.Hash, key.Kind, seconds(now))
}

// EndSession deletes a session, if it is there.
func (tx *Tx) EndSession(ctx context.Context, key SessionKey) error {
	return tx.exec(ctx, `DELETE FROM sessions WHERE hash = $1 AND kind = $2`, key.Hash, key.Kind)
}

// EndSessions deletes all sessions.
func (tx *Tx) EndSessions(ctx context.Context) error { return tx.exec(ctx, `DELETE FROM sessions`) }
