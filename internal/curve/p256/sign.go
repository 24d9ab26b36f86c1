package p256

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/subtle"
	"errors"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/mont"
)

// errDegenerate has a chance of about 2⁻²⁵⁰, which only the key's holder could raise.
var errDegenerate = errors.New("the nonce gives no ECDSA signature; sign another message")

const maxSignatureSize = 2 + 2*(2+33)

// Sign returns the signature of RFC 6979 for each SHA-256 digest, as key.Sign
// does when it has no source of randomness. The key must be on P-256.
func Sign(k *ifma.Kernels, key *ecdsa.PrivateKey, digests [][32]byte) ([][]byte, error) {
	encoded, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	secret := (*[32]byte)(encoded)
	d := mont.FromBytes(secret)
	order.ToMontgomery(&d, &d)

	es, nonces := make([]integer, len(digests)), make([]integer, len(digests))
	for i := range digests {
		es[i] = order.Residue(mont.FromBytes(&digests[i]))
		nonces[i] = nonce(secret, &es[i])
	}
	sums := adder.Add(k, signingTable().Times(nonces))

	zzs := make([]integer, len(sums))
	for i := range sums {
		zzs[i] = sums[i].zz
		order.ToMontgomery(&nonces[i], &nonces[i])
	}
	comb.Invert(zzs, mul, prime.Invert) // one zero makes every r zero, which is refused below
	comb.Invert(nonces, order.Mul, order.Invert)

	signatures := make([][]byte, len(digests))
	storage := make([][maxSignatureSize]byte, len(digests))
	for i := range signatures {
		var r, s integer
		mul(&r, &sums[i].x, &zzs[i])
		mul(&r, &r, &integer{1}) // out of Montgomery form
		r = order.Residue(r)
		order.Mul(&s, &r, &d)
		order.Add(&s, &s, &es[i])
		order.Mul(&s, &s, &nonces[i])
		if mont.IsZero(&r) || mont.IsZero(&s) {
			return nil, errDegenerate
		}
		der := appendInteger(appendInteger(append(storage[i][:0], byte(asn1.SEQUENCE), 0), &r), &s)
		der[1] = byte(len(der) - 2)
		signatures[i] = der
	}
	return signatures, nil
}

// appendInteger appends a public, positive x as DER.
func appendInteger(der []byte, x *integer) []byte {
	padded := mont.ToBytes(x)
	magnitude := bytes.TrimLeft(padded[:], "\x00")
	if magnitude[0] >= 0x80 {
		return append(append(der, byte(asn1.INTEGER), byte(len(magnitude)+1), 0), magnitude...)
	}
	return append(append(der, byte(asn1.INTEGER), byte(len(magnitude))), magnitude...)
}

// nonce derives k as RFC 6979, 3.2 does. The loop repeats once in 2³² times,
// and shows only that a discarded candidate was out of range.
func nonce(secret *[32]byte, e *integer) integer {
	var key, v [32]byte
	for i := range v {
		v[i] = 1
	}
	digest := mont.ToBytes(e)
	for round := range byte(2) {
		key = mac(&key, v[:], []byte{round}, secret[:], digest[:])
		v = mac(&key, v[:])
	}
	for {
		v = mac(&key, v[:])
		if k := mont.FromBytes(&v); isScalar(&k) {
			return k
		}
		key = mac(&key, v[:], []byte{0})
		v = mac(&key, v[:])
	}
}

var (
	innerPad = [sha256.BlockSize]byte(bytes.Repeat([]byte{0x36}, sha256.BlockSize))
	outerPad = [sha256.BlockSize]byte(bytes.Repeat([]byte{0x5c}, sha256.BlockSize))
)

// mac is HMAC-SHA-256 on the stack. crypto/hmac allocates for each new key, and
// a nonce takes three keys.
func mac(key *[32]byte, parts ...[]byte) [32]byte {
	input := append(make([]byte, 0, 3*sha256.BlockSize), innerPad[:]...)
	subtle.XORBytes(input, input, key[:])
	for _, part := range parts {
		input = append(input, part...)
	}
	inner := sha256.Sum256(input)

	input = append(input[:0], outerPad[:]...)
	subtle.XORBytes(input, input, key[:])
	return sha256.Sum256(append(input, inner[:]...))
}
