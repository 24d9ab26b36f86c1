package store

import (
	"context"

	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/warrant"
)

// addAgent keeps agents out of the table of certificates, so that OCSP and the registry never know them.
func (tx *Tx) addAgent(ctx context.Context, leaf *translog.Agent, index int64) error {
	if err := tx.exec(ctx, `DELETE FROM intents WHERE serial = $1`, leaf.Serial.String()); err != nil {
		return err
	}
	return tx.exec(ctx, `INSERT INTO agent_certificates VALUES ($1, $2, $3)`, leaf.Serial.String(), leaf.TokenHash, index)
}

// TokenSpent reports whether an OIDC token has been exchanged for a certificate.
func (r Reader) TokenSpent(ctx context.Context, hash string) (bool, error) {
	n, err := one(ctx, r, value[int64], `SELECT COUNT(*) FROM agent_certificates WHERE token_hash = $1`, hash)
	return n > 0, err
}

// Agent returns the log's record of an agent's certificate.
func (r Reader) Agent(ctx context.Context, serial warrant.Serial) (*translog.Agent, error) {
	index, err := one(ctx, r, value[int64], `SELECT log_index FROM agent_certificates WHERE serial = $1`, serial.String())
	if err != nil {
		return nil, err
	}
	leaf, err := r.Leaf(ctx, index)
	return leaf.Agent, err
}
