package provenance

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	listingAge     = time.Minute
	maxCredentials = 16 // of one source
)

// certificates is one source's part of the registry. The registry is not signed,
// so it only proposes credentials: each use checks their chain and status.
type certificates struct {
	route    Route
	registry Registry
	verifier *warrant.Verifier
	now      func() time.Time

	listing atomic.Pointer[listing]
	flight  singleflight.Group
	pace    *rate.Limiter // so that a failing source does not become load on the CA
}

type listing struct {
	credentials []*warrant.Credential // the most wanted first
	err         error                 // why there are none
	fetched     time.Time
}

func newCertificates(r Route, config Config, verifier *warrant.Verifier) *certificates {
	c := &certificates{route: r, registry: config.Registry, verifier: verifier, now: config.Trust.Now, pace: rate.NewLimiter(2, 10)}
	c.listing.Store(&listing{err: refuse(RegistryUnavailable, nil)})
	return c
}

// lookUp is the draft's second step: the source is registered, and holds a valid certificate.
func (c *certificates) lookUp(ctx context.Context) error {
	return c.try(ctx, func(credential *warrant.Credential) error {
		_, err := c.verifier.VerifyCredential(ctx, credential)
		return err
	})
}

// certify returns the warrant certificate under which an attestation verifies.
func (c *certificates) certify(ctx context.Context, a warrant.Attestation) (*warrant.Certificate, error) {
	certificate := &warrant.Certificate{Attestation: a}
	err := c.try(ctx, func(credential *warrant.Credential) error {
		certificate.Credential = credential
		return c.verifier.Verify(ctx, certificate)
	})
	if err != nil {
		return nil, err
	}
	return certificate, nil
}

// certifies returns nil if a valid certificate of the source is for key.
func (c *certificates) certifies(ctx context.Context, key warrant.PublicKey) error {
	return c.try(ctx, func(credential *warrant.Credential) error {
		if credential.Source().PublicKey != key {
			return warrant.BadSignature
		}
		_, err := c.verifier.VerifyCredential(ctx, credential)
		return err
	})
}

// end returns when the last of the certificates held ends: the zero time until a call has looked them up.
func (c *certificates) end() (last time.Time) {
	for _, credential := range c.listing.Load().credentials {
		if end := credential.Source().ValidUntil.Time(); end.After(last) {
			last = end
		}
	}
	return last
}

// try stops at the first credential that passes. If none does, the source may
// have just renewed, so the registry is asked once more.
func (c *certificates) try(ctx context.Context, check func(*warrant.Credential) error) error {
	held := c.listing.Load()
	if c.now().Sub(held.fetched) > listingAge {
		return c.refresh(ctx).try(check)
	}
	err := held.try(check)
	if err != nil {
		if fresh := c.refresh(ctx); fresh != held {
			return fresh.try(check)
		}
	}
	return err
}

func (l *listing) try(check func(*warrant.Credential) error) error {
	telling := l.err
	for _, credential := range l.credentials {
		err := check(credential)
		if err == nil {
			return nil
		}
		// Status is asked last, so its verdict is about a credential that otherwise fits.
		if telling == nil || isStatus(err) && !isStatus(telling) {
			telling = err
		}
	}
	return telling
}

func isStatus(err error) bool {
	return errors.Is(err, warrant.Revoked) || errors.Is(err, warrant.StatusUnavailable)
}

func (c *certificates) refresh(ctx context.Context) *listing {
	_, _, _ = c.flight.Do("", func() (any, error) { // the result is in c.listing
		if c.pace.Allow() {
			c.listing.Store(c.fetch(context.WithoutCancel(ctx)))
		}
		return nil, nil
	})
	return c.listing.Load()
}

func (c *certificates) fetch(ctx context.Context) *listing {
	source, err := c.registry.Source(ctx, c.route.SourceID)
	l := &listing{fetched: c.now()}
	if err != nil && !errors.Is(err, registry.ErrNotFound) {
		// What is held serves through an outage, for as long as OCSP calls it good.
		if l.credentials = c.listing.Load().credentials; l.credentials == nil {
			l.err = refuse(RegistryUnavailable, err)
		}
		return l
	}
	for _, record := range source.Certificates {
		if record.Credential != nil && record.Credential.Source().SourceID == c.route.SourceID && len(l.credentials) < maxCredentials {
			l.credentials = append(l.credentials, record.Credential)
		}
	}
	slices.SortStableFunc(l.credentials, func(a, b *warrant.Credential) int {
		return cmp.Compare(c.route.standingIn(b.Source().Domain), c.route.standingIn(a.Source().Domain))
	})
	if l.credentials == nil {
		l.err = refuse(UnknownSource, err)
	}
	return l
}
