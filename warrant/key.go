package warrant

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"strings"

	"github.com/warrant-ca/wcad/internal/curve"
)

// DER allows one encoding of a SubjectPublicKeyInfo, so each supported kind of
// key is a fixed prefix and then the key's bytes (RFC 8410, RFC 5480).
const (
	ed25519Prefix = "\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00"
	p256Prefix    = "\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00"
)

// A PublicKey is an Ed25519 or ECDSA P-256 key. Keys compare with ==. The zero
// PublicKey verifies nothing.
type PublicKey struct {
	spki string
}

// NewPublicKey wraps an ed25519.PublicKey or a P-256 *ecdsa.PublicKey.
func NewPublicKey(key crypto.PublicKey) (PublicKey, error) {
	switch key := key.(type) {
	case ed25519.PublicKey:
		return ParsePublicKey(append([]byte(ed25519Prefix), key...))
	case *ecdsa.PublicKey:
		if point, err := key.Bytes(); err == nil && key.Curve == elliptic.P256() {
			return ParsePublicKey(append([]byte(p256Prefix), point...))
		}
	}
	return PublicKey{}, errUnsupportedKey()
}

// ParsePublicKey reads a SubjectPublicKeyInfo in DER.
func ParsePublicKey(der []byte) (PublicKey, error) {
	k := PublicKey{string(der)}
	switch {
	case k.Crypto() != nil:
		return k, nil
	case len(der) == 0 || der[0] != 0x30 || k.isEd25519() || strings.HasPrefix(k.spki, p256Prefix):
		return PublicKey{}, Malformed.because("not a valid public key")
	}
	return PublicKey{}, errUnsupportedKey()
}

func errUnsupportedKey() error {
	return UnsupportedKey.because("the key is neither Ed25519 nor ECDSA P-256")
}

func (k PublicKey) isEd25519() bool { return strings.HasPrefix(k.spki, ed25519Prefix) }

// point returns the content of the subjectPublicKey bit string.
func (k PublicKey) point() curve.PublicKey {
	if k.isEd25519() {
		return curve.PublicKey(k.spki[len(ed25519Prefix):])
	}
	return curve.PublicKey(strings.TrimPrefix(k.spki, p256Prefix))
}

// item puts the question that Verify answers to the batch kernels.
func (k PublicKey) item(d *Digest, signature []byte) curve.Item {
	return curve.Item{Key: k.point(), Message: d[:], Signature: signature}
}

// Crypto returns the key as an ed25519.PublicKey or an *ecdsa.PublicKey, and
// nil for the zero PublicKey.
func (k PublicKey) Crypto() crypto.PublicKey {
	point := []byte(k.point())
	if k.isEd25519() && len(point) == ed25519.PublicKeySize {
		return ed25519.PublicKey(point)
	}
	if strings.HasPrefix(k.spki, p256Prefix) {
		if key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point); err == nil {
			return key
		}
	}
	return nil
}

// Verify reports whether signature is k's signature of d, as [Digest.Sign] makes it.
func (k PublicKey) Verify(d Digest, signature []byte) bool {
	switch key := k.Crypto().(type) {
	case ed25519.PublicKey:
		return ed25519.Verify(key, d[:], signature)
	case *ecdsa.PublicKey:
		hashed := sha256.Sum256(d[:])
		return ecdsa.VerifyASN1(key, hashed[:], signature)
	}
	return false
}

// DER returns the SubjectPublicKeyInfo.
func (k PublicKey) DER() []byte { return []byte(k.spki) }

// IsZero reports whether k is the zero PublicKey.
func (k PublicKey) IsZero() bool { return k.spki == "" }

// ID returns the key's X.509 key identifier (RFC 7093, method 1) in hex.
func (k PublicKey) ID() string {
	sum := sha256.Sum256([]byte(k.point()))
	return hex.EncodeToString(sum[:20])
}

// MarshalText returns the SubjectPublicKeyInfo in base64.
func (k PublicKey) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, k.DER()), nil
}

// UnmarshalText reverses MarshalText.
func (k *PublicKey) UnmarshalText(text []byte) error {
	der, err := decodeBase64(text)
	if err == nil {
		*k, err = ParsePublicKey(der)
	}
	return err
}
