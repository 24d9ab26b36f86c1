// Package parallel spreads a loop over goroutines, and gathers their work into batches.
package parallel

import (
	"sync"
	"sync/atomic"
)

// For calls f(i) for each i below n, on at most the given number of
// goroutines, and returns when all calls have.
func For(n, workers int, f func(i int)) {
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			f(i)
		}
	}
	var others sync.WaitGroup
	for range min(n, workers) - 1 {
		others.Go(work)
	}
	work()
	others.Wait()
}
