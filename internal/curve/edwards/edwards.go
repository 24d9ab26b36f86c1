// Package edwards signs and verifies batches of Ed25519 signatures, with the
// results of crypto/ed25519. Package curve explains how.
package edwards

import (
	"crypto/ed25519"
	"crypto/sha512"

	"filippo.io/edwards25519"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

// A Check is one signature to verify.
type Check struct {
	Key                *Key
	Message, Signature []byte
	Valid              *bool // receives the verdict
}

// Verify decides each check as ed25519.Verify does: S must be below the order,
// and the encoding of [S]B − [k]A must equal the signature's first half.
func Verify(k *ifma.Kernels, checks []Check) {
	base := baseTable()
	pairs := make(comb.Public, 0, len(checks))
	pending := make([]*Check, 0, len(checks))
	for i := range checks {
		c := &checks[i]
		*c.Valid = false
		if len(c.Signature) != ed25519.SignatureSize {
			continue
		}
		s := comb.Words((*[32]byte)(c.Signature[32:]))
		if !belowOrder(s) {
			continue
		}
		var challenge edwards25519.Scalar
		hashToScalar(&challenge, c.Signature[:32], c.Key.encoded[:], c.Message)
		pairs = append(pairs, comb.Pair{Base: base.Times(s), Key: c.Key.table.Times(words(&challenge))})
		pending = append(pending, c)
	}
	points := adder.Add(k, pairs)
	normalize(points)
	for i, c := range pending {
		*c.Valid = points[i].encode() == [32]byte(c.Signature)
	}
}

func belowOrder(s [4]uint64) bool {
	for i := len(s) - 1; i >= 0; i-- {
		if s[i] != group.Order[i] {
			return s[i] < group.Order[i]
		}
	}
	return false
}

// Sign returns what ed25519.Sign does for each message (RFC 8032, 5.1.6).
func Sign(k *ifma.Kernels, key ed25519.PrivateKey, messages [][]byte) [][]byte {
	expanded := sha512.Sum512(key[:ed25519.SeedSize])
	secret, _ := edwards25519.NewScalar().SetBytesWithClamping(expanded[:32]) // fails only on a wrong length
	prefix, public := expanded[32:], key[ed25519.SeedSize:]

	nonces := make([]edwards25519.Scalar, len(messages))
	scalars := make([][4]uint64, len(messages))
	for i, message := range messages {
		hashToScalar(&nonces[i], prefix, nil, message)
		scalars[i] = words(&nonces[i])
	}
	points := adder.Add(k, signingTable().Times(scalars))
	normalize(points)

	signatures := make([][]byte, len(messages))
	storage := make([][ed25519.SignatureSize]byte, len(messages))
	for i, message := range messages {
		r := points[i].encode()
		var s edwards25519.Scalar
		hashToScalar(&s, r[:], public, message)
		s.MultiplyAdd(&s, secret, &nonces[i])
		signatures[i] = append(append(storage[i][:0], r[:]...), s.Bytes()...)
	}
	return signatures
}

// hashToScalar sets s to SHA-512(a ‖ b ‖ message) modulo the order.
func hashToScalar(s *edwards25519.Scalar, a, b, message []byte) {
	input := make([]byte, 0, sha512.BlockSize) // on the stack, for a message that is a digest
	digest := sha512.Sum512(append(append(append(input, a...), b...), message...))
	_, _ = s.SetUniformBytes(digest[:]) // fails only on a wrong length
}

func words(s *edwards25519.Scalar) [4]uint64 { return comb.Words((*[32]byte)(s.Bytes())) }
