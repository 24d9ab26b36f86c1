package parallel

import (
	"sync"
	"time"
)

// A Batcher joins concurrent callers' items, for work that costs less an item in a batch.
type Batcher[In, Out any] struct {
	Size     int
	Patience time.Duration // the longest that an item waits for others
	// Work returns a result for each item. It starts after all of them were given.
	Work func([]In) []Out

	mu   sync.Mutex
	open *batch[In, Out]
}

type batch[In, Out any] struct {
	items      []In
	results    []Out
	full, done chan struct{}
}

// Do returns an item's result. Only if more are coming does it wait for them.
func (b *Batcher[In, Out]) Do(item In, moreComing bool) Out {
	b.mu.Lock()
	if b.open == nil && !moreComing {
		b.mu.Unlock()
		return b.Work([]In{item})[0]
	}
	if b.open == nil {
		b.open = &batch[In, Out]{full: make(chan struct{}), done: make(chan struct{})}
	}
	ours := b.open
	place := len(ours.items)
	if ours.items = append(ours.items, item); len(ours.items) == b.Size || !moreComing {
		b.open = nil
		close(ours.full)
	}
	b.mu.Unlock()
	if place == 0 {
		b.lead(ours)
	}
	<-ours.done
	return ours.results[place]
}

func (b *Batcher[In, Out]) lead(ours *batch[In, Out]) {
	defer close(ours.done)
	select {
	case <-ours.full:
	case <-time.After(b.Patience):
		b.mu.Lock()
		if b.open == ours {
			b.open = nil
		}
		b.mu.Unlock()
	}
	ours.results = b.Work(ours.items)
}
