package scitt

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"

	"github.com/fxamacker/cbor/v2"
	"github.com/veraison/go-cose"

	"github.com/warrant-ca/wcad/internal/textfile"
)

const (
	maxKeyFileSize = 64 << 10
	maxServiceKeys = 64
)

var errKeyKind = errors.New("the key is neither Ed25519 nor ECDSA on P-256, P-384 or P-521")

// ReadPublicKeys reads the public keys in a PEM file, bare or in certificates,
// of which there is at least one. A certificate is only a wrapper: nothing in
// it is checked, and a chain is refused, lest a CA's key pass for its subject's.
func ReadPublicKeys(path string) ([]crypto.PublicKey, error) {
	text, err := textfile.Read(path, maxKeyFileSize)
	if err != nil {
		return nil, err
	}
	blocks := textfile.PEMBlocks(text)
	if len(blocks) == 0 || len(blocks) > maxServiceKeys {
		return nil, fmt.Errorf("%s must hold 1 to %d PEM blocks headed PUBLIC KEY", path, maxServiceKeys)
	}
	keys := make([]crypto.PublicKey, len(blocks))
	for i, block := range blocks {
		switch {
		case block.Type == "PUBLIC KEY":
			keys[i], err = x509.ParsePKIXPublicKey(block.Bytes)
		case block.Type == "CERTIFICATE" && len(blocks) == 1:
			var certificate *x509.Certificate
			if certificate, err = x509.ParseCertificate(block.Bytes); err == nil {
				keys[i] = certificate.PublicKey
			}
		default:
			err = fmt.Errorf("found a %q; give public keys (openssl pkey -pubout), or one certificate alone", block.Type)
		}
		if err == nil {
			_, err = algorithmOf(keys[i])
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return keys, nil
}

// A curve is an ECDSA curve under its COSE names.
type curve struct {
	elliptic.Curve
	id        cose.Curve
	algorithm cose.Algorithm
}

func curves() []curve {
	return []curve{
		{elliptic.P256(), cose.CurveP256, cose.AlgorithmES256},
		{elliptic.P384(), cose.CurveP384, cose.AlgorithmES384},
		{elliptic.P521(), cose.CurveP521, cose.AlgorithmES512},
	}
}

// A coseKey is a public COSE_Key (RFC 9053, section 7), with its members in
// deterministic order. It stands in for go-cose's Key, whose decoder panics on
// a curve that is not a number.
type coseKey struct {
	Type      cose.KeyType   `cbor:"1,keyasint"`
	ID        []byte         `cbor:"2,keyasint,omitempty"`
	Algorithm cose.Algorithm `cbor:"3,keyasint,omitempty"`
	Curve     cose.Curve     `cbor:"-1,keyasint"`
	X         []byte         `cbor:"-2,keyasint"`
	Y         []byte         `cbor:"-3,keyasint,omitempty"`
}

// newCOSEKey describes key. Its ID is its thumbprint (RFC 9679), so that
// everyone gives a key the same one.
func newCOSEKey(key crypto.PublicKey) (coseKey, error) {
	var described coseKey
	var algorithm cose.Algorithm
	switch key := key.(type) {
	case ed25519.PublicKey:
		if len(key) != ed25519.PublicKeySize {
			return coseKey{}, errKeyKind
		}
		described, algorithm = coseKey{Type: cose.KeyTypeOKP, Curve: cose.CurveEd25519, X: key}, cose.AlgorithmEdDSA
	case *ecdsa.PublicKey:
		i := slices.IndexFunc(curves(), func(c curve) bool { return c.Curve == key.Curve })
		if i < 0 {
			return coseKey{}, errKeyKind
		}
		point, err := key.Bytes() // 0x04, x, y
		if err != nil {
			return coseKey{}, err
		}
		c, half := curves()[i], 1+len(point)/2
		described, algorithm = coseKey{Type: cose.KeyTypeEC2, Curve: c.id, X: point[1:half], Y: point[half:]}, c.algorithm
	default:
		return coseKey{}, errKeyKind
	}
	required, err := cbor.Marshal(described)
	if err != nil {
		return coseKey{}, err
	}
	thumbprint := sha256.Sum256(required)
	described.ID, described.Algorithm = thumbprint[:], algorithm
	return described, nil
}

// name returns the key's ID as it is written in a URL.
func (k coseKey) name() string { return base64.RawURLEncoding.EncodeToString(k.ID) }

// uri returns the key's thumbprint URI.
func (k coseKey) uri() string { return "urn:ietf:params:oauth:ckt:sha-256:" + k.name() }

// public reverses newCOSEKey.
func (k coseKey) public() (crypto.PublicKey, error) {
	if k.Type == cose.KeyTypeOKP && k.Curve == cose.CurveEd25519 && len(k.X) == ed25519.PublicKeySize {
		return ed25519.PublicKey(k.X), nil
	}
	for _, c := range curves() {
		if k.Type == cose.KeyTypeEC2 && k.Curve == c.id && len(k.X) == len(k.Y) {
			return ecdsa.ParseUncompressedPublicKey(c.Curve, slices.Concat([]byte{4}, k.X, k.Y))
		}
	}
	return nil, errKeyKind
}

// parseKeySet reads a COSE_KeySet. As RFC 9052, section 7 requires, it passes
// over keys that are malformed or of an unknown kind.
func parseKeySet(data []byte) ([]crypto.PublicKey, error) {
	var items []cbor.RawMessage
	if err := cbor.Unmarshal(data, &items); err != nil {
		return nil, fmt.Errorf("the service's key set is malformed: %w", err)
	}
	if len(items) > maxServiceKeys {
		return nil, fmt.Errorf("the service lists more than %d keys", maxServiceKeys)
	}
	var keys []crypto.PublicKey
	for _, item := range items {
		var described coseKey
		if cbor.Unmarshal(item, &described) != nil {
			continue
		}
		if key, err := described.public(); err == nil {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the service lists no Ed25519 or ECDSA key")
	}
	return keys, nil
}

func algorithmOf(key crypto.PublicKey) (cose.Algorithm, error) {
	described, err := newCOSEKey(key)
	return described.Algorithm, err
}

func sameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}
