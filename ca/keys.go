package ca

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync/atomic"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/warrant"
)

// What an online key is for. Each purpose has keys of its own.
const (
	accessKey   = "access" // certifies the API's server and operators
	delegateKey = "ocsp"   // answers OCSP for the offline root
	logKey      = "log"    // signs checkpoints and receipts
)

func wcaKey(id warrant.AuthorityID) string { return "wca_" + id.Name() }

// label names the nth key made for a purpose. Labels follow a rule so that a
// restored registry can find the keys that were made after its backup.
func label(purpose string, n int) string { return "wcad_" + purpose + "_" + strconv.Itoa(n) }

// An onlineKey is a key in the keystore. It is looked up at its first use, so
// that revoking a WCA needs no working HSM.
type onlineKey struct {
	store.Key
	keys   keystore.Store
	signer atomic.Pointer[crypto.Signer]
}

func (k *onlineKey) Public() crypto.PublicKey { return k.PublicKey.Crypto() }

func (k *onlineKey) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	signer, err := k.find(context.Background())
	if err != nil {
		return nil, err
	}
	return signer.Sign(rand, digest, opts)
}

// find returns the key, unless the keystore says that it could have been copied.
func (k *onlineKey) find(ctx context.Context) (crypto.Signer, error) {
	if signer := k.signer.Load(); signer != nil {
		return *signer, nil
	}
	attributes, err := k.keys.Attributes(ctx, k.Label, k.Public())
	if err == nil {
		err = attributes.CheckCA()
	}
	if err != nil {
		return nil, fmt.Errorf("key %s: %w", k.Label, err)
	}
	signer, err := k.keys.Signer(ctx, k.Label, k.Public())
	if err == nil {
		k.signer.Store(&signer)
	}
	return signer, err
}

// generate makes the nth key for a purpose. A key of that label which a crash
// left unrecorded is taken up instead. The caller records the key.
func (c *CA) generate(ctx context.Context, purpose string, n int) (*onlineKey, error) {
	key := &onlineKey{Key: store.Key{Purpose: purpose, Label: label(purpose, n)}, keys: c.keys}
	signer, err := c.keys.Generate(ctx, key.Label)
	if errors.Is(err, keystore.ErrExists) {
		signer, err = c.keys.Signer(ctx, key.Label, nil)
	}
	if err == nil {
		key.PublicKey, err = warrant.NewPublicKey(signer.Public())
	}
	if err == nil {
		_, err = key.find(ctx)
	}
	return key, err
}

// keyFor returns the newest key for a purpose, or makes and records the next if
// there is none or fresh is set. The caller holds c.generating.
func (c *CA) keyFor(ctx context.Context, actor, purpose string, fresh bool) (*onlineKey, error) {
	newest, n := c.hierarchy.Load().newestKey(purpose)
	if newest != nil && !fresh {
		return newest, nil
	}
	key, err := c.generate(ctx, purpose, n+1)
	if err != nil {
		return nil, err
	}
	return key, c.update(ctx, func(ctx context.Context, tx *store.Tx) error { return recordKey(ctx, tx, actor, key.Key) })
}

func recordKey(ctx context.Context, tx *store.Tx, actor string, key store.Key) error {
	if err := tx.AddKey(ctx, key); err != nil {
		return err
	}
	return tx.Record(ctx, actor, "key.generate", key.PublicKey.ID(), key.Label)
}

// adopt records a certified key that is in the keystore but not in the
// registry, as after a restore. It does nothing for another daemon's key.
func (c *CA) adopt(ctx context.Context, actor, purpose string, public warrant.PublicKey) error {
	const lookAhead = 16
	h := c.hierarchy.Load()
	if h.keys[public.ID()] != nil {
		return nil
	}
	_, newest := h.newestKey(purpose)
	for n := 1; n <= newest+lookAhead; n++ {
		key := store.Key{Purpose: purpose, Label: label(purpose, n), PublicKey: public}
		if _, err := c.keys.Signer(ctx, key.Label, public.Crypto()); err == nil {
			return c.update(ctx, func(ctx context.Context, tx *store.Tx) error { return recordKey(ctx, tx, actor, key) })
		} else if !errors.Is(err, keystore.ErrNotFound) {
			return err
		}
	}
	return nil
}
