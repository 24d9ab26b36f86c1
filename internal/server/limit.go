package server

import (
	"net/http"
	"net/netip"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/httpd"
)

const (
	trackedClients = 1 << 14
	burstSeconds   = 10
)

// A limiter gives each client address a token bucket.
type limiter struct {
	perSecond float64
	mu        sync.Mutex
	buckets   *simplelru.LRU[netip.Prefix, *rate.Limiter]
}

func newLimiter(perSecond float64) *limiter {
	buckets, _ := simplelru.NewLRU[netip.Prefix, *rate.Limiter](trackedClients, nil) // fails only for a size below 1
	return &limiter{perSecond: perSecond, buckets: buckets}
}

// before returns h for the clients that are within the limit.
func (l *limiter) before(h handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if err := l.check(r); err != nil {
			return err
		}
		return h(w, r)
	}
}

// check returns a Problem if the request's client has asked too often.
func (l *limiter) check(r *http.Request) error {
	client := httpd.Client(r.RemoteAddr)
	l.mu.Lock()
	defer l.mu.Unlock()
	bucket, ok := l.buckets.Get(client)
	if !ok {
		bucket = rate.NewLimiter(rate.Limit(l.perSecond), max(int(l.perSecond*burstSeconds), 1))
		l.buckets.Add(client, bucket)
	}
	if !bucket.Allow() {
		return &api.Problem{Status: http.StatusTooManyRequests, Reason: "rate_limited", Detail: "too many requests from this address; try again shortly"}
	}
	return nil
}
