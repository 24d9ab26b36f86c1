// Package jws signs and verifies with the two kinds of key that wcad takes:
// Ed25519 as EdDSA, and P-256 as ES256.
package jws

import (
	"cmp"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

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

// A Header is the part of a protected header that the signer chooses.
type Header struct {
	KeyID string   `json:"kid"` // default the key's ID
	Type  string   `json:"typ"`
	Chain [][]byte `json:"x5c,omitempty"` // DER
}

// NewSigner returns a Signer that writes typ in its headers.
func NewSigner(key crypto.Signer, typ string) (*Signer, error) { return Header{Type: typ}.Signer(key) }

// Signer returns a Signer that writes this header.
func (h Header) Signer(key crypto.Signer) (*Signer, error) {
	public, err := warrant.NewPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	alg := algorithmOf(public)
	h.KeyID = cmp.Or(h.KeyID, public.ID())
	header, err := json.Marshal(struct {
		Algorithm jose.SignatureAlgorithm `json:"alg"`
		Header
	}{alg, h})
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

// SignChecked is Sign, and verifies what the key returned.
func (s *Signer) SignChecked(payload []byte) (string, error) {
	compact, err := s.Sign(payload)
	if err != nil {
		return "", err
	}
	m, err := Parse(compact)
	if err == nil {
		_, err = m.Verify(s.Key)
	}
	if err != nil {
		return "", errors.New("the key returned a signature that does not verify")
	}
	return compact, nil
}

// A Message is a JWS whose signature has not been checked.
type Message struct{ parsed *jose.JSONWebSignature }

// Parse reads a compact JWS whose typ is one of types, if any are given.
func Parse(compact string, types ...string) (Message, error) {
	parsed, err := jose.ParseSignedCompact(compact, algorithms())
	if err != nil || !plainBase64(compact) {
		return Message{}, errors.New("it is not a compact JWS with the algorithm EdDSA or ES256")
	}
	return Message{parsed}, checkType(parsed, types)
}

// plainBase64 refuses line breaks and spare bits. Decoders pass over both, so an
// edited JWS would verify.
func plainBase64(compact string) bool {
	for part := range strings.SplitSeq(compact, ".") {
		if _, err := base64.RawURLEncoding.Strict().DecodeString(part[len(part)&^3:]); err != nil {
			return false
		}
	}
	return !strings.ContainsAny(compact, "\r\n")
}

func checkType(parsed *jose.JSONWebSignature, types []string) error {
	if typ, _ := parsed.Signatures[0].Protected.ExtraHeaders[jose.HeaderType].(string); types != nil && !slices.Contains(types, typ) {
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
