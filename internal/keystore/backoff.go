package keystore

import "time"

// The least and greatest time between attempts to reconnect or log in.
const (
	minRetryDelay = 100 * time.Millisecond
	maxRetryDelay = 2 * time.Second
)

// A backoff paces attempts, and remembers how the last one ended.
type backoff struct {
	next  time.Time
	delay time.Duration
	err   error
}

func (b *backoff) due(now time.Time) bool { return !now.Before(b.next) }

func (b *backoff) record(now time.Time, err error) {
	if err == nil {
		b.delay = 0
	}
	b.delay = min(max(2*b.delay, minRetryDelay), maxRetryDelay)
	b.next, b.err = now.Add(b.delay), err
}
