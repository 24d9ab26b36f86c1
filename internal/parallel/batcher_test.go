package parallel

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestABatchEndsWhenFullLastOrLateAndEachCallerGetsItsOwnResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		batches := make(chan int, 10)
		sizes := func() (since []int) {
			for len(batches) > 0 {
				since = append(since, <-batches)
			}
			return since
		}
		b := &Batcher[int, int]{Size: 4, Patience: time.Second, Work: func(items []int) (negated []int) {
			batches <- len(items)
			for _, item := range items {
				negated = append(negated, -item)
			}
			return negated
		}}
		start := time.Now()
		var callers sync.WaitGroup
		for i, moreComing := range []bool{false, true, true, true, true, true, false, true, true, true} {
			callers.Go(func() {
				if got := b.Do(i, moreComing); got != -i {
					t.Errorf("item %d got %d", i, got)
				}
			})
			synctest.Wait()
		}
		if sizes := sizes(); !slices.Equal(sizes, []int{1, 4, 2}) || time.Since(start) != 0 {
			t.Errorf("batches of %v after %s", sizes, time.Since(start))
		}
		callers.Wait()
		if sizes := sizes(); !slices.Equal(sizes, []int{3}) || time.Since(start) != time.Second {
			t.Errorf("batches of %v after %s", sizes, time.Since(start))
		}
	})
}
