package edwards

import (
	"sync"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/mont"
)

// A verification adds 23 entries of the generator's table (2.2 MiB) and 32 of
// the key's (384 KiB). Sixteen keys and the generator then fit in 9 MiB of
// last-level cache; one more bit for keys would double that to save 3 additions.
const (
	baseWidth = 11
	keyWidth  = 8
)

var (
	order = mont.NewModulus("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed")
	group = &comb.Group{Order: order.Value, Coordinates: 3}
)

var (
	baseTable    = sync.OnceValue(func() *comb.Table { return generatorTable(baseWidth) })
	signingTable = sync.OnceValue(func() *comb.SecretTable { return comb.NewSecretTable(generatorTable) })
)

func generatorTable(width int) *comb.Table {
	return newTable(edwards25519.NewGeneratorPoint(), width)
}

// A Key is a public key A, with the table of −A.
type Key struct {
	encoded [32]byte // as given, which need not be canonical
	table   *comb.Table
}

// KeySize returns the bytes in a key's table.
func KeySize() int { return group.TableSize(keyWidth) }

// NewKey builds the table of a public key. It returns nil unless the key is a
// point in the subgroup of prime order. Every honestly made key is; for another,
// a scalar could not be taken modulo that order.
func NewKey(key []byte) *Key {
	a, err := new(edwards25519.Point).SetBytes(key)
	if err != nil {
		return nil
	}
	minusA := new(edwards25519.Point).Negate(a)
	orderLessOne := group.Order
	orderLessOne[0]--
	encoded := comb.FromWords(orderLessOne)
	scalar, err := edwards25519.NewScalar().SetCanonicalBytes(encoded[:])
	if err != nil || new(edwards25519.Point).ScalarMult(scalar, a).Equal(minusA) != 1 {
		return nil
	}
	return &Key{[32]byte(key), newTable(minusA, keyWidth)}
}

// newTable overwrites p.
func newTable(p *edwards25519.Point, width int) *comb.Table {
	half, d := ratio(1, 2), ratio(121665, 121666)
	d.Negate(d)
	points := make([]point, 1<<(width-1))
	return group.NewTable(width, func(window []comb.Coordinate) {
		var multiple, step edwards25519.Point
		step.Double(p)
		multiple.Set(p)
		for j := range points {
			if j > 0 {
				multiple.Add(&multiple, &step)
			}
			x, y, z, _ := multiple.ExtendedCoordinates()
			points[j] = point{*x, *y, *z}
		}
		p.Add(p, &multiple) // 2ʷ·p, for the next window

		normalize(points)
		var v field.Element
		for j := range points {
			x, y, entry := &points[j].x, &points[j].y, window[j*group.Coordinates:]
			entry[halfSum] = comb.Coordinate(v.Multiply(v.Add(y, x), half).Bytes())
			entry[halfDifference] = comb.Coordinate(v.Multiply(v.Subtract(y, x), half).Bytes())
			entry[scaledProduct] = comb.Coordinate(v.Multiply(v.Multiply(x, y), d).Bytes())
		}
	})
}

func ratio(numerator, denominator uint32) *field.Element {
	v := new(field.Element).One()
	return v.Mult32(v.Invert(v.Mult32(v, denominator)), numerator)
}
