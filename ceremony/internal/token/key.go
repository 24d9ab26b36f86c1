package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"math/big"

	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	keyLabel   = "wcad-root"
	p256Params = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07" // the curve's object identifier
)

// A Key is a P-256 private key in a session. It is a crypto.Signer.
type Key struct {
	session *Session
	handle  pkcs11.ObjectHandle
	public  warrant.PublicKey
}

// privateTemplate leaves nothing to the token's defaults.
func privateTemplate(onToken, extractable bool) []*pkcs11.Attribute {
	return []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY),
		pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, pkcs11.CKK_EC),
		pkcs11.NewAttribute(pkcs11.CKA_LABEL, keyLabel),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, onToken),
		pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
		pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, true),
		pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, extractable),
		pkcs11.NewAttribute(pkcs11.CKA_SIGN, true),
		pkcs11.NewAttribute(pkcs11.CKA_SIGN_RECOVER, false),
		pkcs11.NewAttribute(pkcs11.CKA_DECRYPT, false),
		pkcs11.NewAttribute(pkcs11.CKA_UNWRAP, false),
		pkcs11.NewAttribute(pkcs11.CKA_DERIVE, false),
	}
}

// DiscardUnfinished removes a key that an interrupted ceremony made and never
// published. It refuses a token that has served a ceremony.
func (s *Session) DiscardUnfinished() error {
	if last, err := s.LastCeremony(); err != nil {
		return err
	} else if last > 0 {
		return fmt.Errorf("token %s holds a root's key, so it is left alone; disconnect it and use a blank token", s.Identity())
	}
	keys, err := s.find(pkcs11.CKO_PRIVATE_KEY, keyLabel)
	if err != nil {
		return err
	}
	return s.destroy("unfinished key discarded", keys)
}

// Generate makes the root's key. Given a wrapping key it also returns a backup,
// which it has tried. Either way the key can never be extracted afterwards.
func (s *Session) Generate(wrappingKey []byte) (key *Key, backup []byte, err error) {
	// The public half is no token object: the certificate holds it.
	public, private, err := s.lib.GenerateKeyPair(s.handle, mechanism(pkcs11.CKM_EC_KEY_PAIR_GEN), []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, p256Params),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, false),
	}, privateTemplate(true, wrappingKey != nil))
	if err := s.done("key generated", err); err != nil {
		return nil, nil, err
	}
	key = &Key{session: s, handle: private}
	if key.public, err = s.publicKey(public); err != nil || wrappingKey == nil {
		return key, nil, err
	}
	if backup, err = key.wrap(wrappingKey); err != nil {
		return nil, nil, err
	}
	// PKCS#11 lets this attribute change in one direction only.
	err = s.lib.SetAttributeValue(s.handle, private, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, false)})
	return key, backup, s.done("key locked in", err)
}

func (s *Session) publicKey(object pkcs11.ObjectHandle) (warrant.PublicKey, error) {
	point, err := s.read(object, pkcs11.CKA_EC_POINT)
	if err != nil {
		return warrant.PublicKey{}, err
	}
	// The standard puts the 65 bytes in an OCTET STRING, and some tokens do not.
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point[max(len(point)-65, 0):])
	if err != nil {
		return warrant.PublicKey{}, fmt.Errorf("token %q made no P-256 key: %w", s.token.Label, err)
	}
	return warrant.NewPublicKey(key)
}

// Key finds the root's key, and checks that it is the private half of public.
func (s *Session) Key(public warrant.PublicKey) (*Key, error) {
	found, err := s.find(pkcs11.CKO_PRIVATE_KEY, keyLabel)
	if err != nil {
		return nil, err
	}
	if len(found) != 1 {
		return nil, fmt.Errorf("token %q holds %d keys named %s, where one is expected", s.token.Label, len(found), keyLabel)
	}
	key := &Key{s, found[0], public}
	return key, key.try()
}

// Restore puts a backed-up key on the token, where it cannot be extracted.
func (s *Session) Restore(public warrant.PublicKey, backup, wrappingKey []byte) (*Key, error) {
	key, err := s.unwrap(public, backup, wrappingKey, privateTemplate(true, false))
	return key, s.done("key restored", err)
}

// Rewrap returns the backup under another wrapping key. It works on a copy of
// the key that lasts for the session only.
func (s *Session) Rewrap(public warrant.PublicKey, backup, from, to []byte) ([]byte, error) {
	key, err := s.unwrap(public, backup, from, privateTemplate(false, true))
	if err != nil {
		return nil, err
	}
	backup, err = key.wrap(to)
	return backup, errors.Join(err, s.lib.DestroyObject(s.handle, key.handle))
}

// wrap returns a backup that has been seen to restore.
func (k *Key) wrap(wrappingKey []byte) (backup []byte, err error) {
	s := k.session
	err = s.withAES(wrappingKey, func(aes pkcs11.ObjectHandle) (err error) {
		backup, err = s.lib.WrapKey(s.handle, mechanism(pkcs11.CKM_AES_KEY_WRAP_PAD), aes, k.handle)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("token %q cannot wrap the key for a backup: %w", s.token.Label, err)
	}
	trial, err := s.unwrap(k.public, backup, wrappingKey, privateTemplate(false, false))
	if err != nil {
		return nil, err
	}
	return backup, s.lib.DestroyObject(s.handle, trial.handle)
}

func (s *Session) unwrap(public warrant.PublicKey, backup, wrappingKey []byte, template []*pkcs11.Attribute) (*Key, error) {
	key := &Key{session: s, public: public}
	err := s.withAES(wrappingKey, func(aes pkcs11.ObjectHandle) (err error) {
		key.handle, err = s.lib.UnwrapKey(s.handle, mechanism(pkcs11.CKM_AES_KEY_WRAP_PAD), aes, backup, template)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("token %q cannot unwrap the backup: %w", s.token.Label, err)
	}
	return key, key.try()
}

// withAES gives the token a wrapping key for the length of f.
func (s *Session) withAES(value []byte, f func(pkcs11.ObjectHandle) error) error {
	aes, err := s.lib.CreateObject(s.handle, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_SECRET_KEY),
		pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, pkcs11.CKK_AES),
		pkcs11.NewAttribute(pkcs11.CKA_VALUE, value),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, false),
		pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
		pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, true),
		pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, false),
		pkcs11.NewAttribute(pkcs11.CKA_WRAP, true),
		pkcs11.NewAttribute(pkcs11.CKA_UNWRAP, true),
		pkcs11.NewAttribute(pkcs11.CKA_ENCRYPT, false),
		pkcs11.NewAttribute(pkcs11.CKA_DECRYPT, false),
	})
	if err != nil {
		return err
	}
	return errors.Join(f(aes), s.lib.DestroyObject(s.handle, aes))
}

// try checks that the key signs for its public half.
func (k *Key) try() error {
	challenge := warrant.Hash([]byte("wcad-key-trial-v1"), []byte(rand.Text()))
	signature, err := challenge.Sign(k)
	if err == nil && !k.public.Verify(challenge, signature) {
		return fmt.Errorf("the key on token %q is not the root's", k.session.token.Label)
	}
	return err
}

// Token returns the identity of the token that holds the key.
func (k *Key) Token() Identity { return k.session.Identity() }

// Attributes reads back how the key is protected.
func (k *Key) Attributes() (keystore.Attributes, error) {
	return keystore.ReadAttributes(k.session.lib, k.session.handle, k.handle)
}

// PublicKey returns the key's public half.
func (k *Key) PublicKey() warrant.PublicKey { return k.public }

// Public implements crypto.Signer.
func (k *Key) Public() crypto.PublicKey { return k.public.Crypto() }

// Sign implements crypto.Signer. Its signatures satisfy IsLowS.
func (k *Key) Sign(_ io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	s := k.session
	var raw []byte
	err := s.lib.SignInit(s.handle, mechanism(pkcs11.CKM_ECDSA), k.handle)
	if err == nil {
		raw, err = s.lib.Sign(s.handle, digest)
	}
	if err != nil {
		return nil, fmt.Errorf("signing on token %q: %w", s.token.Label, err)
	}
	signature := ecdsaSignature{new(big.Int).SetBytes(raw[:len(raw)/2]), new(big.Int).SetBytes(raw[len(raw)/2:])}
	if twin := signature.twinS(); twin.Cmp(signature.S) < 0 {
		signature.S = twin
	}
	return asn1.Marshal(signature)
}

type ecdsaSignature struct{ R, S *big.Int }

func (s ecdsaSignature) twinS() *big.Int { return new(big.Int).Sub(elliptic.P256().Params().N, s.S) }

// IsLowS reports whether an ECDSA signature is the lower of the two that anyone
// can turn into each other.
func IsLowS(der []byte) bool {
	var signature ecdsaSignature
	_, err := asn1.Unmarshal(der, &signature)
	return err == nil && signature.S.Cmp(signature.twinS()) < 0
}

func mechanism(kind uint) []*pkcs11.Mechanism {
	return []*pkcs11.Mechanism{pkcs11.NewMechanism(kind, nil)}
}
