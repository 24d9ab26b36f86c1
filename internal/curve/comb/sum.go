package comb

import "github.com/warrant-ca/wcad/internal/curve/ifma"

// A Term is a table entry to add, on the portable path.
type Term struct {
	Coordinates [3]Coordinate
	Negative    uint64 // all ones to subtract it
}

// A Feed supplies the terms of up to [ifma.Lanes] sums in step.
type Feed interface {
	// Next moves to the next term, at first to the first. It returns the mask of
	// the lanes that subtract it, or nil after the last.
	Next() *ifma.Row
	// Load reads one coordinate of the current term.
	Load(dst *ifma.Vec, coordinate int)
}

// Sums is a batch of sums with equally many terms: [Public] or [Secret].
type Sums interface {
	len() int
	// terms returns the terms of sum i, in buf.
	terms(i int, buf *termBuffer) []Term
	// feed returns a feed of the sums from start to end.
	feed(k *ifma.Kernels, start, end int) Feed
}

type termBuffer [64]Term

// Registers is working memory for a curve's formulas.
type Registers [10]ifma.Vec

// An Adder is a curve's two ways to add up terms into a point P. Neither may
// branch on a term.
type Adder[P any] struct {
	Portable func(sum *P, terms []Term)
	Lanes    func(sums []P, terms Feed, k *ifma.Kernels, r *Registers)
}

// FewestLanes is the least number of sums worth a pass over all the lanes.
const FewestLanes = 6

// Add computes every sum, with the kernels unless they are nil.
func (a Adder[P]) Add(k *ifma.Kernels, sums Sums) []P {
	out := make([]P, sums.len())
	done := 0
	if k != nil && len(out) >= FewestLanes {
		r := new(Registers)
		for len(out)-done >= FewestLanes {
			end := min(done+ifma.Lanes, len(out))
			a.Lanes(out[done:end], sums.feed(k, done, end), k, r)
			done = end
		}
	}
	if done < len(out) {
		buf := new(termBuffer)
		for i := done; i < len(out); i++ {
			a.Portable(&out[i], sums.terms(i, buf))
		}
	}
	return out
}

// Invert replaces each of xs, none of them zero, by its inverse, with one call
// of invert and three multiplications each (Montgomery's trick).
func Invert[E any](xs []E, mul func(z, x, y *E), invert func(z, x *E)) {
	if len(xs) == 0 {
		return
	}
	prefix := make([]E, len(xs))
	prefix[0] = xs[0]
	for i := 1; i < len(xs); i++ {
		mul(&prefix[i], &prefix[i-1], &xs[i])
	}
	last := len(xs) - 1
	invert(&prefix[last], &prefix[last])
	for i := last; i > 0; i-- {
		// prefix[i] is the inverse of the product of xs[:i+1].
		x := &prefix[i-1]
		mul(&xs[i], &xs[i], &prefix[i])
		mul(x, x, &prefix[i])
		*x, xs[i] = xs[i], *x
	}
	xs[0] = prefix[0]
}
