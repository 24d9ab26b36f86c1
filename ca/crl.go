package ca

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/warrant"
)

// A CRL is a signed revocation list.
type CRL struct {
	DER        []byte
	Number     int64
	NextUpdate time.Time
}

// CRL returns the current list of the root or Domain WCA with the given key id.
//
// A revocation does not sign a list, and so takes the same time however long
// the list is. The first request after it does, and never gets an older one.
func (c *CA) CRL(ctx context.Context, keyID string) (*CRL, error) {
	if err := c.follow(ctx); err != nil {
		return nil, err
	}
	h, now := c.hierarchy.Load(), c.now()
	if r := h.roots[keyID]; r != nil && r.crl != nil {
		if !now.Before(r.crl.NextUpdate) {
			return nil, fmt.Errorf("the CRL of %s has run out; it needs a crl ceremony", r.JSON.ID)
		}
		return &CRL{r.crl.Raw, r.crl.Number.Int64(), r.crl.NextUpdate}, nil
	}
	issuer := h.active(keyID, now)
	if issuer == nil || h.keys[keyID] == nil {
		return nil, refuse(NotFound, "there is no CRL here for key %.64q", keyID)
	}
	needed, err := c.store.LastRevocationBy(ctx, keyID)
	// A list being signed when this call began may lack what it needs; the one after cannot.
	for attempts := 4; err == nil && attempts > 0; attempts-- {
		var stored store.CRL
		if stored, err = c.store.CRL(ctx, keyID); err != nil {
			break
		}
		if stored.Covers < needed || !now.Before(stored.NextUpdate) {
			err = c.signCRL(ctx, issuer, h.keys[keyID])
		} else if crl, err := c.storedCRL(ctx, keyID, stored); !errors.Is(err, store.ErrNotFound) {
			return crl, err
		}
	}
	if err == nil {
		err = errors.New("it keeps being replaced")
	}
	return nil, fmt.Errorf("the CRL of %s: %w", issuer.JSON.ID, err)
}

func (c *CA) storedCRL(ctx context.Context, keyID string, stored store.CRL) (*CRL, error) {
	if held, ok := c.crls.Load(keyID); ok && held.(*CRL).Number == stored.Number {
		return held.(*CRL), nil
	}
	crl, err, _ := c.flights.Do(fmt.Sprint("read crl ", keyID, stored.Number), func() (any, error) {
		der, err := c.store.CRLData(ctx, keyID, stored.Number)
		crl := &CRL{der, stored.Number, stored.NextUpdate}
		if err == nil {
			c.crls.Store(keyID, crl)
		}
		return crl, err
	})
	return crl.(*CRL), err
}

// signCRL signs and stores an issuer's next list.
func (c *CA) signCRL(ctx context.Context, issuer *wca, key *onlineKey) error {
	keyID := issuer.record.KeyID
	_, err, _ := c.flights.Do("sign crl "+keyID, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
		defer cancel()
		if err := c.keys.Check(ctx); err != nil {
			return nil, err
		}
		// Number and content are fixed together, so a higher number never lists less.
		// The clock is the number's floor, so it does not fall after a restore either.
		var next store.CRL
		err := c.write(ctx, func(ctx context.Context, tx *store.Tx) (err error) {
			next = store.CRL{Covers: tx.Start().Revocations, ThisUpdate: tx.Now(), NextUpdate: tx.Now().Add(c.config.CRLValidity)}
			next.Number, err = tx.ReserveCRLNumber(ctx, keyID, c.config.Now().UnixMicro())
			return err
		})
		if err != nil {
			return nil, err
		}
		entries, err := c.crlEntries(ctx, keyID, next.Covers)
		if err != nil {
			return nil, err
		}
		der, err := pki.CRL{Number: next.Number, ThisUpdate: next.ThisUpdate, NextUpdate: next.NextUpdate, Entries: entries}.Sign(issuer.Authority, key)
		if err != nil {
			return nil, err
		}
		return nil, c.write(ctx, func(ctx context.Context, tx *store.Tx) error { return tx.PutCRL(ctx, keyID, next, der) })
	})
	return err
}

// crlEntries keeps expired certificates listed, since warrants are verified years later.
// A TLS certificate stays only until a list has come after its end (RFC 5280 section 3.3).
func (c *CA) crlEntries(ctx context.Context, keyID string, upTo int64) ([]x509.RevocationListEntry, error) {
	revocations, err := c.store.RevocationsBy(ctx, keyID, upTo, c.now().Add(-c.config.CRLValidity))
	entries := make([]x509.RevocationListEntry, 0, len(revocations))
	listed := make(map[warrant.Serial]bool, len(revocations))
	for _, r := range revocations {
		if !listed[r.Serial] { // the newest comes first, and has the final reason
			listed[r.Serial] = true
			entries = append(entries, x509.RevocationListEntry{
				SerialNumber: r.Serial.Int(), RevocationTime: r.RevokedAt, ReasonCode: pki.ReasonCode(r.Reason, r.IsWCA),
			})
		}
	}
	return entries, err
}

// refreshCRLs signs each list that has used up a third of its validity.
func (c *CA) refreshCRLs(ctx context.Context) (errs error) {
	h, now := c.hierarchy.Load(), c.now()
	for _, issuer := range h.held(now) {
		stored, err := c.store.CRL(ctx, issuer.record.KeyID)
		if err == nil && !now.Before(stored.ThisUpdate.Add(min(c.config.CRLValidity, stored.NextUpdate.Sub(stored.ThisUpdate))/3)) {
			err = c.signCRL(ctx, issuer, h.keys[issuer.record.KeyID])
		}
		if err != nil {
			errs = errors.Join(errs, fmt.Errorf("refreshing the CRL of %s: %w", issuer.JSON.ID, err))
		}
	}
	return errs
}
