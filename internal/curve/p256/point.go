package p256

import (
	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

// A point is (x/zz, y/zzz), where zz³ = zzz², in Montgomery form.
type point struct{ x, y, zz, zzz integer }

// An abscissa is the x/zz of a sum, which is all that ECDSA uses of it.
//
// The addition is not complete. If it ever meets two points with the same x,
// which would double or reach infinity, zz becomes zero and stays so. The caller
// must then leave that signature to the standard library.
type abscissa struct{ x, zz integer }

var adder = comb.Adder[abscissa]{Portable: addTerms, Lanes: addLanes}

// add adds the affine point (x, y), by Sutherland's "madd-2008-s".
func (p *point) add(x, y *integer) {
	var dx, dy, dx2, dx3, q integer
	mul(&dx, x, &p.zz)
	mul(&dy, y, &p.zzz)
	sub(&dx, &dx, &p.x)
	sub(&dy, &dy, &p.y)
	mul(&dx2, &dx, &dx)
	mul(&dx3, &dx2, &dx)
	mul(&q, &p.x, &dx2)
	mul(&p.x, &dy, &dy)
	mul(&p.zz, &p.zz, &dx2)
	sub(&p.x, &p.x, &dx3)
	sub(&p.x, &p.x, &q)
	sub(&p.x, &p.x, &q)
	mul(&p.y, &p.y, &dx3)
	sub(&q, &q, &p.x)
	mul(&q, &q, &dy)
	mul(&p.zzz, &p.zzz, &dx3)
	sub(&p.y, &q, &p.y)
}

func addTerms(sum *abscissa, terms []comb.Term) {
	var p point
	for i := range terms {
		term := &terms[i]
		x, y := comb.Words(&term.Coordinates[0]), comb.Words(&term.Coordinates[1])
		var negated integer
		sub(&negated, &negated, &y)
		for j := range y {
			y[j] ^= (y[j] ^ negated[j]) & term.Negative
		}
		if i == 0 {
			p = point{x, y, prime.R, prime.R}
		} else {
			p.add(&x, &y)
		}
	}
	*sum = abscissa{p.x, p.zz}
}

// sixteen is 16 in the lanes' Montgomery form: 2²⁶⁴ mod p. Their R is 16 times
// that of the tables, so an entry reads as a sixteenth of itself. An entry is
// only ever multiplied by zz or zzz, so keeping those 16 times too large cancels it.
var sixteen = integer{0x100, 0xffffff0000000000, 0xffffffffffffffff, 0x000000fffffffeff}

// addLanes follows addTerms and point.add step by step.
func addLanes(sums []abscissa, terms comb.Feed, k *ifma.Kernels, r *comb.Registers) {
	mul, sub := k.P256.Mul, k.P256.Sub
	x, y, zz, zzz, dx, dy, dx2, dx3, q, zero := &r[0], &r[1], &r[2], &r[3], &r[4], &r[5], &r[6], &r[7], &r[8], &r[9]
	*zero = ifma.Vec{}
	zz.Fill(&sixteen)
	*zzz = *zz
	// next sets (u, v) to the next term, on the scale of the sum.
	next := func(u, v *ifma.Vec) bool {
		negative := terms.Next()
		if negative == nil {
			return false
		}
		terms.Load(u, 0)
		mul(u, u, zz)
		terms.Load(v, 1)
		sub(q, zero, v)
		k.Swap(v, q, negative)
		mul(v, v, zzz)
		return true
	}

	next(x, y)
	for next(dx, dy) {
		sub(dx, dx, x)
		sub(dy, dy, y)
		mul(dx2, dx, dx)
		mul(dx3, dx2, dx)
		mul(q, x, dx2)
		mul(x, dy, dy)
		mul(zz, zz, dx2)
		sub(x, x, dx3)
		sub(x, x, q)
		sub(x, x, q)
		mul(y, y, dx3)
		sub(q, q, x)
		mul(q, q, dy)
		mul(zzz, zzz, dx3)
		sub(y, q, y)
	}

	q.Fill(&sixteen)
	mul(x, x, q) // as much too large as zz
	for i := range sums {
		sums[i] = abscissa{x.Lane(i, &prime.Value), zz.Lane(i, &prime.Value)}
	}
}
