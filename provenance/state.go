package provenance

import (
	"cmp"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// state is what the layer remembers. It changes only through apply, which sees
// every entry in order, both live and at start, so a restart changes no decision.
type state struct {
	nonces     recent[nonceKey, struct{}]
	deliveries recent[uint64, float64] // the warrant of each, if above 0
	writes     writeMarks
	assurance  *apae.Engine
	runs       runState

	lastNews      uint64 // the last entry that is not itself about anchoring
	anchoredTo    uint64 // the last checkpoint anchored
	checkpoint    record.Head
	prunedThrough uint64
	// When the oldest news was logged that no anchor covers, and that no checkpoint does.
	unanchoredSince, newsSince time.Time
}

func newState(replayWindow time.Duration) state {
	return state{nonces: recent[nonceKey, struct{}]{keep: replayWindow}, writes: writeMarks{}, runs: runState{}}
}

// A nonceKey stands for one agent's nonce. A signature binds the two together.
type nonceKey [16]byte

func nonceKeyOf(agentID, hexNonce string) nonceKey {
	digest := warrant.Hash([]byte(agentID), []byte(hexNonce))
	return nonceKey(digest[:16])
}

func (s *state) apply(e *warrant.LogEntry, c *record.Context) {
	s.runs.apply(e, c)
	switch {
	case c.Event == record.Checkpoint:
		s.checkpoint, s.newsSince = record.HeadOf(e), time.Time{}
		return
	case c.Event == record.Anchored:
		s.anchoredTo, s.unanchoredSince = s.checkpoint.SequenceNumber, s.newsSince
		return
	case c.Event == record.Request:
		s.nonces.add(nonceKeyOf(c.AgentID, c.Nonce), struct{}{}, c.LoggedAt)
	case c.Event == record.Delivered && c.Warrant != nil && *c.Warrant > 0:
		s.deliveries.add(e.SequenceNumber, *c.Warrant, c.LoggedAt)
	case c.Event == record.Reviewed && c.Review != nil:
		s.writes.release(e.SourceID, c.AgentID, c.Review.Through, e.SequenceNumber)
	case c.Event == record.Pruned && c.Pruned != nil:
		s.prunedThrough = c.Pruned.Last.SequenceNumber
		for _, w := range c.Pruned.Writes {
			s.writes.mark(w.SourceID, w.AgentID, w.SequenceNumber)
		}
	}
	if c.Assurance != nil {
		s.assurance.Apply(c.Assurance, c.LoggedAt)
	}
	if c.Write {
		s.writes.mark(e.SourceID, c.AgentID, e.SequenceNumber)
	}
	s.lastNews = e.SequenceNumber
	s.unanchoredSince, s.newsSince = cmp.Or(s.unanchoredSince, c.LoggedAt), cmp.Or(s.newsSince, c.LoggedAt)
}

const (
	generationSize = 1 << 19
	generationMost = 1 << 23
)

// recent remembers at least its last generationSize keys, and every key for at
// least keep. It forgets a generation at a time.
type recent[K comparable, V any] struct {
	keep       time.Duration
	young, old map[K]V
	turned     time.Time // when old took its last key
}

func (r *recent[K, V]) get(key K) (V, bool) {
	if value, ok := r.young[key]; ok {
		return value, true
	}
	value, ok := r.old[key]
	return value, ok
}

func (r *recent[K, V]) add(key K, value V, now time.Time) {
	if r.young == nil || len(r.young) >= generationSize && r.mayForget(now) {
		r.old, r.young, r.turned = r.young, make(map[K]V), now
	}
	r.young[key] = value
}

func (r *recent[K, V]) mayForget(now time.Time) bool {
	return r.keep == 0 || r.old == nil || now.Sub(r.turned) >= r.keep
}

// full says that keys come faster than they can be kept.
func (r *recent[K, V]) full(now time.Time) bool {
	return len(r.young) >= generationMost && !r.mayForget(now)
}
