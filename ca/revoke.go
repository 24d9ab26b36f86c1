package ca

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// Revoke revokes one certificate, given its serial, or all of a source's that
// have not expired, given its id; the source's open enrolments are then
// rejected too. For warrant.KeyCompromise it also revokes every other
// certificate, expired or not, of the keys concerned. The TLS certificates that
// were issued under a certificate are revoked with it.
//
// It needs no HSM, and returns the certificates, those revoked before included.
func (c *CA) Revoke(ctx context.Context, by registry.Operator, target string, reason warrant.Trigger) ([]registry.Certificate, error) {
	return c.revoke(ctx, by, reason, func(ctx context.Context, tx *store.Tx, reason warrant.Trigger) ([]registry.Certificate, error) {
		certificates, source, err := revocable(ctx, tx.Reader, target, reason, tx.Now())
		if err != nil || source == "" {
			return certificates, err
		}
		// The audits of its open enrolments came before whatever happened.
		enrolments, err := tx.EnrolmentsOf(ctx, source)
		for _, e := range enrolments {
			if err == nil && isOpen(e) {
				err = reject(ctx, tx, actor(by), e, fmt.Sprintf("the source was revoked (%s)", reason))
			}
		}
		return certificates, err
	})
}

// revocable returns the certificates that target stands for and, if it names a whole source, that source.
func revocable(ctx context.Context, r store.Reader, target string, reason warrant.Trigger, now time.Time) ([]registry.Certificate, warrant.SourceID, error) {
	serial, serialErr := warrant.ParseSerial(target)
	if serialErr == nil {
		switch one, err := r.Certificate(ctx, serial); {
		case errors.Is(err, store.ErrNotFound): // a source's name may look like a serial
		case err != nil:
			return nil, "", err
		case one.Domain == "":
			return nil, "", refuse(Conflict, "%s is the certificate of the WCA %s; an admin revokes that with wcad issuer revoke", serial, one.Subject)
		case reason == warrant.KeyCompromise:
			ofKey, err := r.CertificatesOfKey(ctx, one.KeyID)
			return ofKey, "", err
		default:
			return []registry.Certificate{one}, "", nil
		}
	}
	source, err := warrant.ParseSourceID(target)
	if err != nil && serialErr == nil {
		return nil, "", refuse(NotFound, "there is no certificate %s", serial)
	} else if err != nil {
		return nil, "", refuse(Invalid, "%.100q is neither a source id nor a serial", target)
	}
	certificates, err := r.CertificatesOf(ctx, string(source))
	if err != nil {
		return nil, "", err
	} else if len(certificates) == 0 {
		return nil, "", refuse(NotFound, "there is no certificate or source %s", source.Name())
	}
	if reason != warrant.KeyCompromise {
		certificates = slices.DeleteFunc(certificates, func(c registry.Certificate) bool { return now.After(c.ValidUntil) })
	}
	if len(certificates) == 0 {
		return nil, "", refuse(Conflict, "every certificate of %s has expired; to revoke one all the same, give its serial", source)
	}
	return certificates, source, nil
}

// RevokeIssuer revokes every certificate of a Domain WCA's key, named by the
// WCA's name, a serial or the key's id. The key signs nothing more.
//
// Under a root this is the emergency measure: the root's OCSP delegate reports
// it at once, but the root's CRL lists it only after a revoke ceremony.
func (c *CA) RevokeIssuer(ctx context.Context, by registry.Operator, target string, reason warrant.Trigger) ([]registry.Certificate, error) {
	if err := c.follow(ctx); err != nil {
		return nil, err
	}
	keyID, err := c.hierarchy.Load().findWCA(target, func(*wca) bool { return true })
	if err != nil {
		return nil, err
	}
	return c.revoke(ctx, by, reason, func(ctx context.Context, tx *store.Tx, _ warrant.Trigger) ([]registry.Certificate, error) {
		return tx.CertificatesOfKey(ctx, keyID)
	})
}

// findWCA returns the one key, among the WCAs that fit, that a person means by target.
func (h *hierarchy) findWCA(target string, fits func(*wca) bool) (string, error) {
	id, _ := warrant.ParseAuthorityID(target)
	serial, _ := warrant.ParseSerial(target)
	var keys []string
	for _, w := range h.wcas {
		named := w.JSON.ID == id || w.record.Serial == serial || strings.EqualFold(w.record.KeyID, target)
		if named && fits(w) && !slices.Contains(keys, w.record.KeyID) {
			keys = append(keys, w.record.KeyID)
		}
	}
	switch len(keys) {
	case 0:
		return "", refuse(NotFound, "there is no such Domain WCA as %.100q; wcad issuer list shows them", target)
	case 1:
		return keys[0], nil
	}
	return "", refuse(Conflict, "%s has several keys; give one of %s", id, strings.Join(keys, ", "))
}

type selector func(context.Context, *store.Tx, warrant.Trigger) ([]registry.Certificate, error)

func (c *CA) revoke(ctx context.Context, by registry.Operator, reason warrant.Trigger, choose selector) (certificates []registry.Certificate, err error) {
	if reason, err = warrant.ParseTrigger(string(reason)); err != nil {
		return nil, invalid(err)
	}
	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) (err error) {
		certificates, err = choose(ctx, tx, reason)
		for i := 0; err == nil && i < len(certificates); i++ {
			err = revokeCertificate(ctx, tx, actor(by), &certificates[i], reason, tx.Now())
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return certificates, nil
}

// revokeCertificate leaves a revoked certificate as it is, except that a
// compromise of its key replaces a milder reason: the key is then barred.
func revokeCertificate(ctx context.Context, tx *store.Tx, actor string, c *registry.Certificate, reason warrant.Trigger, at time.Time) error {
	c.Status = registry.Revoked
	if c.RevokedAt.IsZero() {
		c.RevokedAt = at
	} else if reason != warrant.KeyCompromise || c.Reason == reason {
		return nil
	}
	c.Reason = reason
	leaf := &translog.Revocation{Serial: c.Serial, Subject: c.Subject, Domain: c.Domain, Reason: reason, RevokedAt: c.RevokedAt}
	if err := tx.Log(ctx, translog.Leaf{Revocation: leaf}); err != nil {
		return err
	}
	err := tx.Record(ctx, actor, "certificate.revoke", c.Serial.String(), fmt.Sprintf("%s, %s", c.Subject, reason))
	if err != nil || c.Domain == "" || isTLS(*c) {
		return err
	}
	return endTLS(ctx, tx, actor, *c)
}
