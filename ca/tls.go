package ca

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// maxTLSCertificates bounds a source's unexpired TLS certificates, revoked or
// not, and so what it adds to the log, to a CRL and to its own revocation.
const maxTLSCertificates = 256

func isTLS(c registry.Certificate) bool { return c.TLSOf != warrant.Serial{} }

// A tlsOrder is an order that may be fulfilled.
type tlsOrder struct {
	store.ACMEOrder
	source registry.Certificate
	hosts  []string
}

// Issue is issue for a TLS certificate: prepare, record, sign, commit.
func (b acmeBackend) Issue(ctx context.Context, accountID, orderID string, csr *x509.CertificateRequest) (none registry.Certificate, _ error) {
	c, ctx := b.ca, context.WithoutCancel(ctx) // an intent should not be left behind
	if err := c.current(ctx); err != nil {
		return none, err
	}
	order, err := c.admitOrder(ctx, c.store.Reader, accountID, orderID)
	if err != nil {
		return none, err
	}
	// The source's own issuer, though it be not the newest: revoking it must end both certificates.
	h := c.hierarchy.Load()
	issuer := h.active(order.source.IssuerKeyID, c.now())
	if issuer == nil || h.keys[issuer.record.KeyID] == nil {
		return none, refuse(NoIssuer, "the issuer of %s signs no more; renew its certificate", order.source.Subject)
	}
	content, err := pki.NewTLS(csr, order.hosts, order.NotBefore, order.NotAfter)
	if err != nil {
		return none, invalid(err)
	}
	prepared, err := pki.PrepareTLS(content, issuer.Authority, c.public)
	if err != nil {
		return none, invalid(err)
	}
	admit := func(ctx context.Context, tx *store.Tx) error {
		if now, err := c.admitOrder(ctx, tx.Reader, accountID, orderID); err != nil {
			return err
		} else if now.source.Serial != order.source.Serial {
			return refuse(Conflict, "the source's certificate has just changed; try again")
		}
		if err := admitTLS(ctx, tx, order.source.Subject, content.KeyID); err != nil {
			return err
		}
		return checkNotRevoked(ctx, tx, issuer)
	}
	summary := fmt.Sprintf("%s, for %s, key %s, account %s", order.source.Subject, strings.Join(order.hosts, " "), content.KeyID, accountID)
	if err := c.intend(ctx, content.Serial, []byte(summary), admit); err != nil {
		return none, err
	}

	signed, err := prepared.Sign(h.keys[issuer.record.KeyID])
	if err != nil {
		return none, fmt.Errorf("signing as %s: %w", issuer.JSON.ID, err)
	}

	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := admit(ctx, tx); err != nil {
			return err
		}
		if err := tx.FulfilACMEOrder(ctx, orderID, content.Serial); err != nil {
			return err
		}
		leaf := &translog.TLS{
			SourceID: warrant.SourceID(order.source.Subject), Domain: order.source.Domain, SourceSerial: order.source.Serial,
			Hosts: order.hosts, Serial: content.Serial, KeyID: content.KeyID, X509: signed.Raw, IssuerKeyID: issuer.record.KeyID,
		}
		if err := tx.Log(ctx, translog.Leaf{TLS: leaf}); err != nil {
			return err
		}
		return tx.Record(ctx, daemon, "tls.issue", content.Serial.String(), summary)
	})
	if err != nil {
		return none, err
	}
	return c.Certificate(ctx, content.Serial)
}

// admitOrder takes nothing on the ACME server's word: it goes by what is stored.
func (c *CA) admitOrder(ctx context.Context, r store.Reader, accountID, orderID string) (o tlsOrder, _ error) {
	account, err := r.ACMEAccount(ctx, accountID)
	if err == nil {
		o.ACMEOrder, err = r.ACMEOrder(ctx, accountID, orderID)
	}
	if err != nil {
		return o, orMissing(err, "such order")
	}
	audit, err := c.auditOf(ctx, r, account.SourceKeyID)
	switch o.source = audit.Certificate; {
	case err != nil:
		return o, err
	case account.State != store.ACMEOpen:
		return o, refuse(Conflict, "the account is closed")
	case o.Issued() || c.now().After(o.ExpiresAt) || len(o.Authorizations) == 0:
		return o, refuse(Conflict, "the order has its certificate, or has expired")
	case o.NotAfter.After(o.source.ValidUntil):
		return o, refuse(Conflict, "the certificate would outlive the source's own; make a new order")
	}
	for _, a := range o.Authorizations {
		if !a.Proven() || !slices.Contains(audit.Hosts, a.Host) {
			return o, refuse(Conflict, "%s is not both in the audit of %s and proven", a.Host, o.source.Subject)
		}
		o.hosts = append(o.hosts, a.Host)
	}
	return o, nil
}

// admitTLS keeps TLS keys apart from those that sign warrants or certificates.
func admitTLS(ctx context.Context, tx *store.Tx, source, keyID string) error {
	ofKey, err := tx.CertificatesOfKey(ctx, keyID)
	if err != nil {
		return err
	}
	for _, certificate := range ofKey {
		if !isTLS(certificate) || certificate.Subject != source {
			return refuse(KeyBound, "this key has another use, for %s; make a new key for TLS", certificate.Subject)
		}
		if certificate.Reason == warrant.KeyCompromise {
			return refuse(KeyRevoked, "this key was revoked as compromised; make a new key")
		}
	}
	unexpired, err := tx.TLSCertificatesOf(ctx, source, tx.Now())
	if err == nil && len(unexpired) >= maxTLSCertificates {
		return refuse(QueueFull, "%s has %d TLS certificates that have not expired; renew less often", source, len(unexpired))
	}
	return err
}

func (b acmeBackend) Certificate(ctx context.Context, serial warrant.Serial) (registry.Certificate, error) {
	certificate, err := b.ca.Certificate(ctx, serial)
	if err == nil && !isTLS(certificate) {
		return registry.Certificate{}, refuse(NotFound, "%s is not a TLS certificate", serial)
	}
	return certificate, err
}

func (b acmeBackend) Revoke(ctx context.Context, actor string, serial warrant.Serial, reason warrant.Trigger) error {
	target, err := b.Certificate(ctx, serial)
	if err != nil {
		return err
	}
	return b.ca.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		ofKey, err := tx.CertificatesOfKey(ctx, target.KeyID)
		for _, certificate := range ofKey {
			if err == nil && (certificate.Serial == serial || reason == warrant.KeyCompromise && !tx.Now().After(certificate.ValidUntil)) {
				err = revokeCertificate(ctx, tx, actor, &certificate, reason, tx.Now())
			}
		}
		return err
	})
}

// endTLS revokes the TLS certificates that were issued under a source's
// certificate, just revoked. If that was its key's last, the key's accounts close.
func endTLS(ctx context.Context, tx *store.Tx, actor string, source registry.Certificate) error {
	certificates, err := tx.TLSCertificatesOf(ctx, source.Subject, tx.Now())
	for _, certificate := range certificates {
		if err == nil && certificate.TLSOf == source.Serial {
			err = revokeCertificate(ctx, tx, actor, &certificate, source.Reason, tx.Now())
		}
	}
	if err != nil {
		return err
	}
	current, err := currentCertificates(ctx, tx, warrant.SourceID(source.Subject))
	if err != nil || slices.ContainsFunc(current, func(c registry.Certificate) bool { return c.KeyID == source.KeyID }) {
		return err
	}
	return tx.CloseACMEAccountsOf(ctx, source.KeyID)
}
