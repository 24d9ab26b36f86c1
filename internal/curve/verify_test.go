package curve

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/asn1"
	"encoding/hex"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"filippo.io/edwards25519"

	"github.com/warrant-ca/wcad/internal/curve/comb"
	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/ifma/ifmatest"
	"github.com/warrant-ca/wcad/internal/vectors"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func unhex(s string) []byte { return must(hex.DecodeString(s)) }

func seed(n int) []byte {
	sum := sha256.Sum256(fmt.Append(nil, n))
	return sum[:]
}

func edKey(n int) crypto.Signer { return ed25519.NewKeyFromSeed(seed(n)) }

func p256Key(n int) crypto.Signer { return must(ecdsa.ParseRawPrivateKey(elliptic.P256(), seed(n))) }

func signed(key crypto.Signer, message []byte) Item {
	return Item{must(publicKeyOf(key)), message, must(signOne(key, message))}
}

// A tableSet gives every key a table at once, earned or not.
type tableSet map[PublicKey]*table

// agree holds each verdict to the standard library's, and returns them. The
// items are repeated until the last of them is sure to go through the lanes.
func (s tableSet) agree(t *testing.T, k *ifma.Kernels, items []Item) []bool {
	t.Helper()
	padded := items
	if len(items) > 0 {
		padded = slices.Concat(items, slices.Repeat(items[:1], comb.FewestLanes))
	}
	return s.agreeExactly(t, k, padded)[:len(items)]
}

func (s tableSet) agreeExactly(t *testing.T, k *ifma.Kernels, items []Item) []bool {
	t.Helper()
	tables := make([]*table, len(items))
	for i, item := range items {
		if _, ok := s[item.Key]; !ok {
			s[item.Key] = newTable(item.Key)
		}
		tables[i] = s[item.Key]
	}
	valid := verify(fixedPath(k), items, tables)
	for i, item := range items {
		if valid[i] != verifyOne(item) {
			t.Errorf("item %d of %d: got %v for key %x, message %x, signature %x", i, len(items), valid[i], item.Key, item.Message, item.Signature)
		}
	}
	return valid
}

// edVectors returns the keys of sign.input, and what each signed.
func edVectors(t *testing.T) (keys []ed25519.PrivateKey, items []Item) {
	for line := range strings.Lines(string(vectors.Read(t, "ed25519/sign.input"))) {
		f := strings.Split(line, ":")
		keys = append(keys, unhex(f[0]))
		items = append(items, Item{PublicKey(unhex(f[1])), unhex(f[2]), unhex(f[3])[:ed25519.SignatureSize]})
	}
	if len(items) != 128 {
		t.Fatalf("read %d vectors, want 128", len(items))
	}
	return keys, items
}

func TestEd25519VectorsVerify(t *testing.T) {
	t.Parallel()
	_, items := edVectors(t)
	tables := tableSet{}
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if i := slices.Index(tables.agree(t, k, items), false); i >= 0 {
			t.Errorf("vector %d was refused", i)
		}
	})
	for key, table := range tables {
		if table == nil {
			t.Errorf("key %x got no table", key)
		}
	}
}

func der(r, s *big.Int) []byte { return must(asn1.Marshal(struct{ R, S *big.Int }{r, s})) }

func TestNISTVectorsGetTheirVerdicts(t *testing.T) {
	var items []Item
	var want []bool
	v := map[string]string{}
	for line := range strings.Lines(string(vectors.Read(t, "ecdsa-p256-sigver/SigVer-P256-SHA256.rsp"))) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), " = ")
		if v[name] = value; name == "Result" {
			signature := der(new(big.Int).SetBytes(unhex(v["R"])), new(big.Int).SetBytes(unhex(v["S"])))
			items = append(items, Item{PublicKey(unhex("04" + v["Qx"] + v["Qy"])), unhex(v["Msg"]), signature})
			want = append(want, value[0] == 'P')
		}
	}
	tables := tableSet{}
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if got := tables.agree(t, k, items); len(got) != 15 || !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

// batchLengths covers the short batches, and each side of a full set of lanes.
func batchLengths() []int {
	lengths := []int{ifma.Lanes - 1, ifma.Lanes, ifma.Lanes + 1, ifma.Lanes + comb.FewestLanes, 2*ifma.Lanes + 1}
	for n := range 18 {
		lengths = append(lengths, n)
	}
	return lengths
}

func TestBatchesOfAnyLengthWithForgeriesAgreeWithTheLibrary(t *testing.T) {
	t.Parallel()
	keys, tables := []crypto.Signer{edKey(1), edKey(2), p256Key(1), p256Key(2)}, tableSet{}
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		random := rand.New(rand.NewPCG(1, 2))
		for _, keys := range [][]crypto.Signer{keys[:2], keys[2:], keys} {
			for _, n := range batchLengths() {
				items, genuine := make([]Item, n), make([]bool, n)
				for i := range items {
					items[i] = signed(keys[random.IntN(len(keys))], seed(random.Int()))
					if genuine[i] = random.IntN(3) > 0; !genuine[i] {
						target := [][]byte{items[i].Message, items[i].Signature}[random.IntN(2)]
						target[random.IntN(len(target))] ^= 1 << random.IntN(8)
					}
				}
				if got := tables.agreeExactly(t, k, items); !slices.Equal(got, genuine) {
					t.Errorf("got %v, want %v", got, genuine)
				}
			}
		}
	})
}

// smallOrder returns every encoding of the eight points of small order,
// canonical or not: y may be y + p, and the sign of x = 0 may be set.
func smallOrder() (encodings [][]byte) {
	generator := must(new(edwards25519.Point).SetBytes(unhex("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")))
	for p, i := edwards25519.NewIdentityPoint(), 0; i < 8; p, i = p.Add(p, generator), i+1 {
		encodings = append(encodings, p.Bytes())
	}
	ones := strings.Repeat("ff", 30)
	for _, s := range []string{"01" + strings.Repeat("00", 30) + "80", "ec" + ones + "ff", "ed" + ones + "7f", "ed" + ones + "ff", "ee" + ones + "7f", "ee" + ones + "ff"} {
		encodings = append(encodings, unhex(s))
	}
	return encodings
}

// edSigned signs with the secret a and the nonce r, whatever key and commitment say.
func edSigned(a, r *edwards25519.Scalar, key, commitment, message []byte) Item {
	digest := sha512.Sum512(slices.Concat(commitment, key, message))
	s := must(edwards25519.NewScalar().SetUniformBytes(digest[:]))
	return Item{PublicKey(key), message, slices.Concat(commitment, s.MultiplyAdd(s, a, r).Bytes())}
}

func TestSmallAndMixedOrderPointsAgreeWithTheLibrary(t *testing.T) {
	t.Parallel()
	// Each choice is a scalar times the generator, plus a point of small order.
	type choice struct {
		scalar  *edwards25519.Scalar
		encoded []byte
	}
	var choices []choice
	scalar := must(edwards25519.NewScalar().SetBytesWithClamping(seed(1)))
	for i, encoded := range smallOrder() {
		choices = append(choices, choice{edwards25519.NewScalar(), encoded})
		if p := must(new(edwards25519.Point).SetBytes(encoded)); i < 8 {
			choices = append(choices, choice{scalar, p.Add(p, new(edwards25519.Point).ScalarBaseMult(scalar)).Bytes()})
		}
	}
	var items []Item
	for _, key := range choices {
		for _, commitment := range choices {
			items = append(items, edSigned(key.scalar, commitment.scalar, key.encoded, commitment.encoded, seed(len(items))))
		}
	}
	tables := tableSet{}
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if valid := tables.agree(t, k, items); !slices.Contains(valid, true) || !slices.Contains(valid, false) {
			t.Error("the verdicts are all alike, so they show nothing")
		}
	})
}

func TestEd25519ScalarsAtAndPastTheOrderAreRefused(t *testing.T) {
	order := unhex("edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010")
	reversed := func(b []byte) []byte {
		b = slices.Clone(b)
		slices.Reverse(b)
		return b
	}
	// Under the neutral key, [S]B = R makes any S valid: here 0 and −1.
	neutral, minusB := edwards25519.NewIdentityPoint().Bytes(), new(edwards25519.Point).Negate(edwards25519.NewGeneratorPoint())
	genuine := []Item{
		signed(edKey(1), nil),
		{PublicKey(neutral), nil, slices.Concat(neutral, make([]byte, 32))},
		{PublicKey(neutral), nil, slices.Concat(minusB.Bytes(), []byte{order[0] - 1}, order[1:])},
	}
	items := slices.Clone(genuine)
	for _, item := range genuine {
		s := new(big.Int).SetBytes(reversed(item.Signature[32:]))
		for range 14 {
			s.Add(s, new(big.Int).SetBytes(reversed(order)))
			items = append(items, Item{item.Key, nil, slices.Concat(item.Signature[:32], reversed(s.FillBytes(make([]byte, 32))))})
		}
		items = append(items, Item{item.Key, nil, nil}, Item{item.Key, nil, item.Signature[:63]}, Item{item.Key, nil, append(item.Signature, 0)})
	}
	wantOnlyFirstValid(t, len(genuine), items)
}

func wantOnlyFirstValid(t *testing.T, n int, items []Item) {
	tables := tableSet{}
	ifmatest.Paths(t, func(t *testing.T, k *ifma.Kernels) {
		if valid := tables.agree(t, k, items); slices.Contains(valid[:n], false) || slices.Contains(valid[n:], true) {
			t.Errorf("got %v, want only the first %d valid", valid, n)
		}
	})
}

func TestLooseDERAndScalarsOutOfRangeAreRefused(t *testing.T) {
	var genuine Item
	var sig struct{ R, S *big.Int }
	for i := 0; sig.R == nil || sig.R.BitLen() < 256; i++ { // until r needs its leading zero
		genuine = signed(p256Key(1), seed(i))
		must(asn1.Unmarshal(genuine.Signature, &sig))
	}
	n, zero := elliptic.P256().Params().N, new(big.Int)
	r, s, body := must(asn1.Marshal(sig.R)), must(asn1.Marshal(sig.S)), genuine.Signature[2:]
	sequence := func(parts ...[]byte) []byte {
		return append([]byte{0x30, byte(len(slices.Concat(parts...)))}, slices.Concat(parts...)...)
	}
	var items []Item
	for _, signature := range [][]byte{
		sequence(r, s), der(sig.R, new(big.Int).Sub(n, sig.S)), // the two valid ones
		der(new(big.Int).Add(sig.R, n), sig.S), der(sig.R, new(big.Int).Add(sig.S, n)), der(sig.R, new(big.Int).Neg(sig.S)),
		der(zero, sig.S), der(sig.R, zero), der(zero, zero), der(n, sig.S), der(sig.R, n),
		der(new(big.Int).SetBit(sig.R, 256, 1), sig.S),
		sequence([]byte{2, 34, 0}, r[2:], s), sequence([]byte{2, 32}, r[3:], s), sequence([]byte{2, 0x81}, r[1:], s),
		sequence(r), sequence(r, s, s), sequence(r, s, []byte{0}), sequence(r, []byte{2, 0}), append(sequence(r, s), 0),
		slices.Concat([]byte{0x30, 0x81, byte(len(body))}, body), slices.Concat([]byte{0x30, 0x80}, body, []byte{0, 0}),
		slices.Concat([]byte{0x31, byte(len(body))}, body), genuine.Signature[:len(body)], nil,
	} {
		items = append(items, Item{genuine.Key, genuine.Message, signature})
	}
	wantOnlyFirstValid(t, 2, items)
}

func TestKeysThatAreNotPointsVerifyNothing(t *testing.T) {
	ed, ec := signed(edKey(1), nil), signed(p256Key(1), nil)
	items := []Item{ed, ec}
	for _, key := range []PublicKey{"", "\x00", ed.Key[:31], "\x02" + PublicKey(make([]byte, 31)), ec.Key[:64] + "x", "\x02" + ec.Key[1:33], "\x03" + ec.Key[1:33]} {
		items = append(items, Item{key, nil, ed.Signature}, Item{key, nil, ec.Signature})
	}
	wantOnlyFirstValid(t, 2, items)
}

func FuzzVerify(f *testing.F) {
	for _, key := range []crypto.Signer{edKey(1), p256Key(1)} {
		item := signed(key, seed(1))
		f.Add([]byte(item.Key), item.Message, item.Signature)
	}
	for _, encoded := range smallOrder() {
		f.Add(encoded, []byte{}, slices.Concat(encoded, make([]byte, 32)))
	}
	k, tables := ifmatest.Kernels(f), tableSet{}
	f.Fuzz(func(t *testing.T, key, message, signature []byte) {
		if len(tables) > 100 {
			clear(tables)
		}
		items := []Item{{PublicKey(key), message, signature}}
		tables.agreeExactly(t, nil, items)
		tables.agree(t, k, items)
	})
}
