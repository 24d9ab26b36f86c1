// Package keystore holds private keys: in a PKCS#11 token, in Vault's or
// OpenBao's transit engine or, for sources only, in a file.
//
// Start with ParseURI. A CA then calls OpenStore, and a source OpenKey or
// GenerateKey. Ceremonies, which work on a token below the level of keys, use
// WithModule. Nothing else in the process may initialise a PKCS#11 module.
package keystore

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"
)

var (
	// ErrUnavailable reports that the device or server is away for now. The
	// same call may succeed later, with nothing opened again.
	ErrUnavailable = errors.New("keystore unavailable")
	// ErrNotFound reports that there is no such key or secret.
	ErrNotFound = errors.New("not found")
	// ErrExists reports that a key's name is taken.
	ErrExists = errors.New("already exists")
	// ErrPINRefused reports that a token refused a PIN. This process does not
	// offer that PIN to that token again.
	ErrPINRefused = errors.New("refused the PIN")

	errClosed = errors.New("the keystore is closed")
)

// A Store is a token or a transit mount. It and its signers are safe for
// concurrent use, and recover by themselves from an outage, during which their
// errors match ErrUnavailable. Signers last until the Store is closed, and have
// a method Concurrency() int: how many calls to Sign are worth making at once.
type Store interface {
	// Generate makes a P-256 key that can only sign and never leaves the
	// store. It fails with ErrExists if the label is taken. After any other
	// failure the key may or may not exist.
	Generate(ctx context.Context, label string) (crypto.Signer, error)
	// Signer finds the key with that label whose public key is pub. If pub is
	// nil, the label must name exactly one key.
	Signer(ctx context.Context, label string, pub crypto.PublicKey) (crypto.Signer, error)
	// Attributes reads back how the key that Signer would find is protected.
	Attributes(ctx context.Context, label string, pub crypto.PublicKey) (Attributes, error)
	// Check reports cheaply whether the store is usable, reconnecting if need be.
	Check(ctx context.Context) error
	Kind() Kind
	// Close waits for calls in progress. It may be called more than once.
	Close() error
}

// Options tune a keystore. The zero value is ready for use.
type Options struct {
	// Sessions is how many signatures are asked for at once. The default is
	// 16, or fewer if the token says so.
	Sessions int
	// Timeout bounds a wait for a token's session, and a request to Vault. The
	// default is 10 seconds. A call into a PKCS#11 module cannot be cut short.
	Timeout time.Duration
	// Logger hears of outages and recoveries. The default discards.
	Logger *slog.Logger
	// Now paces reconnection and the renewal of Vault tokens. The default is time.Now.
	Now func() time.Time
	// Getenv supplies the VAULT_* variables. The default is os.Getenv.
	Getenv func(string) string
}

func (o Options) withDefaults() Options {
	o.Sessions = cmp.Or(max(o.Sessions, 0), 16)
	o.Timeout = cmp.Or(max(o.Timeout, 0), 10*time.Second)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Getenv == nil {
		o.Getenv = os.Getenv
	}
	return o
}

// OpenStore logs in to the token or transit mount that u names. The context
// bounds the opening only.
func OpenStore(ctx context.Context, u URI, opts Options) (Store, error) {
	switch u.kind {
	case PKCS11:
		s, err := openToken(ctx, u, opts.withDefaults())
		if err != nil {
			return nil, err
		}
		return s, nil
	case Vault:
		if u.field != "" || u.attrs["version"] != "" {
			return nil, errors.New("a store is a whole transit mount, as in vault:transit; leave out #field and version")
		}
		s, err := openTransit(ctx, u, u.path, opts.withDefaults())
		if err != nil {
			return nil, err
		}
		return s, nil
	default:
		return nil, errors.New("a CA's keys cannot be kept in files; name a token with a pkcs11: URI")
	}
}

// unavailable marks err as an outage.
func unavailable(err error) error {
	if errors.Is(err, ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// samePublicKey reports whether a and b are the same key.
func samePublicKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}
