package ca

import (
	"context"
	"errors"
	"net/http"

	"github.com/warrant-ca/wcad/internal/feed"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

// OCSP returns the responder for sources', Domain WCAs' and TLS certificates.
func (c *CA) OCSP() *ocsp.Responder { return c.responder }

// RevocationFeed returns the long poll that ocsp.Client.Follow listens to.
// Waiting requests are answered when stop closes.
func (c *CA) RevocationFeed(stop <-chan struct{}) http.Handler {
	return feed.Handler(statusSource{c}, stop)
}

// statusSource is the CA as its responder and its feed see it.
type statusSource struct{ *CA }

func (s statusSource) Current(ctx context.Context) error { return s.current(ctx) }

func (s statusSource) Status(ctx context.Context, issuer warrant.PublicKey, serial warrant.Serial) (ocsp.Record, error) {
	seen := s.replica.head.Load().Log
	c, err := s.store.Standing(ctx, serial)
	if err == nil { // the lease is not enough to sign on: the database may just have been rolled back
		err = s.checkHistory(ctx, s.store.Reader, c.Log, seen)
	}
	switch {
	case errors.Is(err, store.ErrNotFound):
		return ocsp.Record{}, nil
	case err != nil || c.IssuerKeyID != issuer.ID():
		return ocsp.Record{}, err
	case c.RevokedAt.IsZero():
		return ocsp.Record{Status: ocsp.Good}, nil
	}
	return ocsp.Record{Status: ocsp.Revoked, RevokedAt: c.RevokedAt, Reason: pki.ReasonCode(c.Reason, c.IsWCA)}, nil
}

func (s statusSource) NextRevocation() <-chan struct{} { return *s.replica.revoked.Load() }

func (s statusSource) RevocationsAfter(ctx context.Context, cursor int64) (feed.Page, error) {
	err := s.current(ctx)
	if err == nil && cursor > s.replica.head.Load().Revocations {
		err = s.follow(ctx) // the cursor may be from a replica that is ahead of this one
	}
	last := s.replica.head.Load().Revocations
	page := feed.Page{Serials: []warrant.Serial{}, Next: last}
	if err != nil || cursor == last {
		return page, err
	}
	if cursor == feed.Start || cursor > last {
		const recent = 100 // enough for those that a lagging replica may still call good
		cursor = max(last-recent, 0)
	}
	revocations, err := s.store.RevocationsAfter(ctx, cursor, int(min(last-cursor, feed.PageSize)))
	for _, revocation := range revocations {
		page.Serials, page.Next = append(page.Serials, revocation.Serial), revocation.Number
	}
	return page, err
}
