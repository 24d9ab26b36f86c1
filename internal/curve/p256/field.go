package p256

import (
	"encoding/binary"
	"math/bits"
)

// An integer has 256 bits, the least significant word first. Modulo the prime
// or the order it is always fully reduced, and for multiplication it is in
// Montgomery form with R = 2²⁵⁶. All arithmetic here takes constant time, and
// its result may alias an operand.
type integer = [4]uint64

// A modulus is the field's prime or the group's order.
type modulus struct {
	value    integer
	rSquared integer
}

const (
	p0, p1, p2, p3 = 0xffffffffffffffff, 0x00000000ffffffff, 0, 0xffffffff00000001
	n0, n1, n2, n3 = 0xf3b9cac2fc632551, 0xbce6faada7179e84, 0xffffffffffffffff, 0xffffffff00000000

	orderFactor = 0xccd1c8aaee00bc4f // −1/n modulo 2⁶⁴
)

var (
	prime = modulus{
		value:    integer{p0, p1, p2, p3},
		rSquared: integer{3, 0xfffffffbffffffff, 0xfffffffffffffffe, 0x00000004fffffffd},
	}
	order = modulus{
		value:    integer{n0, n1, n2, n3},
		rSquared: integer{0x83244c95be79eea2, 0x4699799c49bd6fa6, 0x2845b2392b6bec59, 0x66e12d94f3d95620},
	}
)

func fromBytes(b *[32]byte) integer {
	be := binary.BigEndian
	return integer{be.Uint64(b[24:]), be.Uint64(b[16:]), be.Uint64(b[8:]), be.Uint64(b[0:])}
}

func toBytes(x *integer) (b [32]byte) {
	for i, w := range x {
		binary.BigEndian.PutUint64(b[24-8*i:], w)
	}
	return b
}

func isZero(x *integer) bool { return x[0]|x[1]|x[2]|x[3] == 0 }

// exceeds reports whether m > x.
func (m *modulus) exceeds(x *integer) bool {
	var borrow uint64
	for i := range x {
		_, borrow = bits.Sub64(x[i], m.value[i], borrow)
	}
	return borrow == 1
}

// reduce sets z to t modulo m, for a five-word t below 2m.
func (m *modulus) reduce(z *integer, t0, t1, t2, t3, t4 uint64) {
	u0, borrow := bits.Sub64(t0, m.value[0], 0)
	u1, borrow := bits.Sub64(t1, m.value[1], borrow)
	u2, borrow := bits.Sub64(t2, m.value[2], borrow)
	u3, borrow := bits.Sub64(t3, m.value[3], borrow)
	keep, _ := bits.Sub64(t4, 0, borrow) // all ones if t < m, else zero
	z[0], z[1], z[2], z[3] = u0^(t0^u0)&keep, u1^(t1^u1)&keep, u2^(t2^u2)&keep, u3^(t3^u3)&keep
}

// residue returns any 256-bit x modulo m.
func (m *modulus) residue(x integer) integer {
	m.reduce(&x, x[0], x[1], x[2], x[3], 0)
	return x
}

func (m *modulus) add(z, x, y *integer) {
	t0, carry := bits.Add64(x[0], y[0], 0)
	t1, carry := bits.Add64(x[1], y[1], carry)
	t2, carry := bits.Add64(x[2], y[2], carry)
	t3, carry := bits.Add64(x[3], y[3], carry)
	m.reduce(z, t0, t1, t2, t3, carry)
}

// mul sets z to x·y/R.
func (m *modulus) mul(z, x, y *integer) {
	if m == &prime {
		mul(z, x, y)
	} else {
		mulOrder(z, x, y)
	}
}

func (m *modulus) toMontgomery(z, x *integer) { m.mul(z, x, &m.rSquared) }

// invert raises x to m−2, in Montgomery form. It branches on that exponent only.
func (m *modulus) invert(z, x *integer) {
	var powers [16]integer
	m.toMontgomery(&powers[0], &integer{1})
	for i := 1; i < len(powers); i++ {
		m.mul(&powers[i], &powers[i-1], x)
	}
	exponent := m.value
	exponent[0] -= 2
	*z = powers[0]
	for bit := 252; bit >= 0; bit -= 4 {
		for range 4 {
			m.mul(z, z, z)
		}
		if digit := exponent[bit/64] >> (bit % 64) & 15; digit != 0 {
			m.mul(z, z, &powers[digit])
		}
	}
}

// sub sets z to x−y modulo the prime.
func sub(z, x, y *integer) {
	t0, borrow := bits.Sub64(x[0], y[0], 0)
	t1, borrow := bits.Sub64(x[1], y[1], borrow)
	t2, borrow := bits.Sub64(x[2], y[2], borrow)
	t3, borrow := bits.Sub64(x[3], y[3], borrow)
	wrapped := -borrow
	m1, m3 := p1&wrapped, p3&wrapped
	t0, carry := bits.Add64(t0, wrapped, 0)
	t1, carry = bits.Add64(t1, m1, carry)
	t2, carry = bits.Add64(t2, p2, carry)
	t3, _ = bits.Add64(t3, m3, carry)
	z[0], z[1], z[2], z[3] = t0, t1, t2, t3
}

// timesWord returns the five words of x·y.
func timesWord(x *integer, y uint64) (t0, t1, t2, t3, t4 uint64) {
	h0, t0 := bits.Mul64(x[0], y)
	h1, t1 := bits.Mul64(x[1], y)
	h2, t2 := bits.Mul64(x[2], y)
	t4, t3 = bits.Mul64(x[3], y)
	t1, carry := bits.Add64(t1, h0, 0)
	t2, carry = bits.Add64(t2, h1, carry)
	t3, carry = bits.Add64(t3, h2, carry)
	t4, _ = bits.Add64(t4, 0, carry)
	return t0, t1, t2, t3, t4
}

// mul sets z to x·y/R modulo the prime. Between rounds t is below 2p, and
// t + x·word is below 2³²⁰ because p is below 2²⁵⁶ − 2²²³.
func mul(z, x, y *integer) {
	var t0, t1, t2, t3, t4, carry uint64
	for i := range y {
		h0, l0 := bits.Mul64(x[0], y[i])
		h1, l1 := bits.Mul64(x[1], y[i])
		h2, l2 := bits.Mul64(x[2], y[i])
		h3, l3 := bits.Mul64(x[3], y[i])
		t0, carry = bits.Add64(t0, l0, 0)
		t1, carry = bits.Add64(t1, l1, carry)
		t2, carry = bits.Add64(t2, l2, carry)
		t3, carry = bits.Add64(t3, l3, carry)
		t4, _ = bits.Add64(t4, 0, carry)
		t1, carry = bits.Add64(t1, h0, 0)
		t2, carry = bits.Add64(t2, h1, carry)
		t3, carry = bits.Add64(t3, h2, carry)
		t4, _ = bits.Add64(t4, h3, carry)

		// Add t0·p = t0·(p3·2¹⁹² + 2⁹⁶ − 1), which clears the low word, and drop that.
		high, low := bits.Mul64(t0, p3)
		left, right := t0<<32, t0>>32
		t0, carry = bits.Add64(t1, left, 0)
		t1, carry = bits.Add64(t2, right, carry)
		t2, carry = bits.Add64(t3, low, carry)
		t3, t4 = bits.Add64(t4, high, carry)
	}
	prime.reduce(z, t0, t1, t2, t3, t4)
}

// mulOrder sets z to x·y/R modulo the order, within the same bounds as mul.
func mulOrder(z, x, y *integer) {
	var t0, t1, t2, t3, t4, carry uint64
	for i := range y {
		u0, u1, u2, u3, u4 := timesWord(x, y[i])
		t0, carry = bits.Add64(t0, u0, 0)
		t1, carry = bits.Add64(t1, u1, carry)
		t2, carry = bits.Add64(t2, u2, carry)
		t3, carry = bits.Add64(t3, u3, carry)
		t4, _ = bits.Add64(t4, u4, carry)

		u0, u1, u2, u3, u4 = timesWord(&order.value, t0*orderFactor)
		_, carry = bits.Add64(t0, u0, 0)
		t0, carry = bits.Add64(t1, u1, carry)
		t1, carry = bits.Add64(t2, u2, carry)
		t2, carry = bits.Add64(t3, u3, carry)
		t3, t4 = bits.Add64(t4, u4, carry)
	}
	order.reduce(z, t0, t1, t2, t3, t4)
}
