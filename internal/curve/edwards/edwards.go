// Package edwards signs and verifies batches of Ed25519 signatures, with the
// results of crypto/ed25519. Package curve explains how.
package edwards

import (
	"crypto/ed25519"
	"crypto/sha512"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/mont"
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
		if !order.Exceeds(&s) {
			continue
		}
		challenge := hashToScalar(c.Signature[:32], c.Key.encoded[:], c.Message)
		pairs = append(pairs, comb.Pair{comb.Base: base.Times(s), comb.Key: c.Key.table.Times(challenge)})
		pending = append(pending, c)
	}
	points := adder.Add(k, pairs)
	normalize(points)
	for i, c := range pending {
		*c.Valid = points[i].encode() == [32]byte(c.Signature)
	}
}

// Sign returns what ed25519.Sign does for each message (RFC 8032, 5.1.6).
func Sign(k *ifma.Kernels, key ed25519.PrivateKey, messages [][]byte) [][]byte {
	expanded := sha512.Sum512(key[:ed25519.SeedSize])
	expanded[0] &= 0xf8
	expanded[31] = expanded[31]&0x7f | 0x40
	secret, prefix, public := comb.Words((*[32]byte)(expanded[:])), expanded[32:], key[ed25519.SeedSize:]
	order.ToMontgomery(&secret, &secret)

	nonces := make([]mont.Int, len(messages))
	for i, message := range messages {
		nonces[i] = hashToScalar(prefix, nil, message)
	}
	points := adder.Add(k, signingTable().Times(nonces))
	normalize(points)

	signatures := make([][]byte, len(messages))
	storage := make([][ed25519.SignatureSize]byte, len(messages))
	for i, message := range messages {
		r := points[i].encode()
		s := hashToScalar(r[:], public, message)
		order.Mul(&s, &s, &secret)
		order.Add(&s, &s, &nonces[i])
		encoded := comb.FromWords(s)
		signatures[i] = append(append(storage[i][:0], r[:]...), encoded[:]...)
	}
	return signatures
}

// hashToScalar returns SHA-512(a ‖ b ‖ message) modulo the order.
func hashToScalar(a, b, message []byte) mont.Int {
	input := make([]byte, 0, sha512.BlockSize) // on the stack, for a message that is a digest
	digest := sha512.Sum512(append(append(append(input, a...), b...), message...))
	return order.WideResidue(comb.Words((*[32]byte)(digest[:32])), comb.Words((*[32]byte)(digest[32:])))
}
