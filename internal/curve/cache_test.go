package curve

import (
	"crypto"
	"slices"
	"sync"
	"testing"
)

func uses(n int, keys ...PublicKey) []Item {
	var round []Item
	for _, key := range keys {
		round = append(round, Item{Key: key})
	}
	return slices.Repeat(round, n)
}

func TestATableIsEarnedAcrossBatchesAndServesItsOwn(t *testing.T) {
	c, key := newCache(1<<20), must(publicKeyOf(edKey(1)))
	if tables := c.tables(uses(usesToEarn-2, key)); slices.ContainsFunc(tables, func(t *table) bool { return t != nil }) {
		t.Error("a table came early")
	}
	if tables := c.tables(uses(2, key)); tables[0] == nil || tables[1] != tables[0] {
		t.Error("the batch that earned the table did not get it")
	}
}

func TestAFullCacheEvictsOnlyIdleTables(t *testing.T) {
	a, b, d := PublicKey(seed(1)), PublicKey(seed(2)), PublicKey(seed(3))
	c := newCache(2*tableSize(a) + 1)
	if _, admitted := c.count(uses(10*usesToEarn, a, b, d)); len(admitted) != 2 || !slices.Equal(c.residents.Keys(), []PublicKey{a, b}) {
		t.Errorf("three busy keys with room for two built %d tables", len(admitted))
	}
	c.count(uses(usesToEarn, b, d))
	if !slices.Equal(c.residents.Keys(), []PublicKey{b, d}) || c.free != 1 {
		t.Errorf("the idle table did not give way: %d residents, %d bytes free", c.residents.Len(), c.free)
	}
	if _, admitted := newCache(tableSize(a) - 1).count(uses(2*usesToEarn, a)); len(admitted) != 0 {
		t.Error("a table was built with no room for it")
	}
}

func TestKeysUsedOnceBuildNothingAndAreForgotten(t *testing.T) {
	c := newCache(1 << 30)
	for i := range 2*maxCandidates + 1 {
		c.count(uses(1, PublicKey(seed(i))))
	}
	if c.residents.Len() != 0 || len(c.candidates) > maxCandidates {
		t.Errorf("%d tables and %d candidates", c.residents.Len(), len(c.candidates))
	}
}

func TestVerdictsHoldWhileTablesComeAndGo(t *testing.T) {
	t.Parallel()
	var batches [][]Item
	for _, key := range []crypto.Signer{edKey(1), p256Key(1), edKey(2), p256Key(2)} {
		forged := signed(key, nil)
		forged.Message = []byte("x")
		batches = append(batches, slices.Repeat([]Item{signed(key, nil), forged}, usesToEarn/2))
	}
	v, want := NewVerifier(700<<10), slices.Repeat([]bool{true, false}, usesToEarn/2)
	var wg sync.WaitGroup
	for worker := range 4 {
		wg.Go(func() {
			for i := range 8 {
				if got := v.Verify(batches[(worker+i/2)%len(batches)]); !slices.Equal(got, want) {
					t.Errorf("got %v", got)
				}
			}
		})
	}
	wg.Wait()
}
