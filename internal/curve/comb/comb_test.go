package comb

import (
	"crypto/elliptic"
	"math/big"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func toCoordinate(x *big.Int) (c Coordinate) {
	slices.Reverse(x.FillBytes(c[:]))
	return c
}

func toWords(x *big.Int) [4]uint64 {
	c := toCoordinate(x)
	return Words(&c)
}

// integerTable is the table of 1 in the integers modulo n.
func integerTable(n *big.Int, width int) *Table {
	shift := uint(0)
	return (&Group{toWords(n), 2}).NewTable(width, func(window []Coordinate) {
		for j := range len(window) / 2 {
			x := big.NewInt(int64(2*j + 1))
			window[2*j] = toCoordinate(x.Mod(x.Lsh(x, shift), n))
		}
		shift += uint(width)
	})
}

func total(terms []Term, n *big.Int) *big.Int {
	sum := new(big.Int)
	for _, term := range terms {
		slices.Reverse(term.Coordinates[0][:])
		x := new(big.Int).SetBytes(term.Coordinates[0][:])
		if term.Negative != 0 {
			x.Neg(x)
		}
		sum.Add(sum, x)
	}
	return sum.Mod(sum, n)
}

func TestTermsAddUpToTheScalar(t *testing.T) {
	edwardsOrder, _ := new(big.Int).SetString("7237005577332262213973186563042994240857116359379907606001950938285454250989", 10)
	for _, n := range []*big.Int{edwardsOrder, elliptic.P256().Params().N} {
		base, key := integerTable(n, 11), integerTable(n, 8)
		secret := NewSecretTable(func(width int) *Table { return integerTable(n, width) })
		scalars := rapid.Custom(func(t *rapid.T) *big.Int { // small, just under n, or neither
			k := new(big.Int).SetBytes(rapid.SliceOfN(rapid.Byte(), 0, 40).Draw(t, "magnitude"))
			if rapid.Bool().Draw(t, "negative") {
				k.Neg(k)
			}
			return k.Mod(k, n)
		})
		rapid.Check(t, func(t *rapid.T) {
			a, b := scalars.Draw(t, "a"), scalars.Draw(t, "b")
			if got := total(secret.Times([][4]uint64{toWords(a)}).terms(0, new(termBuffer)), n); got.Cmp(a) != 0 {
				t.Fatalf("the secret terms add up to %v", got)
			}
			got := total(Public{{base.Times(toWords(a)), key.Times(toWords(b))}}.terms(0, new(termBuffer)), n)
			if want := new(big.Int).Add(a, b); got.Cmp(want.Mod(want, n)) != 0 {
				t.Fatalf("the public terms add up to %v", got)
			}
		})
	}
}
