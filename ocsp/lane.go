package ocsp

import (
	"context"
	"runtime"
	"sync/atomic"
)

// maxWaiting bounds a lane's queue. Past it, clients are told to try later. It
// is long because a flood that waits costs nothing, while one that is refused
// asks again at once and takes the processor.
const maxWaiting = 4096

// A lane bounds how many signatures one class of request may ask for at once,
// so that a flood of that class leaves the HSM's other sessions free.
type lane struct {
	slots   chan struct{}
	waiting atomic.Int32
}

func newLane(width int) *lane { return &lane{slots: make(chan struct{}, width)} }

// enter reports whether the caller got a slot, which it must then leave.
func (l *lane) enter(ctx context.Context) bool {
	defer l.waiting.Add(-1)
	if l.waiting.Add(1) > maxWaiting {
		return false
	}
	select {
	case l.slots <- struct{}{}:
		// Whoever is handed a slot runs next, so a full queue would keep all others off the processor.
		runtime.Gosched()
		return true
	case <-ctx.Done():
		return false
	}
}

func (l *lane) leave() { <-l.slots }

// crowded reports whether requests wait for a slot.
func (l *lane) crowded() bool { return l.waiting.Load() > 0 }
