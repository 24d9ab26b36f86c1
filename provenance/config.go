package provenance

import (
	"cmp"
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A Level is a Warrant Attestation Level.
type Level int

// The levels. Each adds to the one before.
const (
	WAL0 Level = iota // calls pass through
	WAL1              // calls are logged, with warrant 0
	WAL2              // answers are verified
	WAL3              // signed queries, mTLS, anchoring and non-interference
)

func (l Level) String() string { return fmt.Sprintf("WAL-%d", int(l)) }

// A Registry looks sources up. A *registry.Client is one. The layer verifies what it returns.
type Registry interface {
	Source(context.Context, warrant.SourceID) (registry.Source, error)
}

// Config sets up a Layer. A zero duration or size takes its default.
type Config struct {
	// Dir holds the log and the agents. It is made if it is missing.
	Dir    string
	Level  Level
	Routes []Route
	Rules  Rules

	// Trust holds the roots and the status checker, which WAL-2 needs, and the
	// layer's clock and limits. If Status is an *ocsp.Client, Run follows its feed.
	Trust    warrant.Config
	Registry Registry

	// ClientCertificate returns what the layer shows to sources that ask.
	ClientCertificate func() (*tls.Certificate, error)
	// SourceCAs vouch for sources' TLS certificates; nil means the system's. A
	// source that shows the key of its warrant certificate needs none of them.
	SourceCAs *x509.CertPool

	// Assurance, if it is set, enforces an APAE profile.
	Assurance *assurance.Config

	Anchoring *Anchoring
	// Retention is how long entries are kept at least. The default is for ever.
	Retention   time.Duration
	SegmentSize int64 // bytes; default 64 MiB

	MaxSkew  time.Duration // between a signed timestamp and the layer's clock; default 5 minutes
	Timeout  time.Duration // for a source's answer; default 30 seconds
	MaxCalls int           // in progress at once, of which one agent gets at most half; default 256
	Logger   *slog.Logger

	transport http.RoundTripper // in place of the network, in tests
}

// Anchoring says where the log's heads are registered.
type Anchoring struct {
	URL    string // of a SCITT service
	Issuer string // the name under which that service knows Key
	Key    crypto.Signer
	// LogKeys sign the service's receipts. Without them, the service must be a
	// wcad whose log key one of the roots has certified.
	LogKeys  []crypto.PublicKey
	Interval time.Duration // default a minute
	// Patience is how long anchoring may fail before WAL-3 routes refuse calls. Default 15 minutes.
	Patience time.Duration
}

func (c Config) withDefaults() Config {
	c.Trust.Limits = wire.Limits(c.Trust.Limits)
	if c.Trust.Now == nil {
		c.Trust.Now = time.Now
	}
	c.SegmentSize, c.MaxCalls = cmp.Or(c.SegmentSize, 64<<20), cmp.Or(c.MaxCalls, 256)
	c.MaxSkew, c.Timeout = cmp.Or(c.MaxSkew, 5*time.Minute), cmp.Or(c.Timeout, 30*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Anchoring != nil {
		a := *c.Anchoring
		a.Interval, a.Patience = cmp.Or(a.Interval, time.Minute), cmp.Or(a.Patience, 15*time.Minute)
		c.Anchoring = &a
	}
	return c
}

// replayWindow is the longest that a signed message can pass as fresh after its nonce was logged.
func (c Config) replayWindow() time.Duration { return 2*c.MaxSkew + c.Timeout + time.Minute }

func (c Config) levelOf(r Route) Level {
	if r.Level == nil {
		return c.Level
	}
	return *r.Level
}

// check refuses a configuration that makes no sense at any level.
func (c Config) check() error {
	a := c.Anchoring
	switch {
	case c.Dir == "":
		return errors.New("a layer needs a folder")
	case c.Level < WAL0 || c.Level > WAL3:
		return fmt.Errorf("there is no %s; the levels are 0 to 3", c.Level)
	case len(c.Routes) == 0:
		return errors.New("a layer needs a route to a source")
	case min(c.MaxSkew, c.Timeout, c.Retention) < 0 || c.SegmentSize < 0 || c.MaxCalls < 0 || a != nil && min(a.Interval, a.Patience) < 0:
		return errors.New("durations and sizes cannot be negative")
	case c.Retention != 0 && c.Retention < c.replayWindow():
		return fmt.Errorf("retention must be at least %s, or a restart would forget nonces that can still be replayed", c.replayWindow())
	case a != nil && (a.URL == "" || a.Issuer == "" || a.Key == nil):
		return errors.New("anchoring needs a service, an issuer's name and a key")
	}
	levels := make(map[warrant.SourceID]Level)
	for _, r := range c.Routes {
		if _, twice := levels[r.SourceID]; twice {
			return fmt.Errorf("%s has two routes", r.SourceID)
		}
		levels[r.SourceID] = c.levelOf(r)
	}
	for _, r := range c.Routes {
		if err := r.check(levels); err != nil {
			return fmt.Errorf("the route to %s: %w", r.SourceID, err)
		}
	}
	return nil
}
