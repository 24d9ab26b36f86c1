package ca

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// errSuperseded ends an issuance that another has finished, or that lost its audits.
var errSuperseded = errors.New("the enrolment is no longer approved")

// issue turns an approved enrolment into a certificate: prepare, record, sign,
// commit. Until the commit, nothing leaves the process. If the registry no
// longer admits the enrolment, issue rejects it.
func (c *CA) issue(ctx context.Context, id string) error {
	_, err, _ := c.flights.Do("issue "+id, func() (any, error) {
		ctx := context.WithoutCancel(ctx) // others may be waiting, and an intent should not be left behind
		err := c.issueOnce(ctx, id)
		if code := codeOf(err); errors.Is(err, errSuperseded) || code != "" && code != NoIssuer {
			return nil, c.update(ctx, func(ctx context.Context, tx *store.Tx) error { return c.withdrawApproval(ctx, tx, id, err) })
		}
		return nil, err
	})
	return err
}

func (c *CA) issueOnce(ctx context.Context, id string) error {
	e, err := c.Enrolment(ctx, id)
	if err != nil {
		return err
	}
	if e.State != registry.Approved || e.Approvals < e.Required {
		return errSuperseded
	}
	h, now := c.hierarchy.Load(), c.now()
	issuer, err := h.issuerFor(e.Domain, now)
	if err != nil {
		return err
	}
	unsigned := c.sourceCertificate(e, issuer, now)
	prepared, err := pki.PrepareSource(unsigned, issuer.Authority, c.public)
	if err != nil {
		return refuse(Invalid, "%v", err)
	}
	intent, err := unsigned.MarshalJSON()
	if err != nil {
		return err
	}
	stillWanted := func(ctx context.Context, tx *store.Tx) error {
		if e, err = c.readEnrolment(ctx, tx.Reader, id); err != nil {
			return err
		}
		if e.State != registry.Approved || e.Approvals < e.Required {
			return errSuperseded
		}
		_, err := c.admit(ctx, tx, e)
		return err
	}
	if err := c.intend(ctx, unsigned.Serial(), intent, stillWanted); err != nil {
		return err
	}

	signed, err := prepared.Sign(h.keys[issuer.record.KeyID])
	if err != nil {
		return fmt.Errorf("signing as %s: %w", issuer.JSON.ID, err)
	}
	if err := h.checkAsVerifier(ctx, signed.JSON, issuer, now); err != nil {
		return refuse(NoIssuer, "a certificate from %s would not verify: %v", issuer.JSON.ID, err)
	}

	return c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := stillWanted(ctx, tx); err != nil {
			return err
		}
		if err := checkNotRevoked(ctx, tx, issuer); err != nil {
			return err
		}
		e.State, e.Serial = registry.Issued, unsigned.Serial()
		if err := tx.UpdateEnrolment(ctx, e); err != nil {
			return err
		}
		leaf := &translog.Source{Certificate: signed.JSON, X509: signed.X509.Raw, IssuerKeyID: issuer.record.KeyID}
		if err := tx.Log(ctx, translog.Leaf{Source: leaf}); err != nil {
			return err
		}
		return tx.Record(ctx, daemon, "certificate.issue", e.Serial.String(),
			fmt.Sprintf("%s, enrolment %s, audit %s", e.SourceID, e.ID, unsigned.Anchor.AuditID))
	})
}

// checkAsVerifier verifies a new certificate with the chain that its source will be given.
func (h *hierarchy) checkAsVerifier(ctx context.Context, c warrant.SourceCertificate, issuer *wca, now time.Time) error {
	record := registry.Certificate{Domain: c.Domain, IssuerKeyID: issuer.record.KeyID, ValidFrom: c.ValidFrom.Time(), ValidUntil: c.ValidUntil.Time()}
	chain, top := h.chain(record, now)
	if top == nil {
		return errors.New("its chain reaches no root")
	}
	credential, err := warrant.NewCredential(c, jsonOf(chain))
	if err != nil {
		return err
	}
	verifier, err := warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{top.JSON}, Offline: true, Now: func() time.Time { return now }})
	if err == nil {
		_, err = verifier.VerifyCredential(ctx, credential)
	}
	return err
}

func jsonOf(chain []pki.Authority) []warrant.WCACertificate {
	certificates := make([]warrant.WCACertificate, len(chain))
	for i, a := range chain {
		certificates[i] = a.JSON
	}
	return certificates
}

func (c *CA) sourceCertificate(e registry.Enrolment, issuer *wca, now time.Time) warrant.SourceCertificate {
	auditID := make([]byte, 16)
	rand.Read(auditID)
	from, until := within(issuer, now, c.config.Validity)
	return warrant.SourceCertificate{
		SourceID: e.SourceID, PublicKey: e.PublicKey, Domain: e.Domain, ValidFrom: from, ValidUntil: until,
		Anchor: warrant.Anchor{
			Organization: e.Organization, Basis: e.Basis,
			AuditDate: e.Audits[len(e.Audits)-1].Time.Format(time.DateOnly), AuditID: hex.EncodeToString(auditID),
		},
	}
}

// within returns a validity that starts about now and lies inside the issuer's.
func within(issuer *wca, now time.Time, validity time.Duration) (from, until warrant.Timestamp) {
	start := now.Add(-backdate)
	if start.Before(issuer.record.ValidFrom) {
		start = issuer.record.ValidFrom
	}
	end := start.Add(validity).Truncate(time.Second)
	if end.After(issuer.record.ValidUntil) {
		end = issuer.record.ValidUntil
	}
	return warrant.NewTimestamp(start), warrant.NewTimestamp(end)
}

// intend records, if check passes, that a certificate is about to be signed.
func (c *CA) intend(ctx context.Context, serial warrant.Serial, certificate []byte, check func(context.Context, *store.Tx) error) error {
	// Asked first, so that an outage does not leave an intent for every retry.
	if err := c.keys.Check(ctx); err != nil {
		return err
	}
	return c.write(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := check(ctx, tx); err != nil {
			return err
		}
		return tx.Intend(ctx, serial, certificate)
	})
}

// checkNotRevoked asks the database, since another replica may have revoked the issuer a moment ago.
func checkNotRevoked(ctx context.Context, tx *store.Tx, issuer *wca) error {
	record, err := tx.Certificate(ctx, issuer.record.Serial)
	if err == nil && !record.RevokedAt.IsZero() {
		return refuse(NoIssuer, "%s has just been revoked", issuer.JSON.ID)
	}
	return err
}

// withdrawApproval settles an approved enrolment that cannot be issued, for the reason given.
func (c *CA) withdrawApproval(ctx context.Context, tx *store.Tx, id string, reason error) error {
	e, err := c.readEnrolment(ctx, tx.Reader, id)
	switch {
	case err != nil || e.State != registry.Approved:
		return err
	case codeOf(reason) != "":
		return reject(ctx, tx, daemon, e, reason.Error())
	case e.Approvals < e.Required:
		e.State = registry.Pending
	}
	return tx.UpdateEnrolment(ctx, e)
}

// settleIntents marks as abandoned the intents older than age. The HSM may have
// signed their certificates, but none left the daemon, and OCSP calls them unknown.
func (c *CA) settleIntents(ctx context.Context, age time.Duration) error {
	before := c.now().Add(-age)
	if open, err := c.store.OpenIntents(ctx, before); err != nil || len(open) == 0 {
		return err
	}
	return c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		open, err := tx.OpenIntents(ctx, before)
		for i := 0; err == nil && i < len(open); i++ {
			if err = tx.Abandon(ctx, open[i]); err == nil {
				err = tx.Record(ctx, daemon, "certificate.abandon", open[i].String(), "prepared, but never committed or released")
			}
		}
		return err
	})
}
