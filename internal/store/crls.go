package store

import (
	"context"
	"errors"
	"time"
)

// A CRL describes a Domain WCA's revocation list.
type CRL struct {
	Number                 int64 // 0 if there is none yet
	Covers                 int64 // the number of the last revocation in it
	ThisUpdate, NextUpdate time.Time
}

// LastRevocationBy returns the number of an issuer's last revocation, or 0.
func (r Reader) LastRevocationBy(ctx context.Context, issuerKeyID string) (int64, error) {
	return one(ctx, r, value[int64], `SELECT coalesce(max(number), 0) FROM revocations WHERE issuer_key_id = $1`, issuerKeyID)
}

// CRL describes an issuer's stored list.
func (r Reader) CRL(ctx context.Context, issuerKeyID string) (CRL, error) {
	crl, err := one(ctx, r, func(c *CRL) []any {
		return []any{&c.Number, &c.Covers, unixTime(&c.ThisUpdate), unixTime(&c.NextUpdate)}
	},
		`SELECT number, covers, this_update, next_update FROM crls WHERE issuer_key_id = $1`, issuerKeyID)
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return crl, err
}

// CRLData returns an issuer's stored list, if it still has that number.
func (r Reader) CRLData(ctx context.Context, issuerKeyID string, number int64) ([]byte, error) {
	return one(ctx, r, value[[]byte], `SELECT der FROM crls WHERE issuer_key_id = $1 AND number = $2`, issuerKeyID, number)
}

// ReserveCRLNumber returns a number above all that the issuer was given before,
// and at least floor.
func (tx *Tx) ReserveCRLNumber(ctx context.Context, issuerKeyID string, floor int64) (int64, error) {
	return one(ctx, tx.Reader, value[int64], `INSERT INTO crls VALUES ($1, $2, 0, 0, 0, 0, NULL) ON CONFLICT (issuer_key_id)
		DO UPDATE SET reserved = CASE WHEN crls.reserved < $2 THEN $2 ELSE crls.reserved + 1 END RETURNING reserved`, issuerKeyID, floor)
}

// PutCRL stores a list, unless one with a higher number is there.
func (tx *Tx) PutCRL(ctx context.Context, issuerKeyID string, crl CRL, der []byte) error {
	return tx.exec(ctx, `UPDATE crls SET number = $2, covers = $3, this_update = $4, next_update = $5, der = $6
		WHERE issuer_key_id = $1 AND number < $2`, issuerKeyID, crl.Number, crl.Covers, seconds(crl.ThisUpdate), seconds(crl.NextUpdate), der)
}

// DiscardCRLs drops every stored list, and keeps the numbers reserved.
func (tx *Tx) DiscardCRLs(ctx context.Context) error {
	return tx.exec(ctx, `UPDATE crls SET number = 0, covers = 0, this_update = 0, next_update = 0, der = NULL`)
}
