package store

import (
	"context"
	"errors"
	"testing"
	"time"
)

// fillACME puts a row in each of ACME's tables. All but the key expire in an hour.
func fillACME(ctx context.Context, t *testing.T, tx *Tx) {
	soon := tx.Now().Add(time.Hour)
	must(tx.ACMENonceKey(ctx))
	_, _, err := tx.SpendACMENonce(ctx, "nonce", "account", soon)
	check(t, errors.Join(err,
		tx.PutACMEAccount(ctx, ACMEAccount{ID: "account", State: ACMEGranted, ExpiresAt: soon, Secret: "secret", Contact: []string{"mailto:a", "mailto:b"}}),
		tx.AddACMEOrder(ctx, ACMEOrder{ID: "order", AccountID: "account", ExpiresAt: soon, Authorizations: []ACMEAuthorization{{Host: "localhost"}}})))
}

func TestExpiredACMEStateIsDroppedAsNewStateComes(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		s := create(t, place())
		update(t, s, func(ctx context.Context, tx *Tx) error { fillACME(ctx, t, tx); return nil })
		check(t, s.Update(t.Context(), time.Now().Add(2*time.Hour), func(ctx context.Context, tx *Tx) error {
			want := func(table string, rows int) {
				t.Helper()
				if got := must(one(ctx, tx.Reader, value[int], `SELECT count(*) FROM `+table)); got != rows {
					t.Errorf("%s has %d rows, want %d", table, got, rows)
				}
			}
			later := tx.Now().Add(time.Hour)
			for _, first := range []bool{true, false} {
				if unspent, _, err := tx.SpendACMENonce(ctx, "another", "account", later); err != nil || unspent != first {
					t.Errorf("a nonce is unspent: %t, %v; want %t", unspent, err, first)
				}
			}
			want("acme_nonces", 1)
			check(t, tx.AddACMEOrder(ctx, ACMEOrder{ID: "another", AccountID: "account", ExpiresAt: later}))
			want("acme_orders", 1)
			want("acme_authorizations", 0)
			check(t, tx.PutACMEAccount(ctx, ACMEAccount{ID: "of a key with no certificate", State: ACMEOpen}))
			check(t, tx.PruneACMEAccounts(ctx))
			want("acme_accounts", 0)
			want("acme_orders", 0)
			return nil
		}))
	})
}
