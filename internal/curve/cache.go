package curve

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// usesToEarn is about what a table costs to build, in verifications by the
	// standard library. A key that stops right then has cost twice as much as it
	// had to, and no pattern of use costs more.
	usesToEarn = 32
	// maxCandidates bounds the keys whose uses are being counted.
	maxCandidates = 1 << 14
)

// A cache decides which keys get a table.
type cache struct {
	mu         sync.Mutex
	clock      uint64 // counts items
	free       int    // bytes
	candidates map[PublicKey]candidate
	residents  *simplelru.LRU[PublicKey, *resident]
}

type candidate struct {
	uses      int
	firstUsed uint64
}

type resident struct {
	key      PublicKey
	lastUsed uint64
	table    atomic.Pointer[table] // nil while it is being built, or if the key can have none
}

func newCache(memory int) *cache {
	residents, _ := simplelru.NewLRU[PublicKey, *resident](math.MaxInt, nil) // fails only on a size below 1
	return &cache{free: memory, candidates: map[PublicKey]candidate{}, residents: residents}
}

// tables returns each item's table, or nil, after building those that the items
// earn. It never waits for a table that another goroutine is building.
func (c *cache) tables(items []Item) []*table {
	residents, admitted := c.count(items)
	for _, r := range admitted {
		r.table.Store(newTable(r.key))
	}
	tables := make([]*table, len(items))
	for i, r := range residents {
		if r != nil {
			tables[i] = r.table.Load()
		}
	}
	return tables
}

// count records a use of each item's key. It returns each item's resident, or
// nil, and the new residents, whose tables the caller must build.
func (c *cache) count(items []Item) (residents, admitted []*resident) {
	residents = make([]*resident, len(items))
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range items {
		c.clock++
		r, ok := c.residents.Get(items[i].Key)
		if !ok {
			if r = c.consider(items[i].Key); r == nil {
				continue
			}
			admitted = append(admitted, r)
		}
		residents[i], r.lastUsed = r, c.clock
	}
	if len(admitted) > 0 { // a new table also serves the items that earned it
		for i := range items {
			residents[i], _ = c.residents.Peek(items[i].Key)
		}
	}
	return residents, admitted
}

// consider counts a use of a key with no table, and admits the key if that earns one.
func (c *cache) consider(key PublicKey) *resident {
	seen, ok := c.candidates[key]
	if !ok {
		if len(c.candidates) == maxCandidates {
			clear(c.candidates)
		}
		seen.firstUsed = c.clock
	}
	if seen.uses++; seen.uses < usesToEarn {
		c.candidates[key] = seen
		return nil
	}
	delete(c.candidates, key)

	// Only a table that lay idle all the while gives way. Otherwise, with more
	// busy keys than room, they would evict each other in turn.
	for c.free < tableSize(key) {
		_, oldest, ok := c.residents.GetOldest()
		if !ok || oldest.lastUsed > seen.firstUsed {
			return nil
		}
		c.residents.RemoveOldest()
		c.free += tableSize(oldest.key)
	}
	r := &resident{key: key}
	c.free -= tableSize(key)
	c.residents.Add(key, r)
	return r
}
