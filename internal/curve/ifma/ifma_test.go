package ifma_test

import (
	"crypto/elliptic"
	"encoding/binary"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/ifma/ifmatest"
)

const limbMask = 1<<52 - 1

func power(n uint) *big.Int { return new(big.Int).Lsh(big.NewInt(1), n) }

func fromWords(words []uint64, bits uint) *big.Int {
	x := new(big.Int)
	for i := len(words) - 1; i >= 0; i-- {
		x.Lsh(x, bits).Add(x, new(big.Int).SetUint64(words[i]))
	}
	return x
}

func word(x *big.Int, i int, bits uint) uint64 {
	w := new(big.Int).Rsh(x, uint(i)*bits)
	return w.Mod(w, power(bits)).Uint64()
}

func limbs(v *ifma.Vec, lane int) []uint64 {
	return []uint64{v[0][lane], v[1][lane], v[2][lane], v[3][lane], v[4][lane]}
}

func value(v *ifma.Vec, lane int) *big.Int { return fromWords(limbs(v, lane), 52) }

// extremes fills a Vec with values below 2p: near 0, p and 2p, or made of limbs at their bounds.
func extremes(random *rand.Rand, p *big.Int) *ifma.Vec {
	v, limit := new(ifma.Vec), new(big.Int).Lsh(p, 1)
	for lane := range ifma.Lanes {
		var x *big.Int
		if random.IntN(4) == 0 {
			x = big.NewInt(random.Int64N(5) - 2)
			x.Add(x, new(big.Int).Mul(p, big.NewInt(random.Int64N(2))))
		} else {
			var l [5]uint64
			for i := range l {
				l[i] = []uint64{0, 1, limbMask, limbMask, limbMask - 1, random.Uint64() & limbMask}[random.IntN(6)]
			}
			top := word(limit, 4, 52)
			l[4] = []uint64{0, top - 1, top / 2, top/2 + 1, random.Uint64N(top)}[random.IntN(5)]
			x = fromWords(l[:], 52)
		}
		x.Mod(x, limit)
		for i := range v {
			v[i][lane] = word(x, i, 52)
		}
	}
	return v
}

func checkArithmetic(t *testing.T, k *ifma.Kernels, random *rand.Rand) {
	p256 := elliptic.P256().Params().P
	for _, f := range []struct {
		ifma.Field
		p, scale *big.Int
	}{
		{k.P25519, new(big.Int).Sub(power(255), big.NewInt(19)), big.NewInt(1)},
		{k.P256, p256, new(big.Int).ModInverse(power(260), p256)},
	} {
		prime := [4]uint64{word(f.p, 0, 64), word(f.p, 1, 64), word(f.p, 2, 64), word(f.p, 3, 64)}
		a, b := extremes(random, f.p), extremes(random, f.p)
		for _, op := range []struct {
			name   string
			kernel func(dst, a, b *ifma.Vec)
			want   func(z, x, y *big.Int) *big.Int
		}{
			{"+", f.Add, (*big.Int).Add},
			{"-", f.Sub, (*big.Int).Sub},
			{"*", f.Mul, func(z, x, y *big.Int) *big.Int { return z.Mul(z.Mul(x, y), f.scale) }},
		} {
			got, overA, overB := ifma.Vec{}, *a, *b
			op.kernel(&got, a, b)
			op.kernel(&overA, &overA, b)
			op.kernel(&overB, a, &overB)
			if overA != got || overB != got {
				t.Fatalf("%s changes when its result aliases an operand", op.name)
			}
			for lane := range ifma.Lanes {
				x, y, l := value(a, lane), value(b, lane), limbs(&got, lane)
				if l[0]|l[1]|l[2]|l[3]|l[4] > limbMask || value(&got, lane).Cmp(new(big.Int).Lsh(f.p, 1)) >= 0 {
					t.Fatalf("%x %s %x mod %x is out of bounds: %x", x, op.name, y, f.p, l)
				}
				want, reduced := op.want(new(big.Int), x, y), got.Lane(lane, &prime)
				if want.Mod(want, f.p).Cmp(fromWords(reduced[:], 64)) != 0 {
					t.Fatalf("%x %s %x mod %x: got %x, want %x", x, op.name, y, f.p, reduced, want)
				}
			}
		}
	}
}

func TestArithmeticAgreesWithBigIntegersAndKeepsItsBounds(t *testing.T) {
	// With IFMA at hand, this also holds the interpreter to the real thing.
	for _, k := range []*ifma.Kernels{ifmatest.Kernels(t), ifmatest.Interpreted(t)} {
		for seed := range uint64(100) {
			checkArithmetic(t, k, rand.New(rand.NewPCG(seed, seed)))
		}
	}
}

func FuzzArithmetic(f *testing.F) {
	f.Add(uint64(1), uint64(2))
	k := ifmatest.Kernels(f)
	f.Fuzz(func(t *testing.T, a, b uint64) { checkArithmetic(t, k, rand.New(rand.NewPCG(a, b))) })
}

func TestEachLaneGetsItsOwnData(t *testing.T) {
	k, random := ifmatest.Kernels(t), rand.New(rand.NewPCG(1, 2))
	var entries [16][3][32]byte
	var integers [16][4]uint64 // each entry's last coordinate
	var menu ifma.Menu
	for i := range entries {
		for j := range integers[i] {
			integers[i][j] = random.Uint64()
			binary.LittleEndian.PutUint64(entries[i][2][8*j:], integers[i][j])
		}
		menu.Set(i, &integers[i])
	}
	var located ifma.Entries
	var index, mask ifma.Row
	for lane, i := range random.Perm(ifma.Lanes) {
		index[lane], mask[lane] = uint64(i%16), -random.Uint64N(2)
		located.Tables[lane], located.Offsets[lane] = &entries[i%16/4*4][0], uint64(i%4*96)
	}

	var gathered, selected, kept, taken ifma.Vec
	k.Gather(&gathered, &located, &ifma.Entries{}, 64)
	k.Select(&selected, &menu, &index)
	kept = gathered
	k.Swap(&kept, &taken, &mask)
	for lane := range ifma.Lanes {
		want, holder, other := fromWords(integers[index[lane]][:], 64), &kept, &taken
		if mask[lane] != 0 {
			holder, other = other, holder
		}
		for name, v := range map[string]*ifma.Vec{"Gather": &gathered, "Select": &selected, "Swap": holder} {
			if got := value(v, lane); got.Cmp(want) != 0 {
				t.Errorf("%s, lane %d: got %x, want %x", name, lane, got, want)
			}
		}
		if value(other, lane).Sign() != 0 {
			t.Errorf("Swap, lane %d: both hold a value", lane)
		}
	}
}
