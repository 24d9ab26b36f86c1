package ca

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
)

const (
	// requestWindow is how far the time in a request for credentials may be from the CA's.
	requestWindow = 5 * time.Minute
	// credentialsLife is how long credentials wait for a client.
	credentialsLife = day
	// maxAccounts bounds the accounts of a source's key. Four times as many may be closed but not yet forgotten.
	maxAccounts = 32
)

// ACME returns the CA as the daemon's ACME server uses it.
func (c *CA) ACME() backend.CA { return acmeBackend{c} }

type acmeBackend struct{ ca *CA }

func (b acmeBackend) Now() time.Time       { return b.ca.now() }
func (b acmeBackend) Reader() store.Reader { return b.ca.store.Reader }

func (b acmeBackend) Write(ctx context.Context, change func(context.Context, *store.Tx) error) error {
	return b.ca.write(ctx, change)
}

func (b acmeBackend) Record(ctx context.Context, change func(context.Context, *store.Tx) error) error {
	return b.ca.update(ctx, change)
}

func (b acmeBackend) Audit(ctx context.Context, sourceKeyID string) (backend.Audit, error) {
	if err := b.ca.current(ctx); err != nil {
		return backend.Audit{}, err
	}
	return b.ca.auditOf(ctx, b.ca.store.Reader, sourceKeyID)
}

// auditOf goes by the newest certificate alone, so that a renewal can drop a
// host without a revocation, which would fail the source's earlier warrants.
func (c *CA) auditOf(ctx context.Context, r store.Reader, sourceKeyID string) (audit backend.Audit, _ error) {
	certificates, err := r.CertificatesOfKey(ctx, sourceKeyID)
	if err != nil {
		return audit, err
	}
	h, now := c.hierarchy.Load(), c.now()
	i := slices.IndexFunc(certificates, func(c registry.Certificate) bool { return h.status(c, now) == registry.Active })
	if i < 0 {
		return audit, refuse(Conflict, "the source's certificate has expired or is revoked")
	}
	audit.Certificate = certificates[i]
	audit.Hosts, err = r.AuditedHosts(ctx, audit.Certificate.Subject, audit.Certificate.Serial)
	if errors.Is(err, store.ErrNotFound) || err == nil && len(audit.Hosts) == 0 { // a recovery brings back no enrolment
		err = refuse(Conflict, "the audit of %s names no host; ask for one with wcad enroll --host NAME --renew %s",
			audit.Certificate.Subject, audit.Certificate.Serial)
	}
	return audit, err
}

func (b acmeBackend) Grant(ctx context.Context, r backend.Request) (credentials backend.Credentials, _ error) {
	c := b.ca
	certificate, err := c.Certificate(ctx, r.Serial)
	if err != nil {
		return credentials, err
	}
	if certificate.Credential == nil {
		return credentials, refuse(Invalid, "%s is not a source's certificate", r.Serial)
	}
	source := certificate.Credential.Source()
	digest := r.Digest(source)
	switch {
	case !source.PublicKey.Verify(digest, r.Signature):
		return credentials, refuse(Invalid, "the request is not signed with the key of %s", source.SourceID)
	case c.now().Sub(r.Time).Abs() > requestWindow:
		return credentials, refuse(Invalid, "the request's time is not near the CA's, %s; check the clock", c.now().Format(time.RFC3339))
	}
	// Text, so that its base64 never starts with a dash, which clients would read as a flag.
	account := store.ACMEAccount{ID: digest.String()[:32], SourceKeyID: certificate.KeyID, State: store.ACMEGranted, Secret: rand.Text() + rand.Text()}
	var audit backend.Audit
	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) (err error) {
		if audit, err = c.auditOf(ctx, tx.Reader, account.SourceKeyID); err != nil {
			return err
		}
		if err := makeRoomFor(ctx, tx, account, r.Replace); err != nil {
			return err
		}
		account.ExpiresAt = tx.Now().Add(credentialsLife)
		if err := tx.PutACMEAccount(ctx, account); err != nil {
			return err
		}
		return tx.Record(ctx, string(source.SourceID), "acme.grant", account.ID, fmt.Sprintf("key %s, others closed: %t", account.SourceKeyID, r.Replace))
	})
	if err != nil {
		return credentials, err
	}
	return backend.Credentials{
		KeyID: account.ID, HMACKey: base64.RawURLEncoding.EncodeToString([]byte(account.Secret)), ExpiresAt: account.ExpiresAt, Hosts: audit.Hosts,
	}, nil
}

func makeRoomFor(ctx context.Context, tx *store.Tx, account store.ACMEAccount, replace bool) error {
	if err := tx.PruneACMEAccounts(ctx); err != nil {
		return err
	}
	others, err := tx.ACMEAccountsOf(ctx, account.SourceKeyID)
	switch {
	case err != nil:
		return err
	case slices.ContainsFunc(others, func(a store.ACMEAccount) bool { return a.ID == account.ID }):
		return refuse(Conflict, "this request has been answered before; make a new one")
	case len(others) >= 5*maxAccounts:
		return refuse(Conflict, "this key has closed too many ACME accounts; try again in a day")
	case replace:
		return tx.CloseACMEAccountsOf(ctx, account.SourceKeyID)
	case len(slices.DeleteFunc(others, func(a store.ACMEAccount) bool { return a.State == store.ACMEClosed })) >= maxAccounts:
		return refuse(Conflict, "this key has %d ACME accounts; give --replace to close them", maxAccounts)
	}
	return nil
}
