package ocsp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	maxCacheAge = 24 * time.Hour // the draft's limit
	clockSkew   = 5 * time.Minute
	failureAge  = time.Second // how long a failure stands, so that an outage is not asked about for every warrant
)

// ClientConfig configures a Client. Only URLs is required.
type ClientConfig struct {
	// URLs are the public addresses of CAs or their replicas, tried in order.
	// No other address is ever asked, whatever a certificate says.
	URLs []string
	// MaxAge is how long "good" is remembered: at most 24 hours, and never past
	// the answer's nextUpdate. Default 5 minutes.
	MaxAge time.Duration
	// Strict accepts only answers signed for this very question, with a nonce,
	// and never a CRL. Nothing can be replayed then, but each question costs
	// the CA a signature.
	Strict     bool
	HTTPClient *http.Client
	Now        func() time.Time
}

// A Client checks chains by OCSP and, when no responder gives an authentic
// answer, by CRL. It fails closed, and is safe for concurrent use.
type Client struct {
	urls   []wcaname.PublicURL
	maxAge time.Duration
	strict bool
	http   *http.Client
	now    func() time.Time

	verdicts *lru.Cache[warrant.Link, verdict]
	crls     *lru.Cache[warrant.PublicKey, *revocationList]
	flights  singleflight.Group

	// What the revocation feed has said. Questions and news are ordered by ticks.
	ticks     atomic.Uint64
	suspects  *lru.Cache[warrant.Serial, uint64] // the tick at which the feed named each
	joined    atomic.Uint64                      // the tick at which a feed was joined with no cursor
	following atomic.Int32
	feedsUp   atomic.Int32 // how many feeds answered their last poll
}

// A verdict is what is remembered of a link.
type verdict struct {
	err     error
	asked   uint64 // the tick before the question left
	expires time.Time
}

// NewClient returns a Client for the configuration.
func NewClient(config ClientConfig) (*Client, error) {
	if len(config.URLs) == 0 {
		return nil, errors.New("checking status needs a CA's public address")
	}
	if config.MaxAge < 0 || config.MaxAge > maxCacheAge {
		return nil, fmt.Errorf("status may be cached for at most 24 hours, not %s", config.MaxAge)
	}
	c := &Client{maxAge: cmp.Or(config.MaxAge, 5*time.Minute), strict: config.Strict, http: fetch.Client(config.HTTPClient), now: config.Now}
	if c.now == nil {
		c.now = time.Now
	}
	for _, text := range config.URLs {
		public, err := wcaname.ParsePublicURL(text)
		if err != nil {
			return nil, fmt.Errorf("a CA's public address: %w", err)
		}
		c.urls = append(c.urls, public)
	}
	var errs [3]error
	c.verdicts, errs[0] = lru.New[warrant.Link, verdict](1 << 16)
	c.suspects, errs[1] = lru.New[warrant.Serial, uint64](1 << 16)
	c.crls, errs[2] = lru.New[warrant.PublicKey, *revocationList](16)
	return c, errors.Join(errs[:]...)
}

// CheckStatus returns nil if every link is good. Otherwise its error wraps
// warrant.Revoked or, if no link is known to be revoked, warrant.StatusUnavailable.
func (c *Client) CheckStatus(ctx context.Context, links []warrant.Link) error {
	var unavailable error
	// From the root down: a revoked WCA's word on its own certificates is worthless.
	for _, link := range slices.Backward(links) {
		err := c.check(ctx, link)
		if errors.Is(err, warrant.Revoked) {
			return err
		}
		if err != nil && unavailable == nil {
			unavailable = fmt.Errorf("%w: %s: %w", warrant.StatusUnavailable, link.Subject, err)
		}
	}
	return unavailable
}

func (c *Client) check(ctx context.Context, link warrant.Link) error {
	named, suspect := c.suspects.Peek(link.Serial)
	news := max(named, c.joined.Load())
	if v, ok := c.verdicts.Get(link); ok && (v.final() || v.asked > news && c.now().Before(v.expires)) {
		return v.err
	}
	key := link.IssuerKey.ID() + link.Serial.String() + strconv.FormatUint(news, 10)
	_, err := shared(ctx, &c.flights, key, func(ctx context.Context) (struct{}, error) {
		v := verdict{asked: c.ticks.Add(1)}
		v.expires, v.err = c.ask(ctx, link, c.strict || suspect)
		if v.err != nil {
			v.expires = c.now().Add(failureAge)
		}
		if before, ok := c.verdicts.Peek(link); ok && before.final() {
			v = before
		}
		c.verdicts.Add(link, v)
		return struct{}{}, v.err
	})
	return err
}

// final reports a revocation, which is for good: no later answer undoes it.
func (v verdict) final() bool { return errors.Is(v.err, warrant.Revoked) }

// ask returns until when the link may be taken as good, or why it may not.
func (c *Client) ask(ctx context.Context, link warrant.Link, strict bool) (time.Time, error) {
	var firstErr error
	for _, public := range c.urls {
		s, err := c.query(ctx, public, link, strict)
		if err == nil {
			// An authentic Unknown ends the matter too: a CRL would call any serial good.
			return earlier(s.nextUpdate, c.now().Add(c.maxAge)), judge(link, s.Record)
		}
		firstErr = cmp.Or(firstErr, err)
	}
	list, err := c.revocationList(ctx, link)
	if err != nil {
		return time.Time{}, fmt.Errorf("OCSP: %w; CRL: %w", firstErr, err)
	}
	if record, listed := list.revoked[link.Serial]; listed {
		return time.Time{}, judge(link, record)
	}
	if strict {
		return time.Time{}, fmt.Errorf("OCSP: %w", firstErr)
	}
	return list.expires, nil
}

// A RevokedError says which certificate was revoked, and when. It wraps warrant.Revoked.
type RevokedError struct {
	Link warrant.Link
	At   time.Time
}

func (e *RevokedError) Error() string {
	return fmt.Sprintf("%s: certificate %s of %s was revoked at %s", warrant.Revoked, e.Link.Serial, e.Link.Subject, warrant.NewTimestamp(e.At))
}

func (e *RevokedError) Unwrap() error { return warrant.Revoked }

func judge(link warrant.Link, record Record) error {
	switch record.Status {
	case Good:
		return nil
	case Revoked:
		return &RevokedError{link, record.RevokedAt}
	}
	return fmt.Errorf("%s has no record of certificate %s", link.Issuer, link.Serial)
}

// shared runs f once for all concurrent callers with the same key. A caller
// that gives up does not cancel it for the others.
func shared[T any](ctx context.Context, flights *singleflight.Group, key string, f func(context.Context) (T, error)) (T, error) {
	select {
	case result := <-flights.DoChan(key, func() (any, error) { return f(context.WithoutCancel(ctx)) }):
		return result.Val.(T), result.Err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}
