package store

import (
	"context"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// An ACMEOrder asks for one TLS certificate.
type ACMEOrder struct {
	ID, AccountID       string
	ExpiresAt           time.Time
	NotBefore, NotAfter time.Time      // of the certificate
	Serial              warrant.Serial // once that is issued
	Authorizations      []ACMEAuthorization
}

// Issued reports whether the order has its certificate.
func (o ACMEOrder) Issued() bool { return o.Serial != warrant.Serial{} }

// An ACMEAuthorization is the one try that an order has to prove control of a host.
type ACMEAuthorization struct {
	Host, Token      string
	Challenge        string // the type that was tried, if one was
	TriedAt          time.Time
	ErrorType, Error string // if it failed
}

// Proven reports whether a challenge succeeded.
func (a ACMEAuthorization) Proven() bool { return a.Challenge != "" && a.ErrorType == "" }

// ACMEOrder finds one of an account's orders, with its authorizations in order of host.
func (r Reader) ACMEOrder(ctx context.Context, accountID, id string) (ACMEOrder, error) {
	o, err := one(ctx, r, func(o *ACMEOrder) []any {
		return []any{&o.ID, &o.AccountID, unixTime(&o.ExpiresAt), unixTime(&o.NotBefore), unixTime(&o.NotAfter), text(&o.Serial)}
	}, `SELECT id, account_id, expires_at, not_before, not_after, serial FROM acme_orders WHERE account_id = $1 AND id = $2`, accountID, id)
	if err != nil {
		return o, err
	}
	o.Authorizations, err = all(ctx, r, func(a *ACMEAuthorization) []any {
		return []any{&a.Host, &a.Token, &a.Challenge, unixTime(&a.TriedAt), &a.ErrorType, &a.Error}
	}, `SELECT host, token, challenge, tried_at, error_type, error FROM acme_authorizations WHERE order_id = $1 ORDER BY host`, id)
	return o, err
}

// ACMEOrdersOf returns the ids of an account's orders that have not expired at a time.
func (r Reader) ACMEOrdersOf(ctx context.Context, accountID string, at time.Time) ([]string, error) {
	return all(ctx, r, value[string], `SELECT id FROM acme_orders WHERE account_id = $1 AND expires_at >= $2 ORDER BY expires_at, id`, accountID, seconds(at))
}

// AddACMEOrder adds an order with its untried authorizations, and drops the orders that have expired.
func (tx *Tx) AddACMEOrder(ctx context.Context, o ACMEOrder) error {
	err := tx.exec(ctx, `DELETE FROM acme_orders WHERE expires_at < $1`, seconds(tx.now))
	if err == nil {
		err = tx.exec(ctx, `INSERT INTO acme_orders VALUES ($1, $2, $3, $4, $5, '')`,
			o.ID, o.AccountID, seconds(o.ExpiresAt), seconds(o.NotBefore), seconds(o.NotAfter))
	}
	for _, a := range o.Authorizations {
		if err == nil {
			err = tx.exec(ctx, `INSERT INTO acme_authorizations VALUES ($1, $2, $3, '', 0, '', '')`, o.ID, a.Host, a.Token)
		}
	}
	return err
}

// SettleACMEAuthorization records how a challenge ended, unless another has ended before.
func (tx *Tx) SettleACMEAuthorization(ctx context.Context, orderID string, a ACMEAuthorization) error {
	return tx.exec(ctx, `UPDATE acme_authorizations SET challenge = $3, tried_at = $4, error_type = $5, error = $6
		WHERE order_id = $1 AND host = $2 AND challenge = ''`, orderID, a.Host, a.Challenge, seconds(tx.now), a.ErrorType, a.Error)
}

// FulfilACMEOrder records an order's certificate.
func (tx *Tx) FulfilACMEOrder(ctx context.Context, id string, serial warrant.Serial) error {
	return tx.exec(ctx, `UPDATE acme_orders SET serial = $2 WHERE id = $1`, id, serial.String())
}
