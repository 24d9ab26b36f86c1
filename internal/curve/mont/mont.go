// Package mont is constant-time arithmetic modulo a prime of up to 256 bits:
// the orders of both curves, and the field of P-256.
//
// Values are always fully reduced. Multiplication is Montgomery's, with
// R = 2²⁵⁶. A result may alias an operand.
package mont

import (
	"math/big"
	"math/bits"
)

// An Int has 256 bits, the least significant word first.
type Int = [4]uint64

// A Modulus is an odd prime below 2²⁵⁶ − 2¹⁹³. That leaves room in five words
// for a sum below 2m and a value times a word.
type Modulus struct {
	Value    Int
	R        Int // 1 in Montgomery form
	rSquared Int
	factor   uint64 // −1/m modulo 2⁶⁴
}

// NewModulus returns the modulus written in hex.
func NewModulus(hex string) Modulus {
	m, _ := new(big.Int).SetString(hex, 16)
	power := func(n uint) *big.Int { return new(big.Int).Lsh(big.NewInt(1), n) }
	residue := func(x *big.Int) Int { return FromBig(x.Mod(x, m)) }
	return Modulus{FromBig(m), residue(power(256)), residue(power(512)), -new(big.Int).ModInverse(m, power(64)).Uint64()}
}

// IsZero reports whether x is zero.
func IsZero(x *Int) bool { return x[0]|x[1]|x[2]|x[3] == 0 }

// Exceeds reports whether m > x.
func (m *Modulus) Exceeds(x *Int) bool {
	var borrow uint64
	for i := range x {
		_, borrow = bits.Sub64(x[i], m.Value[i], borrow)
	}
	return borrow == 1
}

// Reduce sets z to t modulo m, for a five-word t below 2m.
func (m *Modulus) Reduce(z *Int, t0, t1, t2, t3, t4 uint64) {
	u0, borrow := bits.Sub64(t0, m.Value[0], 0)
	u1, borrow := bits.Sub64(t1, m.Value[1], borrow)
	u2, borrow := bits.Sub64(t2, m.Value[2], borrow)
	u3, borrow := bits.Sub64(t3, m.Value[3], borrow)
	keep, _ := bits.Sub64(t4, 0, borrow) // all ones if t < m, else zero
	z[0], z[1], z[2], z[3] = u0^(t0^u0)&keep, u1^(t1^u1)&keep, u2^(t2^u2)&keep, u3^(t3^u3)&keep
}

// Add sets z to x + y.
func (m *Modulus) Add(z, x, y *Int) {
	t0, carry := bits.Add64(x[0], y[0], 0)
	t1, carry := bits.Add64(x[1], y[1], carry)
	t2, carry := bits.Add64(x[2], y[2], carry)
	t3, carry := bits.Add64(x[3], y[3], carry)
	m.Reduce(z, t0, t1, t2, t3, carry)
}

// Mul sets z to x·y/R. Only x need be below m.
func (m *Modulus) Mul(z, x, y *Int) {
	var t0, t1, t2, t3, t4, carry uint64 // below 2m between rounds
	for i := range y {
		u0, u1, u2, u3, u4 := timesWord(x, y[i])
		t0, carry = bits.Add64(t0, u0, 0)
		t1, carry = bits.Add64(t1, u1, carry)
		t2, carry = bits.Add64(t2, u2, carry)
		t3, carry = bits.Add64(t3, u3, carry)
		t4, _ = bits.Add64(t4, u4, carry)

		// Add the multiple of m that clears the low word, and drop that word.
		u0, u1, u2, u3, u4 = timesWord(&m.Value, t0*m.factor)
		_, carry = bits.Add64(t0, u0, 0)
		t0, carry = bits.Add64(t1, u1, carry)
		t1, carry = bits.Add64(t2, u2, carry)
		t2, carry = bits.Add64(t3, u3, carry)
		t3, t4 = bits.Add64(t4, u4, carry)
	}
	m.Reduce(z, t0, t1, t2, t3, t4)
}

func timesWord(x *Int, y uint64) (t0, t1, t2, t3, t4 uint64) {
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

// ToMontgomery sets z to x·R, for any x.
func (m *Modulus) ToMontgomery(z, x *Int) { m.Mul(z, &m.rSquared, x) }

// Residue returns any x modulo m.
func (m *Modulus) Residue(x Int) Int {
	m.Mul(&x, &m.R, &x)
	return x
}

// WideResidue returns low + high·2²⁵⁶ modulo m.
func (m *Modulus) WideResidue(low, high Int) Int {
	low = m.Residue(low)
	m.ToMontgomery(&high, &high)
	m.Add(&low, &low, &high)
	return low
}

// Invert raises x to m−2, in Montgomery form. It branches on that exponent only.
func (m *Modulus) Invert(z, x *Int) {
	powers := [16]Int{m.R}
	for i := 1; i < len(powers); i++ {
		m.Mul(&powers[i], &powers[i-1], x)
	}
	exponent := m.Value
	exponent[0] -= 2
	*z = m.R
	for bit := 252; bit >= 0; bit -= 4 {
		for range 4 {
			m.Mul(z, z, z)
		}
		if digit := exponent[bit/64] >> (bit % 64) & 15; digit != 0 {
			m.Mul(z, z, &powers[digit])
		}
	}
}

// InvertPublic is Invert for an x that is neither secret nor zero. It takes
// variable time, and much less.
func (m *Modulus) InvertPublic(z, x *Int) {
	*z = FromBig(new(big.Int).ModInverse(toBig(x), toBig(&m.Value)))
	m.ToMontgomery(z, z) // from 1/(a·R) to R/a
	m.ToMontgomery(z, z)
}
