package provenance

import "sync"

// slots bound the work in progress. A principal gets one only while it holds fewer
// than are free, so however slowly it sends or waits, it leaves others half.
type slots struct {
	mu   sync.Mutex
	free int
	held map[string]int
}

func newSlots(n int) *slots { return &slots{free: n, held: map[string]int{}} }

func (s *slots) take(id string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held[id] >= s.free {
		return false
	}
	s.held[id]++
	s.free--
	return true
}

func (s *slots) give(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free++
	if s.held[id]--; s.held[id] == 0 {
		delete(s.held, id)
	}
}

// enter authenticates a token, and gives its principal a slot until leave is called.
func (l *Layer) enter(s *slots, token string, role Role) (_ Principal, leave func(), _ error) {
	p, err := l.door.admit(token, role)
	if err != nil {
		return p, nil, err
	}
	if !s.take(p.ID) {
		return p, nil, refuse(Overloaded, nil)
	}
	return p, func() { s.give(p.ID) }, nil
}
