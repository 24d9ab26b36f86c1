package p256

import (
	"math/bits"

	"github.com/warrant-ca/wcad/internal/curve/mont"
)

type integer = mont.Int

var (
	prime = mont.NewModulus("ffffffff00000001000000000000000000000000ffffffffffffffffffffffff")
	order = mont.NewModulus("ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551")
)

// The words of the prime above the lowest, which is all ones. Nearly all the
// portable path's time goes to sub and mul, so they make use of that shape.
const p1, p2, p3 = 0x00000000ffffffff, 0, 0xffffffff00000001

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

// mul is prime.Mul, with the same bounds.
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
	prime.Reduce(z, t0, t1, t2, t3, t4)
}
