package acme

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"time"

	step "github.com/smallstep/certificates/acme"

	"github.com/warrant-ca/wcad/internal/store"
)

const (
	nonceLife = 10 * time.Minute
	// maxNonces bounds the requests of one source's key in two lives of a nonce.
	maxNonces = 5000
)

// A nonce is its end in Unix seconds, random bytes, and the HMAC of both.
// Handing one out stores nothing, and it is spent only by a request that proves
// a key, so strangers never cause a write.
type nonce [8 + 16 + 24]byte

func (n nonce) end() time.Time { return time.Unix(int64(binary.BigEndian.Uint64(n[:])), 0) }

func (n nonce) sealed(key []byte) nonce {
	mac := hmac.New(sha256.New, key)
	mac.Write(n[:24])
	copy(n[24:], mac.Sum(nil))
	return n
}

func (x *exchange) CreateNonce(context.Context) (step.Nonce, error) {
	var n nonce
	binary.BigEndian.PutUint64(n[:], uint64(x.ca.Now().Add(nonceLife).Unix()))
	rand.Read(n[8:24])
	n = n.sealed(x.nonceKey)
	return step.Nonce(base64.RawURLEncoding.EncodeToString(n[:])), nil
}

// DeleteNonce only checks the nonce: smallstep calls it before it looks at the signature.
func (x *exchange) DeleteNonce(_ context.Context, given step.Nonce) error {
	decoded, err := base64.RawURLEncoding.DecodeString(string(given))
	copy(x.nonce[:], decoded)
	if want := x.nonce.sealed(x.nonceKey); err != nil || !hmac.Equal(decoded, want[:]) || x.ca.Now().After(want.end()) {
		return x.refuse(step.ErrorBadNonceType, "the nonce is not this CA's, or has expired")
	}
	return nil
}

// spendNonce must come before a request has any effect.
func (x *exchange) spendNonce(ctx context.Context, spender string) error {
	return x.check(step.ErrorBadNonceType, x.ca.Write(ctx, func(ctx context.Context, tx *store.Tx) error {
		// Kept past its end, for replicas whose clocks differ.
		unspent, spent, err := tx.SpendACMENonce(ctx, hex.EncodeToString(x.nonce[8:24]), spender, x.nonce.end().Add(nonceLife))
		switch {
		case err != nil:
			return err
		case !unspent:
			return x.refuse(step.ErrorBadNonceType, "the nonce has been used")
		case spent > maxNonces:
			return x.refuse(step.ErrorRateLimitedType, "too many requests for this source; try again in a few minutes")
		}
		return nil
	}))
}
