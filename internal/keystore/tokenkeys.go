package keystore

import (
	"context"
	"crypto"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/ThalesGroup/crypto11"
	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/internal/softhsm/tokendir"
)

// A keyName selects private keys on a token by label, CKA_ID or both.
type keyName struct{ label, id string }

func (n keyName) String() string {
	if n.label == "" {
		return fmt.Sprintf("with id %x", n.id)
	}
	return fmt.Sprintf("%q", n.label)
}

func (n keyName) template() []*pkcs11.Attribute {
	var template []*pkcs11.Attribute
	if n.label != "" {
		template = append(template, pkcs11.NewAttribute(pkcs11.CKA_LABEL, n.label))
	}
	if n.id != "" {
		template = append(template, pkcs11.NewAttribute(pkcs11.CKA_ID, n.id))
	}
	return template
}

var errNoLabel = errors.New("a key needs a label; in a pkcs11: URI, add object=LABEL")

func attributeSet(template []*pkcs11.Attribute) crypto11.AttributeSet {
	set := crypto11.NewAttributeSet()
	set.AddIfNotPresent(template)
	return set
}

// exists reports whether a private key of any type has that name.
func (s *tokenStore) exists(l *login, name keyName) (exists bool, err error) {
	err = s.withSession(l, func(session pkcs11.SessionHandle) error {
		found, err := FindObjects(s.module.lib, session, append(name.template(), pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY))...)
		exists = len(found) > 0
		return err
	})
	return exists, err
}

// find returns the one P-256 key with that name and, unless pub is nil, that public key.
func (s *tokenStore) find(l *login, name keyName, pub crypto.PublicKey) (crypto11.Signer, error) {
	if name == (keyName{}) {
		return nil, errNoLabel
	}
	// crypto11 gives up a whole search on meeting a key type it does not know.
	keys, err := l.pool.FindKeyPairsWithAttributes(attributeSet(append(name.template(),
		pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, pkcs11.CKK_EC),
		pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, p256Params))))
	if err != nil {
		return nil, fmt.Errorf("looking for key %s: %w", name, err)
	}
	named := len(keys)
	if pub != nil {
		keys = slices.DeleteFunc(keys, func(k crypto11.Signer) bool { return !samePublicKey(k.Public(), pub) })
	}
	switch {
	case len(keys) == 1:
		return keys[0], nil
	case len(keys) > 1:
		return nil, fmt.Errorf("%w: %d keys match %s; give each its own label or id", errAmbiguous, len(keys), name)
	case named > 0:
		return nil, fmt.Errorf("key %s with the expected public key %w; the label now names another key", name, ErrNotFound)
	}
	if exists, err := s.exists(l, name); err != nil {
		return nil, err
	} else if exists {
		return nil, fmt.Errorf("key %s is not usable; it must be a P-256 key, with a public key object of the same id", name)
	}
	return nil, fmt.Errorf("key %s %w", name, ErrNotFound)
}

func (s *tokenStore) Signer(ctx context.Context, label string, pub crypto.PublicKey) (crypto.Signer, error) {
	return s.signer(ctx, keyName{label: label}, pub)
}

func (s *tokenStore) signer(ctx context.Context, name keyName, pub crypto.PublicKey) (signer crypto.Signer, err error) {
	err = s.do(ctx, func(l *login) error {
		key, err := s.find(l, name, pub)
		if err == nil {
			signer = s.newSigner(name, l, key)
		}
		return err
	})
	return signer, err
}

func (s *tokenStore) Attributes(ctx context.Context, label string, pub crypto.PublicKey) (attrs Attributes, err error) {
	err = s.do(ctx, func(l *login) error {
		key, err := s.find(l, keyName{label: label}, pub)
		if err == nil {
			attrs, err = l.attributes(key)
		}
		return err
	})
	return attrs, err
}

func (l *login) attributes(key crypto11.Signer) (Attributes, error) {
	return readAttributes(func(kind uint) (*pkcs11.Attribute, error) { return l.pool.GetAttribute(key, kind) })
}

func (s *tokenStore) Generate(ctx context.Context, label string) (crypto.Signer, error) {
	return s.generate(ctx, keyName{label: label})
}

func (s *tokenStore) generate(ctx context.Context, name keyName) (signer crypto.Signer, err error) {
	if name.label == "" {
		return nil, errNoLabel
	}
	// Generating is not safe to repeat, so a search goes first to bring about
	// any reconnection that is due.
	if _, err := s.signer(ctx, name, nil); errors.Is(err, ErrUnavailable) {
		return nil, err
	}
	// The lock is exclusive so that a label is taken once, and because
	// SoftHSM2's searches race with its making of objects.
	_, err = s.once(ctx, exclusive, func(l *login) error {
		if name.id == "" {
			id := make([]byte, 16)
			rand.Read(id)
			name.id = string(id)
		}
		for _, part := range []keyName{{label: name.label}, {id: name.id}} {
			if exists, err := s.exists(l, part); err != nil {
				return err
			} else if exists {
				return fmt.Errorf("key %s %w; choose another name", part, ErrExists)
			}
		}
		key, err := l.generate(name)
		if err == nil {
			signer = s.newSigner(name, l, key)
		}
		return err
	})
	return signer, s.describe(err)
}

// generate makes a key, and keeps it only if the token made what was asked for.
func (l *login) generate(name keyName) (crypto11.Signer, error) {
	public, private := keyTemplates(name.label, []byte(name.id))
	key, err := l.pool.GenerateECDSAKeyPairWithAttributes(attributeSet(public), attributeSet(private), elliptic.P256())
	if err != nil {
		return nil, fmt.Errorf("generating key %s: %w", name, err)
	}
	attrs, err := l.attributes(key)
	if faults := attrs.Unfit(); err == nil && len(faults) > 0 {
		err = fmt.Errorf("the token ignored the attributes asked for: key %s %s", name, faults[0])
	}
	if err == nil && l.token.Model == tokendir.Model {
		err = tokendir.SyncActive()
	}
	if err != nil {
		return nil, errors.Join(err, key.Delete())
	}
	return key, nil
}

// A tokenSigner outlives logins: after each new one it finds its key again, by
// its public key, as object handles mean nothing outside the login they came from.
type tokenSigner struct {
	store  *tokenStore
	name   keyName
	public crypto.PublicKey
	handle atomic.Pointer[keyHandle]
}

type keyHandle struct {
	login *login
	key   crypto11.Signer
}

func (s *tokenStore) newSigner(name keyName, l *login, key crypto11.Signer) *tokenSigner {
	signer := &tokenSigner{store: s, name: name, public: key.Public()}
	signer.handle.Store(&keyHandle{l, key})
	return signer
}

func (k *tokenSigner) Public() crypto.PublicKey { return k.public }

// Concurrency returns the size of the session pool.
func (k *tokenSigner) Concurrency() int { return k.store.sessions }

// Sign returns an ASN.1 ECDSA signature of digest.
func (k *tokenSigner) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) (signature []byte, err error) {
	if err := checkDigest(digest, opts); err != nil {
		return nil, err
	}
	err = k.store.do(context.Background(), func(l *login) error {
		handle := k.handle.Load()
		if handle.login != l {
			key, err := k.store.find(l, k.name, k.public)
			if errors.Is(err, ErrNotFound) {
				return fmt.Errorf("key %s: %w", k.name, errKeyGone)
			} else if err != nil {
				return err
			}
			handle = &keyHandle{l, key}
			k.handle.Store(handle)
		}
		signature, err = handle.key.Sign(nil, digest, opts)
		return err
	})
	return signature, err
}

// checkDigest refuses what a P-256 key would otherwise silently truncate or pad.
func checkDigest(digest []byte, opts crypto.SignerOpts) error {
	if len(digest) != crypto.SHA256.Size() || opts != nil && opts.HashFunc() != crypto.SHA256 {
		return errors.New("a P-256 key here signs SHA-256 digests only")
	}
	return nil
}
