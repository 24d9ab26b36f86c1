package mont

import (
	"math/big"
	"testing"

	"pgregory.net/rapid"
)

var moduli = []Modulus{
	NewModulus("ffffffff00000001000000000000000000000000ffffffffffffffffffffffff"),
	NewModulus("ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551"),
	NewModulus("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed"),
}

func checkArithmetic(t rapid.TB, m *Modulus, a, b Int) {
	bigA, bigB, bigM, r := toBig(&a), toBig(&b), toBig(&m.Value), new(big.Int).Lsh(big.NewInt(1), 256)
	x, y := m.Residue(a), m.Residue(b)
	z := m.WideResidue(a, b)
	check := func(name string, want *big.Int) {
		if toBig(&z).Cmp(want.Mod(want, bigM)) != 0 {
			t.Fatalf("%s of %x and %x mod %x: got %x, want %x", name, bigA, bigB, bigM, toBig(&z), want)
		}
	}
	check("wide residue", new(big.Int).Add(bigA, new(big.Int).Mul(bigB, r)))
	m.Add(&z, &x, &y)
	check("sum", new(big.Int).Add(bigA, bigB))
	m.Mul(&z, &x, &b)
	check("product", new(big.Int).Mul(new(big.Int).Mul(bigA, bigB), new(big.Int).ModInverse(r, bigM)))
	if inverse := new(big.Int).ModInverse(bigA, bigM); inverse != nil {
		for _, invert := range []func(z, x *Int){m.Invert, m.InvertPublic} {
			m.ToMontgomery(&z, &a)
			invert(&z, &z)
			check("inverse", new(big.Int).Mul(inverse, r))
		}
	}
	if m.Exceeds(&a) != (bigM.Cmp(bigA) > 0) {
		t.Fatalf("%x and %x are compared wrongly", bigM, bigA)
	}
}

func TestArithmeticAgreesWithBigIntegers(t *testing.T) {
	for _, m := range moduli {
		integers := rapid.Custom(func(t *rapid.T) (x Int) {
			for i, near := range m.Value {
				bounds := rapid.SampledFrom([]uint64{0, 1, 1<<64 - 1, near - 1, near + 1})
				x[i] = rapid.OneOf(bounds, rapid.Just(near), rapid.Uint64()).Draw(t, "word")
			}
			return x
		})
		rapid.Check(t, func(t *rapid.T) {
			for range 10 {
				checkArithmetic(t, &m, integers.Draw(t, "a"), integers.Draw(t, "b"))
			}
		})
	}
}

func FuzzArithmetic(f *testing.F) {
	f.Add([]byte{1}, []byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, a, b []byte) {
		var x, y [32]byte
		copy(x[:], a)
		copy(y[:], b)
		for _, m := range moduli {
			checkArithmetic(t, &m, FromBytes(&x), FromBytes(&y))
		}
	})
}
