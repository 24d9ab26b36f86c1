package curve

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/fips140"
	"crypto/sha256"
	"errors"

	"github.com/warrant-ca/wcad/internal/curve/edwards"
	"github.com/warrant-ca/wcad/internal/curve/p256"
)

var errUnsupportedKey = errors.New("the key is not an Ed25519 or P-256 key held in memory")

// CanSign reports whether key is an ed25519.PrivateKey or a P-256 *ecdsa.PrivateKey.
func CanSign(key crypto.Signer) bool {
	switch key := key.(type) {
	case ed25519.PrivateKey:
		return len(key) == ed25519.PrivateKeySize
	case *ecdsa.PrivateKey:
		return key.Curve == elliptic.P256()
	}
	return false
}

// Sign signs each message on one core, with a key that [CanSign] accepts. The
// signatures are those of ed25519.Sign, or of RFC 6979 with SHA-256 in DER.
func Sign(key crypto.Signer, messages [][]byte) ([][]byte, error) {
	return sign(chosen(), key, messages)
}

func sign(p path, key crypto.Signer, messages [][]byte) (signatures [][]byte, err error) {
	if !CanSign(key) {
		return nil, errUnsupportedKey
	}
	// A lone message has nothing to share an inversion with.
	if len(messages) < 2 || fips140.Enabled() {
		signatures = make([][]byte, len(messages))
		for i, message := range messages {
			if signatures[i], err = signOne(key, message); err != nil {
				return nil, err
			}
		}
		return signatures, nil
	}
	if key, ok := key.(ed25519.PrivateKey); ok {
		return edwards.Sign(worthwhile(p.ed25519, len(messages)), key, messages), nil
	}
	digests := make([][sha256.Size]byte, len(messages))
	for i, message := range messages {
		digests[i] = sha256.Sum256(message)
	}
	return p256.Sign(worthwhile(p.p256, len(messages)), key.(*ecdsa.PrivateKey), digests)
}

// signOne signs with the standard library.
func signOne(key crypto.Signer, message []byte) ([]byte, error) {
	if key, ok := key.(ed25519.PrivateKey); ok {
		return ed25519.Sign(key, message), nil
	}
	digest := sha256.Sum256(message)
	return key.Sign(nil, digest[:], crypto.SHA256)
}

func publicKeyOf(key crypto.Signer) (PublicKey, error) {
	switch public := key.Public().(type) {
	case ed25519.PublicKey:
		return PublicKey(public), nil
	case *ecdsa.PublicKey:
		point, err := public.Bytes()
		return PublicKey(point), err
	}
	return "", errUnsupportedKey
}
