package warrant

import "sync"

// memoBudget bounds a memo by the text of the credentials that it holds: about
// 20,000 of the usual size.
const memoBudget = 32 << 20

// A memo remembers what was worked out from a credential. When full it forgets
// at random, which unlike LRU still serves sources that recur in a long cycle.
// The zero memo is ready for concurrent use.
type memo[V any] struct {
	mu      sync.RWMutex
	entries map[string]memoEntry[V]
	spent   int
}

type memoEntry[V any] struct {
	value *V
	cost  int
}

// get returns nil for a key that it does not hold.
func (m *memo[V]) get(key []byte) *V {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.entries[string(key)].value
}

func (m *memo[V]) add(key []byte, value *V, cost int) {
	if cost > maxCredentialSize {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries == nil {
		m.entries = make(map[string]memoEntry[V])
	}
	m.spent += cost - m.entries[string(key)].cost
	m.entries[string(key)] = memoEntry[V]{value, cost}
	for key, entry := range m.entries {
		if m.spent <= memoBudget {
			break
		}
		m.spent -= entry.cost
		delete(m.entries, key)
	}
}
