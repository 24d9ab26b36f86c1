package p256

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/asn1"
	"math/big"
	"testing"

	"filippo.io/nistec"
	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/ifma/ifmatest"
	"github.com/warrant-ca/wcad/internal/curve/mont"
)

var bigP, bigN = elliptic.P256().Params().P, elliptic.P256().Params().N

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func bigBytes(x *big.Int) []byte { return x.FillBytes(make([]byte, 32)) }

func TestFieldShortcutsAgreeWithTheGeneralArithmetic(t *testing.T) {
	elements := rapid.Custom(func(t *rapid.T) (x integer) {
		for i, near := range prime.Value {
			bounds := rapid.SampledFrom([]uint64{0, 1, 1<<64 - 1, near - 1, near + 1})
			x[i] = rapid.OneOf(bounds, rapid.Just(near), rapid.Uint64()).Draw(t, "word")
		}
		return prime.Residue(x)
	})
	rapid.Check(t, func(t *rapid.T) {
		for range 50 {
			x, y := elements.Draw(t, "x"), elements.Draw(t, "y")
			var got, want integer
			mul(&got, &x, &y)
			if prime.Mul(&want, &x, &y); got != want {
				t.Fatalf("product: got %x, want %x", got, want)
			}
			sub(&got, &x, &y)
			if prime.Add(&want, &got, &y); want != x || !prime.Exceeds(&got) {
				t.Fatalf("difference: got %x", got)
			}
		}
	})
}

func modN(x *big.Int) *big.Int { return x.Mod(x, bigN) }

func times(x, y *big.Int) *big.Int { return modN(new(big.Int).Mul(x, y)) }

func inverse(x *big.Int) *big.Int { return new(big.Int).ModInverse(x, bigN) }

func baseMult(k *big.Int) *nistec.P256Point {
	return must(nistec.NewP256Point().ScalarBaseMult(bigBytes(k)))
}

func keyAt(q *nistec.P256Point) *Key {
	return NewKey(must(ecdsa.ParseUncompressedPublicKey(elliptic.P256(), q.Bytes())))
}

// craft returns the check with this r whose verification computes u1·G + u2·Q.
func craft(key *Key, u1, u2, r *big.Int) Check {
	s := times(r, inverse(u2))
	signature := must(asn1.Marshal(struct{ R, S *big.Int }{r, s}))
	return Check{key, [32]byte(bigBytes(times(u1, s))), signature, new(bool)}
}

// agree returns how many checks are valid, having held each to the standard library.
func agree(t *testing.T, k *ifma.Kernels, checks []Check) (valid int) {
	t.Helper()
	for len(checks) < comb.FewestLanes {
		checks = append(checks, craft(checks[0].Key, big.NewInt(5), big.NewInt(7), big.NewInt(9)))
	}
	Verify(k, checks)
	for i, c := range checks {
		if want := ecdsa.VerifyASN1(c.Key.public, c.Digest[:], c.Signature); *c.Valid != want {
			t.Errorf("check %d: got %v for digest %x, signature %x", i, *c.Valid, c.Digest, c.Signature)
		} else if want {
			valid++
		}
	}
	return valid
}

func TestSumsThatDoubleOrReachInfinityGetTheLibrarysVerdict(t *testing.T) {
	// With Q = ±G the two tables hold the same points, so small scalars collide.
	var checks []Check
	var genuine, exceptional int
	for _, d := range []*big.Int{big.NewInt(1), modN(big.NewInt(-1))} {
		key := keyAt(baseMult(d))
		for _, a := range []int64{0, 1, 2, -1, 255, 2047, -2047, 1793} {
			for _, b := range []int64{1, -1, 2, 255} {
				u1, u2 := modN(big.NewInt(a)), modN(big.NewInt(b))
				if x, err := baseMult(modN(new(big.Int).Add(u1, times(u2, d)))).BytesX(); err == nil {
					checks = append(checks, craft(key, u1, u2, modN(new(big.Int).SetBytes(x))))
					genuine++
					if sum := adder.Add(nil, comb.Public{{comb.Base: baseTable().Times(mont.FromBig(u1)), comb.Key: key.table.Times(mont.FromBig(u2))}}); mont.IsZero(&sum[0].zz) {
						exceptional++
					}
				}
				checks = append(checks, craft(key, u1, u2, big.NewInt(1)))
			}
		}
	}
	if exceptional == 0 || 2*genuine == len(checks) {
		t.Fatalf("of %d checks, %d are finite and %d of those exceptional: the test misses a case", len(checks), genuine, exceptional)
	}
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if valid := agree(t, k, checks); valid != genuine {
			t.Errorf("%d are valid, want %d", valid, genuine)
		}
	})
}

// keyGiving returns a key for which u1·G + u2·Q has the first x from start on that is on the curve.
func keyGiving(start, u1, u2 *big.Int) (key *Key, x *big.Int) {
	for x = new(big.Int).Set(start); ; x.Add(x, big.NewInt(1)) {
		if q, err := nistec.NewP256Point().SetBytes(append([]byte{2}, bigBytes(x)...)); err == nil {
			q.Add(q, baseMult(modN(new(big.Int).Neg(u1))))
			return keyAt(must(q.ScalarMult(q, bigBytes(inverse(u2))))), x
		}
	}
}

func TestAbscissaIsComparedModuloTheOrderAndNotThePrime(t *testing.T) {
	u1, u2 := inverse(big.NewInt(3)), inverse(big.NewInt(11))
	high, pastOrder := keyGiving(new(big.Int).Add(bigN, big.NewInt(1)), u1, u2)
	low, small := keyGiving(big.NewInt(1), u1, u2)
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if agree(t, k, []Check{craft(high, u1, u2, new(big.Int).Sub(pastOrder, bigN)), craft(low, u1, u2, small)}) != 2 {
			t.Error("r = x mod n was refused")
		}
		if agree(t, k, []Check{
			craft(high, u1, u2, pastOrder),
			craft(low, u1, u2, new(big.Int).Add(small, bigN)),
			craft(low, u1, u2, modN(new(big.Int).Add(small, bigP))), // r + n = x + p
		}) != 0 {
			t.Error("another r was accepted")
		}
	})
}

func TestDigestsPastTheOrderSignAndVerifyAsInTheLibrary(t *testing.T) {
	key := must(ecdsa.ParseRawPrivateKey(elliptic.P256(), bigBytes(modN(big.NewInt(-1)))))
	var digests [][32]byte
	n, ones := order.Value, ^uint64(0)
	for _, e := range []integer{{}, {1}, {n[0] - 1, n[1], n[2], n[3]}, n, {n[0] + 1, n[1], n[2], n[3]}, {ones, ones, ones, ones}} {
		digests = append(digests, mont.ToBytes(&e))
	}
	public := NewKey(&key.PublicKey)
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		var checks []Check
		for i, got := range must(Sign(k, key, digests)) {
			if want := must(key.Sign(nil, digests[i][:], crypto.SHA256)); string(got) != string(want) {
				t.Errorf("digest %x: got %x, want %x", digests[i], got, want)
			}
			checks = append(checks, Check{public, digests[i], got, new(bool)})
		}
		if agree(t, k, checks) != len(digests) {
			t.Error("a signature was refused")
		}
	})
}
