package p256

import (
	"crypto/ecdsa"
	"sync"

	"filippo.io/nistec"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/mont"
)

// A verification adds 24 entries of the generator's table (1.5 MiB) and 32 of
// the key's (256 KiB). An entry is the affine x and y: one cache line.
const (
	baseWidth = 11
	keyWidth  = 8
)

var group = &comb.Group{Order: order.Value, Coordinates: 2}

var (
	baseTable    = sync.OnceValue(func() *comb.Table { return generatorTable(baseWidth) })
	signingTable = sync.OnceValue(func() *comb.SecretTable { return comb.NewSecretTable(generatorTable) })
)

func generatorTable(width int) *comb.Table {
	return newTable(nistec.NewP256Point().SetGenerator(), width)
}

// A Key is a public key with its table.
type Key struct {
	public *ecdsa.PublicKey
	table  *comb.Table
}

// KeySize returns the bytes in a key's table.
func KeySize() int { return group.TableSize(keyWidth) }

// NewKey builds the table of a public key. It returns nil unless the key is a
// point on P-256.
func NewKey(key *ecdsa.PublicKey) *Key {
	encoded, err := key.Bytes()
	if err != nil {
		return nil
	}
	q, err := nistec.NewP256Point().SetBytes(encoded)
	if err != nil {
		return nil
	}
	return &Key{key, newTable(q, keyWidth)}
}

// newTable overwrites p. Each addition is of 2p to a small odd multiple of p,
// so the two never share an x.
func newTable(p *nistec.P256Point, width int) *comb.Table {
	points := make([]point, 1<<(width-1))
	inverses := make([]integer, len(points))
	return group.NewTable(width, func(window []comb.Coordinate) {
		multiple := affine(p)
		step := affine(p.Double(p))
		for range width - 1 {
			p.Double(p) // up to 2ʷ·p, for the next window
		}
		for j := range points {
			points[j], inverses[j] = multiple, multiple.zzz
			multiple.add(&step.x, &step.y)
		}

		comb.Invert(inverses, mul, prime.Invert)
		for j := range points {
			var x, y integer
			mul(&y, &points[j].y, &inverses[j])
			mul(&x, &points[j].zz, &inverses[j]) // 1/z
			mul(&x, &x, &x)
			mul(&x, &x, &points[j].x)
			window[2*j], window[2*j+1] = comb.FromWords(x), comb.FromWords(y)
		}
	})
}

func affine(p *nistec.P256Point) point {
	encoded := p.Bytes()
	x, y := mont.FromBytes((*[32]byte)(encoded[1:])), mont.FromBytes((*[32]byte)(encoded[33:]))
	prime.ToMontgomery(&x, &x)
	prime.ToMontgomery(&y, &y)
	return point{x, y, prime.R, prime.R}
}
