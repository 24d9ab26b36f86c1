package ocsp

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/warrant-ca/wcad/warrant"
)

// A Backend is a Responder's record of certificates. Its methods are called concurrently.
type Backend interface {
	// Status reads a serial's status from the durable record, never from a
	// cache. A serial that the issuer did not issue is Unknown.
	Status(ctx context.Context, issuer warrant.PublicKey, serial warrant.Serial) (Record, error)
	// Current returns nil if Forget has been called for every revocation but
	// the very latest, so that cached answers may be served. It runs on every
	// request and must be cheap.
	Current(ctx context.Context) error
}

// ResponderConfig configures a Responder. Only Backend is required.
type ResponderConfig struct {
	Backend Backend
	// Validity is the time from thisUpdate to nextUpdate: how long a recorded
	// "good" can be replayed to a client that sends no nonce. Default 1 hour.
	Validity time.Duration
	// HTTPMaxAge is how long HTTP caches may keep an answer. Default 1 minute.
	HTTPMaxAge time.Duration
	// CacheSize is how many signed answers are kept. Default 32,768.
	CacheSize int
	// Signers is how many signatures are asked for at once, for answers that
	// can be cached and again for those that cannot. Default 4.
	Signers int
	Now     func() time.Time
	Logger  *slog.Logger
}

// A Responder answers OCSP over HTTP. Answers without a nonce are signed once,
// and kept until half their validity has passed or [Responder.Forget] is called.
type Responder struct {
	config  ResponderConfig
	issuers atomic.Pointer[issuerIndex]

	// Lists of serials have a cache of their own: their combinations are
	// endless, and must not push out the answers that verifiers need.
	singles, lists *lru.Cache[string, *answer]
	flights        singleflight.Group
	// An answer is cached with the sum of these counters for its serials, taken
	// before their status was read. Raising one thus ends answers in the cache
	// and those still being signed alike.
	generations [1 << 14]atomic.Uint64
	epoch       atomic.Uint64 // counts for every serial

	reusable, oneOff *lane
	complaints       rate.Sometimes
}

const signTimeout = 5 * time.Second

// NewResponder returns a Responder with no issuers yet.
func NewResponder(config ResponderConfig) (*Responder, error) {
	if config.Backend == nil || config.Validity < 0 || config.HTTPMaxAge < 0 || config.Signers < 0 {
		return nil, errors.New("a responder needs a backend, and no negative setting")
	}
	config.Validity = cmp.Or(config.Validity, time.Hour)
	config.HTTPMaxAge = cmp.Or(config.HTTPMaxAge, time.Minute)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	if config.Now == nil {
		config.Now = time.Now
	}
	width := cmp.Or(config.Signers, 4)
	r := &Responder{config: config, reusable: newLane(width), oneOff: newLane(width)}
	r.complaints.Interval = 10 * time.Second
	r.issuers.Store(&issuerIndex{})
	var singlesErr, listsErr error
	r.singles, singlesErr = lru.New[string, *answer](cmp.Or(config.CacheSize, 1<<15))
	r.lists, listsErr = lru.New[string, *answer](256)
	return r, errors.Join(singlesErr, listsErr)
}

// SetIssuers replaces the WCAs that r answers for. If one is left out, no
// answer signed so far is served again.
func (r *Responder) SetIssuers(issuers []Issuer) error {
	index, err := indexIssuers(issuers)
	if err != nil {
		return err
	}
	for ref := range *r.issuers.Swap(&index) {
		if index[ref] == nil {
			r.epoch.Add(1)
			break
		}
	}
	return nil
}

// Forget drops every answer about the serial. Call it after a change of
// status is durable, and before that change is acknowledged.
func (r *Responder) Forget(serial warrant.Serial) { r.generationOf(serial).Add(1) }

func (r *Responder) generationOf(serial warrant.Serial) *atomic.Uint64 {
	return &r.generations[int(binary.BigEndian.Uint16(serial[14:]))%len(r.generations)]
}

func (r *Responder) generation(req request) uint64 {
	sum := r.epoch.Load()
	for i := range req.ids {
		serial, _ := req.ids[i].serial()
		sum += r.generationOf(serial).Load()
	}
	return sum
}

// An answer is a signed response.
type answer struct {
	der                   []byte
	generation            uint64
	refreshAt, nextUpdate time.Time
	headers               *cacheHeaders // nil if the answer must not be reused
}

// answer returns a signed response, or else a refusal or a failure.
func (r *Responder) answer(ctx context.Context, req request) (*answer, error) {
	if err := r.config.Backend.Current(ctx); err != nil {
		return nil, err
	}
	generation := r.generation(req)
	if req.nonce != nil {
		return r.sign(ctx, req)
	}
	cache, key := r.singles, req.cacheKey()
	if len(req.ids) > 1 {
		cache = r.lists
	}
	cached, _ := cache.Get(key)
	if cached != nil && cached.generation != generation {
		cached = nil
	}
	if cached != nil && r.config.Now().Before(cached.refreshAt) {
		return cached, nil
	}

	fresh, err, _ := r.flights.Do(key+strconv.FormatUint(generation, 10), func() (any, error) {
		if a, ok := cache.Peek(key); ok && a != cached && a.generation == generation {
			return a, nil // a flight has just landed
		}
		a, err := r.sign(context.WithoutCancel(ctx), req) // others may be waiting for it
		if err == nil && a.headers != nil {
			a.der, a.generation = bytes.Clone(a.der), generation // without the spare capacity
			cache.Add(key, a)
		}
		return a, err
	})
	switch {
	case err == nil:
		return fresh.(*answer), nil
	case cached != nil && r.config.Now().Before(cached.nextUpdate):
		// The key is away: the old answer is still true, but too near its end to pass on to caches.
		return &answer{der: cached.der}, nil
	}
	return nil, err
}

// sign answers for the first issuer named that r knows. One key signs a
// response, so serials of any other issuer are Unknown in it.
func (r *Responder) sign(ctx context.Context, req request) (*answer, error) {
	ctx, cancel := context.WithTimeout(ctx, signTimeout)
	defer cancel()
	now := r.config.Now().Truncate(time.Second)
	issuers := *r.issuers.Load()
	var issuer *Issuer
	for i := range req.ids {
		if named := issuers[req.ids[i].issuer()]; issuer == nil && named != nil && now.Before(named.NotAfter) {
			issuer = named
		}
	}
	if issuer == nil {
		return nil, unauthorized
	}

	a := &answer{nextUpdate: earlier(now.Add(r.config.Validity), issuer.NotAfter).Truncate(time.Second)}
	unsigned := response{nonce: req.nonce, singles: make([]single, len(req.ids))}
	reusable := req.nonce == nil
	for i, id := range req.ids {
		s := single{id: id, thisUpdate: now, nextUpdate: a.nextUpdate}
		if serial, ok := id.serial(); ok && issuers[id.issuer()] == issuer {
			var err error
			if s.Record, err = r.config.Backend.Status(ctx, issuer.PublicKey, serial); err != nil {
				return nil, err
			}
		}
		// Unknown is never kept: the serial may be issued a moment later.
		reusable = reusable && s.Status != Unknown
		unsigned.singles[i] = s
	}

	lane := r.oneOff
	if reusable && len(req.ids) == 1 {
		lane = r.reusable
	}
	var err error
	if a.der, err = unsigned.sign(ctx, issuer, lane, now); err != nil {
		return nil, err
	}
	if reusable {
		half := a.nextUpdate.Sub(now) / 2
		a.refreshAt = now.Add(half)
		a.headers = newCacheHeaders(a.der, now, a.nextUpdate, min(r.config.HTTPMaxAge, half))
	}
	return a, nil
}
