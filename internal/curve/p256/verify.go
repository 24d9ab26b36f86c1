// Package p256 signs and verifies batches of ECDSA signatures on P-256, with
// the results of crypto/ecdsa. Package curve explains how.
package p256

import (
	"crypto/ecdsa"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/mont"
)

// A Check is one signature to verify.
type Check struct {
	Key       *Key
	Digest    [32]byte
	Signature []byte
	Valid     *bool // receives the verdict
}

// Verify decides each check as ecdsa.VerifyASN1 does: the x of (e/s)·G + (r/s)·Q
// must be r modulo the order.
func Verify(k *ifma.Kernels, checks []Check) {
	pending := make([]*Check, 0, len(checks))
	rs, inverses := make([]integer, 0, len(checks)), make([]integer, 0, len(checks))
	for i := range checks {
		c := &checks[i]
		*c.Valid = false
		if r, s, ok := parseSignature(c.Signature); ok {
			order.ToMontgomery(&s, &s)
			pending, rs, inverses = append(pending, c), append(rs, r), append(inverses, s)
		}
	}
	comb.Invert(inverses, order.Mul, order.InvertPublic)

	base := baseTable()
	pairs := make(comb.Public, len(pending))
	for i, c := range pending {
		// Of each product one factor is in Montgomery form, so the result is not.
		u1, u2 := mont.FromBytes(&c.Digest), rs[i]
		order.Mul(&u1, &inverses[i], &u1)
		order.Mul(&u2, &inverses[i], &u2)
		pairs[i] = comb.Pair{comb.Base: base.Times(u1), comb.Key: c.Key.table.Times(u2)}
	}
	for i, sum := range adder.Add(k, pairs) {
		c := pending[i]
		if mont.IsZero(&sum.zz) {
			*c.Valid = ecdsa.VerifyASN1(c.Key.public, c.Digest[:], c.Signature)
		} else {
			*c.Valid = sum.matches(&rs[i])
		}
	}
}

// matches reports whether x/zz is r or, if that is below the prime, r + n.
func (a *abscissa) matches(r *integer) bool {
	var wrapped integer
	prime.Add(&wrapped, r, &order.Value) // falls below n if r + n reaches the prime
	return a.equals(*r) || !order.Exceeds(&wrapped) && a.equals(wrapped)
}

func (a *abscissa) equals(x integer) bool {
	prime.ToMontgomery(&x, &x)
	mul(&x, &x, &a.zz)
	return x == a.x
}

// parseSignature reads strict DER with the parser that crypto/ecdsa uses.
func parseSignature(signature []byte) (r, s integer, ok bool) {
	input := cryptobyte.String(signature)
	var pair cryptobyte.String
	ok = input.ReadASN1(&pair, asn1.SEQUENCE) && input.Empty() &&
		readScalar(&pair, &r) && readScalar(&pair, &s) && pair.Empty()
	return r, s, ok
}

// readScalar reads an INTEGER from 1 to n−1.
func readScalar(input *cryptobyte.String, x *integer) bool {
	var magnitude []byte
	var padded [32]byte
	if !input.ReadASN1Integer(&magnitude) || len(magnitude) > len(padded) {
		return false
	}
	copy(padded[len(padded)-len(magnitude):], magnitude)
	*x = mont.FromBytes(&padded)
	return isScalar(x)
}

func isScalar(x *integer) bool { return !mont.IsZero(x) && order.Exceeds(x) }
