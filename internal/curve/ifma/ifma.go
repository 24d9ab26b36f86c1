// Package ifma does field arithmetic on many elements side by side, with the
// 52-bit multiply-add of AVX-512 IFMA. The assembly knows nothing of curves:
// the point formulas are Go, in the packages that call these kernels.
//
// # Limb bounds
//
// An element has five limbs in radix 2⁵². Every kernel takes and returns
// elements whose limbs are below 2⁵² and whose value is below 2p, so calls
// compose in any order. Inside a kernel no limb is negative or reaches 2⁵⁷:
//
//   - A column of a product sums at most nine 52-bit halves, and its reduction
//     adds at most six more and a carry: less than 16·2⁵².
//   - Mul modulo 2²⁵⁵−19 adds 608 = 2²⁶⁰ mod p times the high five columns to
//     the low five, and folds.
//   - Mul modulo the P-256 prime is Montgomery's with R = 2²⁶⁰. Its result is
//     below (2p)²/R + p < 1.25p.
//   - Sub first adds 4p, written so that each limb covers the subtrahend's.
//   - A fold, which also ends Add and Sub, replaces the bits q from 2ᵇ upwards,
//     where p has b bits, by q·(2ᵇ−p). That leaves less than 2ᵇ + 2²²⁸ < 2p.
//
// # Timing
//
// A kernel's only branch counts its four groups of eight lanes. No value moves
// from a vector register to a general one, so none can reach a branch or an
// address. Select picks among table entries by permuting registers. Gather does
// follow its pointers, and is for public data only.
package ifma

import "math/bits"

// Lanes is the number of elements in a [Vec]: four registers of eight, so that
// the processor has independent work while a multiplication is in flight.
const Lanes = 32

// A Row holds one word for each lane.
type Row [Lanes]uint64

// A Vec holds one field element in each lane, the least significant limb first.
type Vec [5]Row

// Entries locates a table entry for each lane: a run of little-endian 256-bit
// integers that starts Offsets bytes into the lane's table.
type Entries struct {
	Tables  [Lanes]*[32]byte
	Offsets Row
}

// A Menu holds the sixteen elements among which Select picks, limb by limb.
type Menu [5][16]uint64

// Field is the arithmetic of one prime. The result may alias an operand.
type Field struct {
	Mul, Add, Sub func(dst, a, b *Vec)
}

// Kernels is the set of assembly routines.
type Kernels struct {
	P25519 Field
	P256   Field // Mul returns a·b/2²⁶⁰

	// Swap exchanges a and b in the lanes where mask is all ones, and leaves
	// those where it is zero.
	Swap func(a, b *Vec, mask *Row)
	// Gather loads the integer at offset bytes into each entry of now, and
	// prefetches the same part of the entries in next.
	Gather func(dst *Vec, now, next *Entries, offset int)
	// Select sets each lane to the element of menu that index names.
	Select func(dst *Vec, menu *Menu, index *Row)
}

const limbMask = 1<<52 - 1

func split(x *[4]uint64) [5]uint64 {
	return [5]uint64{
		x[0] & limbMask,
		(x[0]>>52 | x[1]<<12) & limbMask,
		(x[1]>>40 | x[2]<<24) & limbMask,
		(x[2]>>28 | x[3]<<36) & limbMask,
		x[3] >> 16,
	}
}

// Set stores x as element i.
func (m *Menu) Set(i int, x *[4]uint64) {
	for j, limb := range split(x) {
		m[j][i] = limb
	}
}

// Fill sets every lane to x.
func (v *Vec) Fill(x *[4]uint64) {
	for j, limb := range split(x) {
		for i := range v[j] {
			v[j][i] = limb
		}
	}
}

// Lane returns the element in lane i, reduced below p in constant time.
func (v *Vec) Lane(i int, p *[4]uint64) [4]uint64 {
	x0 := v[0][i] | v[1][i]<<52
	x1 := v[1][i]>>12 | v[2][i]<<40
	x2 := v[2][i]>>24 | v[3][i]<<28
	x3 := v[3][i]>>36 | v[4][i]<<16

	y0, borrow := bits.Sub64(x0, p[0], 0)
	y1, borrow := bits.Sub64(x1, p[1], borrow)
	y2, borrow := bits.Sub64(x2, p[2], borrow)
	y3, borrow := bits.Sub64(x3, p[3], borrow)
	_, borrow = bits.Sub64(v[4][i]>>48, 0, borrow)

	keep := -borrow
	return [4]uint64{y0 ^ (x0^y0)&keep, y1 ^ (x1^y1)&keep, y2 ^ (x2^y2)&keep, y3 ^ (x3^y3)&keep}
}
