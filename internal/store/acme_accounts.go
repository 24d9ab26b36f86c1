package store

import (
	"context"
	"strings"
	"time"
)

// An ACMEState is how far an ACMEAccount has come.
type ACMEState string

// The states of an account.
const (
	ACMEGranted ACMEState = "granted" // its credentials wait for a client
	ACMEOpen    ACMEState = "open"
	ACMEClosed  ACMEState = "closed"
)

// acmeGrace is how long a closed account is remembered, and an open one kept
// after its source's last certificate has expired.
const acmeGrace = 24 * time.Hour

// An ACMEAccount acts for one key of a source.
type ACMEAccount struct {
	ID, SourceKeyID string
	State           ACMEState
	ExpiresAt       time.Time // unless it is open
	Secret          string    // the external-account key, while it is granted
	Thumbprint, JWK string    // the client's key, from when it was opened
	Contact         []string  // none has a space
}

const selectACMEAccounts = `SELECT id, source_key_id, state, expires_at, secret, thumbprint, jwk, contact FROM acme_accounts `

func acmeAccountColumns(a *ACMEAccount) []any {
	return []any{&a.ID, &a.SourceKeyID, &a.State, unixTime(&a.ExpiresAt), &a.Secret, &a.Thumbprint, &a.JWK, words(&a.Contact)}
}

// ACMEAccount finds an account by id.
func (r Reader) ACMEAccount(ctx context.Context, id string) (ACMEAccount, error) {
	return one(ctx, r, acmeAccountColumns, selectACMEAccounts+`WHERE id = $1`, id)
}

// ACMEAccountOfKey finds an account by the thumbprint of its client's key.
func (r Reader) ACMEAccountOfKey(ctx context.Context, thumbprint string) (ACMEAccount, error) {
	return one(ctx, r, acmeAccountColumns, selectACMEAccounts+`WHERE thumbprint = $1 AND thumbprint <> ''`, thumbprint)
}

// ACMEAccountsOf returns the accounts of a source's key.
func (r Reader) ACMEAccountsOf(ctx context.Context, sourceKeyID string) ([]ACMEAccount, error) {
	return all(ctx, r, acmeAccountColumns, selectACMEAccounts+`WHERE source_key_id = $1 ORDER BY id`, sourceKeyID)
}

// PutACMEAccount adds an account, or replaces the one with its id.
func (tx *Tx) PutACMEAccount(ctx context.Context, a ACMEAccount) error {
	return tx.exec(ctx, `INSERT INTO acme_accounts VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (id)
		DO UPDATE SET state = $3, expires_at = $4, secret = $5, thumbprint = $6, jwk = $7, contact = $8`,
		a.ID, a.SourceKeyID, string(a.State), seconds(a.ExpiresAt), a.Secret, a.Thumbprint, a.JWK, strings.Join(a.Contact, " "))
}

const closeACMEAccounts = `UPDATE acme_accounts SET state = 'closed', secret = '', expires_at = $1 WHERE state <> 'closed' `

// CloseACMEAccount closes an account for good.
func (tx *Tx) CloseACMEAccount(ctx context.Context, id string) error {
	return tx.exec(ctx, closeACMEAccounts+`AND id = $2`, seconds(tx.now.Add(acmeGrace)), id)
}

// CloseACMEAccountsOf closes the accounts of a source's key.
func (tx *Tx) CloseACMEAccountsOf(ctx context.Context, sourceKeyID string) error {
	return tx.exec(ctx, closeACMEAccounts+`AND source_key_id = $2`, seconds(tx.now.Add(acmeGrace)), sourceKeyID)
}

// CloseAllACMEAccounts closes every account.
func (tx *Tx) CloseAllACMEAccounts(ctx context.Context) error {
	return tx.exec(ctx, closeACMEAccounts, seconds(tx.now.Add(acmeGrace)))
}

// PruneACMEAccounts drops, with their orders, the accounts that can no longer be used.
func (tx *Tx) PruneACMEAccounts(ctx context.Context) error {
	return tx.exec(ctx, `DELETE FROM acme_accounts WHERE state <> 'open' AND expires_at < $1 OR state = 'open'
		AND NOT EXISTS (SELECT 1 FROM certificates WHERE key_id = source_key_id AND valid_until >= $2)`,
		seconds(tx.now), seconds(tx.now.Add(-acmeGrace)))
}
