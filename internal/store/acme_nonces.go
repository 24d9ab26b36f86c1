package store

import (
	"context"
	"crypto/rand"
	"errors"
	"time"
)

// ACMENonceKey returns the secret with which every replica makes nonces. The first call makes it.
func (tx *Tx) ACMENonceKey(ctx context.Context) (string, error) {
	if err := tx.exec(ctx, `INSERT INTO acme_nonce_key VALUES (1, $1) ON CONFLICT DO NOTHING`, rand.Text()); err != nil {
		return "", err
	}
	return one(ctx, tx.Reader, value[string], `SELECT secret FROM acme_nonce_key`)
}

// SpendACMENonce remembers a nonce until a time, and forgets those whose time
// has passed. It reports whether the nonce was unspent, and how many its spender now has.
func (tx *Tx) SpendACMENonce(ctx context.Context, nonce, spender string, until time.Time) (unspent bool, spent int, _ error) {
	if err := tx.exec(ctx, `DELETE FROM acme_nonces WHERE expires_at < $1`, seconds(tx.now)); err != nil {
		return false, 0, err
	}
	_, err := one(ctx, tx.Reader, value[string], `INSERT INTO acme_nonces VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING nonce`,
		nonce, spender, seconds(until))
	if errors.Is(err, ErrNotFound) {
		return false, 0, nil
	} else if err == nil {
		spent, err = one(ctx, tx.Reader, value[int], `SELECT count(*) FROM acme_nonces WHERE spender = $1`, spender)
	}
	return err == nil, spent, err
}
