// Package jws signs and verifies with the two kinds of key that wcad takes:
// Ed25519 as EdDSA, and P-256 as ES256.
package jws

import (
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"

	"github.com/warrant-ca/wcad/warrant"
)

// ErrSignature reports that none of the keys made a signature.
var ErrSignature = errors.New("no trusted key signed it")

func algorithms() []jose.SignatureAlgorithm { return []jose.SignatureAlgorithm{jose.EdDSA, jose.ES256} }

func algorithmOf(key warrant.PublicKey) jose.SignatureAlgorithm {
	if _, ok := key.Crypto().(ed25519.PublicKey); ok {
		return jose.EdDSA
	}
	return jose.ES256
}

// A Signer signs payloads of one type. It is safe for concurrent use if its key is.
type Signer struct {
	Key    warrant.PublicKey
	signer jose.OpaqueSigner
	alg    jose.SignatureAlgorithm
	header string // encoded once, as a layer signs for every call
}

// NewSigner returns a Signer that writes typ in its headers.
func NewSigner(key crypto.Signer, typ string) (*Signer, error) {
	public, err := warrant.NewPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	alg := algorithmOf(public)
	header, err := json.Marshal(map[string]string{"alg": string(alg), "kid": public.ID(), "typ": typ})
	return &Signer{public, cryptosigner.Opaque(key), alg, base64.RawURLEncoding.EncodeToString(header)}, err
}

// Sign returns the compact serialisation (RFC 7515, section 7.1).
func (s *Signer) Sign(payload []byte) (string, error) {
	encoding := base64.RawURLEncoding
	text := append(make([]byte, 0, len(s.header)+encoding.EncodedLen(len(payload))+100), s.header...)
	text = encoding.AppendEncode(append(text, '.'), payload)
	signature, err := s.signer.SignPayload(text, s.alg)
	if err != nil {
		return "", err
	}
	return string(encoding.AppendEncode(append(text, '.'), signature)), nil
}

// A Message is a JWS whose signature has not been checked.
type Message struct{ parsed *jose.JSONWebSignature }

// Parse reads a compact JWS whose typ is one of types.
func Parse(compact string, types ...string) (Message, error) {
	parsed, err := jose.ParseSignedCompact(compact, algorithms())
	if err != nil {
		return Message{}, errors.New("it is not a compact JWS with the algorithm EdDSA or ES256")
	}
	return Message{parsed}, checkType(parsed, types)
}

func checkType(parsed *jose.JSONWebSignature, types []string) error {
	if typ, _ := parsed.Signatures[0].Protected.ExtraHeaders[jose.HeaderType].(string); !slices.Contains(types, typ) {
		return fmt.Errorf("its typ is %.40q, not %s", typ, types[0])
	}
	return nil
}

// Payload returns what was signed, if anything was.
func (m Message) Payload() []byte { return m.parsed.UnsafePayloadWithoutVerification() }

// Verify returns the one of keys that signed. Keys in the header count for nothing.
func (m Message) Verify(keys ...warrant.PublicKey) (warrant.PublicKey, error) {
	for _, key := range keys {
		if key.IsZero() {
			continue
		}
		if _, err := m.parsed.Verify(key.Crypto()); err == nil {
			return key, nil
		}
	}
	return warrant.PublicKey{}, ErrSignature
}

const maxKeys = 32

// MarshalKeys writes a JWK Set.
func MarshalKeys(keys ...warrant.PublicKey) ([]byte, error) {
	var set jose.JSONWebKeySet
	for _, key := range keys {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key.Crypto(), KeyID: key.ID(), Algorithm: string(algorithmOf(key)), Use: "sig"})
	}
	return json.Marshal(set)
}

// ParseKeys reads a JWK Set, and passes over keys of other kinds (RFC 7517, section 5).
func ParseKeys(data []byte) (keys []warrant.PublicKey, _ error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(data, &set); err != nil || len(set.Keys) > maxKeys {
		return nil, fmt.Errorf("it is not a JWK Set of at most %d keys", maxKeys)
	}
	for _, raw := range set.Keys {
		var jwk jose.JSONWebKey
		if jwk.UnmarshalJSON(raw) != nil || jwk.Use == "enc" {
			continue
		}
		if key, err := warrant.NewPublicKey(jwk.Key); err == nil {
			keys = append(keys, key)
		}
	}
	if keys == nil {
		return nil, errors.New("it is not a JWK Set with a public Ed25519 or P-256 key")
	}
	return keys, nil
}
