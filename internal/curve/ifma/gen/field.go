package main

import (
	"crypto/elliptic"
	"math/big"
	"slices"

	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/reg"
)

// A field emits Mul, Add and Sub for one prime.
type field struct {
	name string
	p    *big.Int
	// reduce turns the ten columns of a product into five, for which it needs
	// the constants in multiplier.
	reduce     func(f *field, k *kernel, t element) element
	multiplier []uint64
}

func fields() []*field {
	p25519 := new(big.Int).Sub(power(255), big.NewInt(19))
	p256 := elliptic.P256().Params().P
	return []*field{
		{"25519", p25519, (*field).wrapAround, []uint64{19 << (limbs*limbBits - 255)}},
		{"P256", p256, (*field).montgomery, split(new(big.Int).Add(p256, big.NewInt(1)))},
	}
}

func power(n int) *big.Int { return new(big.Int).Lsh(big.NewInt(1), uint(n)) }

func split(x *big.Int) []uint64 {
	out := make([]uint64, limbs)
	for i := range out {
		limb := new(big.Int).Rsh(x, uint(i*limbBits))
		out[i] = limb.And(limb, big.NewInt(limbMask)).Uint64()
	}
	return out
}

func (f *field) emit() {
	f.operation("mul", f.multiplier, func(k *kernel, a element, b reg.Register) element {
		return f.reduce(f, k, product(k, a, b))
	})
	f.operation("add", nil, func(k *kernel, a element, b reg.Register) element {
		for i := range a {
			asm.VPADDQ(k.row(b, i), a[i], a[i])
		}
		return f.fold(k, a)
	})
	bias := f.bias()
	f.operation("sub", bias, func(k *kernel, a element, b reg.Register) element {
		for i := range a {
			asm.VPADDQ(k.constant(bias[i]), a[i], a[i])
			asm.VPSUBQ(k.row(b, i), a[i], a[i])
		}
		return f.fold(k, a)
	})
}

// operation emits a function that stores what compute returns, with its limbs carried.
func (f *field) operation(name string, constants []uint64, compute func(k *kernel, a element, b reg.Register) element) {
	k := begin(name+f.name, "func(dst, a, b *uint64)")
	dst, a, b := argument("dst"), argument("a"), argument("b")
	k.hoist(slices.Concat([]uint64{limbMask, 1<<f.topBits() - 1}, f.excess(), constants)...)
	k.loop(func() {
		t := compute(k, k.load(a), b)
		asm.Comment("Carry")
		for i := range limbs - 1 {
			carry(t, i)
			asm.VPANDQ(k.constant(limbMask), t[i], t[i])
		}
		k.store(t, dst)
	})
}

// topBits is the size of the top limb of p.
func (f *field) topBits() int { return f.p.BitLen() - (limbs-1)*limbBits }

// excess is 2ᵇ−p, where p has b bits.
func (f *field) excess() []uint64 { return split(new(big.Int).Sub(power(f.p.BitLen()), f.p)) }

// bias is 4p, with each low limb having borrowed 2⁵² from the next.
func (f *field) bias() []uint64 {
	bias := split(new(big.Int).Lsh(f.p, 2))
	for i := range limbs - 1 {
		bias[i] += 1 << limbBits
		bias[i+1]--
	}
	return bias
}

// carry adds what limb i holds above 52 bits to the next. It does not clear
// those bits, which a multiplication ignores.
func carry(t element, i int) {
	asm.VPADDQ(shiftRight(t[i], limbBits), t[i+1], t[i+1])
}

func product(k *kernel, a element, b reg.Register) element {
	asm.Comment("Schoolbook product")
	t := make(element, 2*limbs)
	for i := range t {
		t[i] = zero()
	}
	for i := range limbs {
		bi := load(k.row(b, i))
		for j := range limbs {
			asm.VPMADD52LUQ(bi, a[j], t[i+j])
			asm.VPMADD52HUQ(bi, a[j], t[i+j+1])
		}
	}
	return t
}

// addMultiple adds c times the low 52 bits of m to t. Those are below 2^mBits.
func addMultiple(k *kernel, t element, m reg.VecVirtual, mBits int, c []uint64) {
	for i, limb := range c {
		if limb != 0 {
			asm.VPMADD52LUQ(k.constant(limb), m, t[i])
		}
		if limb > 1<<(limbBits-mBits) {
			asm.VPMADD52HUQ(k.constant(limb), m, t[i+1])
		}
	}
}

// fold brings a value whose top limb is below 2⁵⁷ under 2p.
func (f *field) fold(k *kernel, t element) element {
	asm.Comment("Fold the bits above p")
	top := t[limbs-1]
	q := shiftRight(top, f.topBits())
	asm.VPANDQ(k.constant(1<<f.topBits()-1), top, top)
	addMultiple(k, t, q, 57-f.topBits(), f.excess())
	return t
}

// wrapAround reduces modulo 2²⁵⁵−19, where 2²⁶⁰ is a small number.
func (f *field) wrapAround(k *kernel, t element) element {
	asm.Comment("Add 2^260 mod p times the high columns to the low ones")
	low, high := slices.Concat(t[:limbs], element{zero()}), t[limbs:]
	for i := range limbs {
		if i < limbs-1 {
			carry(high, i)
		}
		addMultiple(k, low[i:], high[i], limbBits, f.multiplier)
	}
	// The last column was below 2⁴⁴, so at most two bits spilled over.
	asm.VPADDQ(shiftLeft(low[limbs], limbBits), low[limbs-1], low[limbs-1])
	return f.fold(k, low[:limbs])
}

// montgomery divides by 2²⁶⁰ modulo a prime that is −1 modulo 2⁵². Then the
// multiple of p that clears a limb m is m·p = m·(p+1) − m.
func (f *field) montgomery(k *kernel, t element) element {
	asm.Comment("Montgomery reduction")
	for i := range limbs {
		carry(t, i)
		addMultiple(k, t[i:], t[i], limbBits, f.multiplier)
	}
	return t[limbs:]
}
