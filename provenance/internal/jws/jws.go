// Package jws makes and checks the JSON Web Signatures of cards and receipts:
// ES256 or EdDSA, under keys that the verifier already holds.
package jws

import (
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"errors"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"

	"github.com/warrant-ca/wcad/warrant"
)

// A Header is the part of a protected header that the signer chooses.
type Header struct {
	Type  string
	KeyID string   // the default is the key's thumbprint (RFC 7638)
	Chain [][]byte // DER, for x5c
}

// Sign returns a JWS in compact form. It verifies what the key returned.
func Sign(key crypto.Signer, h Header, payload []byte) (string, error) {
	if _, err := warrant.NewPublicKey(key.Public()); err != nil {
		return "", err
	}
	algorithm := jose.ES256
	if _, ok := key.Public().(ed25519.PublicKey); ok {
		algorithm = jose.EdDSA
	}
	if h.KeyID == "" {
		thumbprint, err := (&jose.JSONWebKey{Key: key.Public()}).Thumbprint(crypto.SHA256)
		if err != nil {
			return "", err
		}
		h.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	}
	options := new(jose.SignerOptions).WithType(jose.ContentType(h.Type)).WithHeader("kid", h.KeyID)
	if h.Chain != nil {
		options.WithHeader("x5c", h.Chain)
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: cryptosigner.Opaque(key)}, options)
	if err != nil {
		return "", err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", err
	}
	compact, err := signed.CompactSerialize()
	if err == nil {
		_, _, err = Verify(compact, key.Public())
	}
	return compact, err
}

// ErrSignature reports a well-formed JWS that none of the keys signed.
var ErrSignature = errors.New("the signature does not verify under the key given")

// Verify returns the payload and the typ of a compact JWS that one of the keys signed.
func Verify(compact string, keys ...crypto.PublicKey) (payload []byte, typ string, _ error) {
	signed, err := jose.ParseSignedCompact(compact, []jose.SignatureAlgorithm{jose.ES256, jose.EdDSA})
	if err != nil {
		return nil, "", errors.New("it is not a JWS of ES256 or EdDSA")
	}
	typ, _ = signed.Signatures[0].Protected.ExtraHeaders[jose.HeaderType].(string)
	for _, key := range keys {
		if payload, err := signed.Verify(key); err == nil {
			return payload, typ, nil
		}
	}
	return nil, "", ErrSignature
}
