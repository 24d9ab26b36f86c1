package edwards

import (
	"filippo.io/edwards25519/field"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

// A table entry for the point (x, y) holds these three coordinates. Its
// negative has the first two exchanged and the third negated.
const (
	halfSum        = iota // (y+x)/2
	halfDifference        // (y−x)/2
	scaledProduct         // d·x·y
)

// A point is (x/z, y/z).
type point struct{ x, y, z field.Element }

// Both adders use the mixed addition in extended coordinates of Hisil, Wong,
// Carter and Dawson, with every intermediate value halved. It is complete: it
// has no special cases on this curve.
var adder = comb.Adder[point]{Portable: addTerms, Lanes: addLanes}

func load(v *field.Element, c *comb.Coordinate) {
	_, _ = v.SetBytes(c[:]) // fails only on a wrong length
}

func addTerms(sum *point, terms []comb.Term) {
	x, y, z := &sum.x, &sum.y, &sum.z
	var t, a, b, c, e, f, g, h field.Element
	for i := range terms {
		term := &terms[i]
		negative := int(term.Negative & 1)
		load(&a, &term.Coordinates[halfDifference])
		load(&b, &term.Coordinates[halfSum])
		a.Swap(&b, negative)
		if i == 0 {
			x.Subtract(&b, &a)
			y.Add(&b, &a)
			z.One()
			t.Multiply(x, y)
			continue
		}
		load(&c, &term.Coordinates[scaledProduct])
		e.Subtract(y, x)
		h.Add(y, x)
		c.Multiply(&c, &t)
		a.Multiply(&a, &e)
		b.Multiply(&b, &h)
		f.Subtract(z, &c)
		g.Add(z, &c)
		f.Swap(&g, negative)
		e.Subtract(&b, &a)
		h.Add(&b, &a)
		z.Multiply(&f, &g)
		x.Multiply(&e, &f)
		y.Multiply(&g, &h)
		t.Multiply(&e, &h)
	}
}

func addLanes(sums []point, terms comb.Feed, k *ifma.Kernels, r *comb.Registers) {
	mul, add, sub := k.P25519.Mul, k.P25519.Add, k.P25519.Sub
	x, y, z, t, a, b, c, e, f, h := &r[0], &r[1], &r[2], &r[3], &r[4], &r[5], &r[6], &r[7], &r[8], &r[9]
	g := c

	negative := terms.Next()
	terms.Load(a, halfDifference)
	terms.Load(b, halfSum)
	k.Swap(a, b, negative)
	sub(x, b, a)
	add(y, b, a)
	z.Fill(&[4]uint64{1})
	mul(t, x, y)

	for negative = terms.Next(); negative != nil; negative = terms.Next() {
		// The loads stand apart to give their prefetches time.
		terms.Load(c, scaledProduct)
		mul(c, c, t)
		terms.Load(a, halfDifference)
		sub(e, y, x)
		add(h, y, x)
		sub(f, z, c)
		add(g, z, c)
		terms.Load(b, halfSum)
		k.Swap(f, g, negative)
		k.Swap(a, b, negative)
		mul(a, a, e)
		mul(b, b, h)
		mul(z, f, g)
		sub(e, b, a)
		add(h, b, a)
		mul(t, e, h)
		mul(x, e, f)
		mul(y, g, h)
	}

	for i := range sums {
		loadLane(&sums[i].x, x, i)
		loadLane(&sums[i].y, y, i)
		loadLane(&sums[i].z, z, i)
	}
}

var prime = [4]uint64{1<<64 - 19, 1<<64 - 1, 1<<64 - 1, 1<<63 - 1}

func loadLane(dst *field.Element, v *ifma.Vec, lane int) {
	c := comb.FromWords(v.Lane(lane, &prime))
	load(dst, &c)
}

// normalize scales every point to z = 1, with one inversion for all.
func normalize(points []point) {
	inverses := make([]field.Element, len(points))
	for i := range points {
		inverses[i] = points[i].z
	}
	comb.Invert(inverses,
		func(z, x, y *field.Element) { z.Multiply(x, y) },
		func(z, x *field.Element) { z.Invert(x) })
	for i := range points {
		p := &points[i]
		p.x.Multiply(&p.x, &inverses[i])
		p.y.Multiply(&p.y, &inverses[i])
		p.z.One()
	}
}

// encode returns the canonical encoding of a normalized point (RFC 8032, 5.1.2).
func (p *point) encode() [32]byte {
	out := [32]byte(p.y.Bytes())
	out[31] |= byte(p.x.IsNegative() << 7)
	return out
}
