package ceremony

import (
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// An order is what a plan has one root sign. It follows from the plan and the
// time alone: a ceremony carries it out, and an auditor compares.
type order struct {
	before   pki.Publication
	issue    []warrant.WCACertificate
	crl      pki.CRL
	delegate warrant.PublicKey
	logKey   warrant.PublicKey // zero unless it needs a new certificate
	url      wcaname.PublicURL
}

func (c profile) certificate(key warrant.PublicKey, parent warrant.AuthorityID, at time.Time) warrant.WCACertificate {
	return warrant.WCACertificate{
		ID: c.ID, PublicKey: key, Scope: c.Scope, Parent: parent,
		Anchor:    warrant.Anchor{Organization: c.Organization, Basis: c.Basis},
		ValidFrom: warrant.NewTimestamp(at.Add(-clockSkew)), ValidUntil: warrant.NewTimestamp(c.ValidUntil),
	}
}

// firstOrder returns the order of a root that has signed nothing but itself.
func (p *plan) firstOrder(root pki.Authority, at time.Time) order {
	return order{
		before:   pki.Publication{Root: root, Issued: []pki.Authority{}},
		crl:      pki.CRL{Number: 1, ThisUpdate: at.Add(-clockSkew), NextUpdate: earliest(p.StatusUntil, root.X509.NotAfter)},
		delegate: p.Delegate,
		logKey:   p.LogKey,
		url:      p.PublicURL,
	}
}

// currentOrder returns the order of the root whose quorum approved. In a
// rollover, successor is the new root's key.
func (p *plan) currentOrder(successor warrant.PublicKey, at time.Time) order {
	root := p.current()
	o, last := p.firstOrder(root.Root, at), root.crl()
	o.before, o.crl.Number = root.Publication, last.Number.Int64()+1
	for _, e := range last.RevokedCertificateEntries {
		o.crl.Entries = append(o.crl.Entries, x509.RevocationListEntry{SerialNumber: e.SerialNumber, RevocationTime: e.RevocationTime, ReasonCode: e.ReasonCode})
	}
	if o.logKey == root.logKey() {
		o.logKey = warrant.PublicKey{}
	}
	switch p.Kind {
	case Domain:
		o.issue = append(o.issue, p.Certify.certificate(p.Certify.Key, p.Root, at))
	case Rollover:
		cross := p.NewRoot.profile
		cross.ValidUntil = earliest(cross.ValidUntil, root.Root.X509.NotAfter)
		o.issue = append(o.issue, cross.certificate(successor, p.Root, at))
	case Revoke:
		for _, c := range root.issued(hasKey(p.Revoke.Key)) {
			o.crl.Entries = append(o.crl.Entries, x509.RevocationListEntry{
				SerialNumber: c.Serial().Int(), RevocationTime: o.crl.ThisUpdate, ReasonCode: pki.ReasonCode(p.Revoke.Reason, true),
			})
		}
	}
	// Renewing within one second gives the same certificate, which is listed once.
	o.issue = slices.DeleteFunc(o.issue, func(c warrant.WCACertificate) bool {
		return slices.ContainsFunc(root.Issued, func(a pki.Authority) bool { return a.JSON.Digest() == c.Digest() })
	})
	return o
}

// sign carries the order out.
func (o order) sign(key crypto.Signer) (after pki.Publication, err error) {
	root := o.before.Root
	after = pki.Publication{Root: root, Issued: slices.Clone(o.before.Issued), LogKey: o.before.LogKey}
	for _, c := range o.issue {
		prepared, err := pki.PrepareWCA(c, root, o.url)
		if err != nil {
			return after, err
		}
		issued, err := prepared.Sign(key)
		if err != nil {
			return after, err
		}
		after.Issued = append(after.Issued, issued)
	}
	service := func(prepared *pki.Prepared[*x509.Certificate], err error) ([]byte, error) {
		if err != nil {
			return nil, err
		}
		signed, err := prepared.Sign(key)
		if err != nil {
			return nil, err
		}
		return signed.Raw, nil
	}
	if !o.delegate.IsZero() {
		if after.Delegate, err = service(pki.PrepareDelegate(o.delegate, o.crl.ThisUpdate, o.crl.NextUpdate, root)); err != nil {
			return after, err
		}
	}
	if !o.logKey.IsZero() {
		if after.LogKey, err = service(pki.PrepareLogKey(o.logKey, o.crl.ThisUpdate, root)); err != nil {
			return after, err
		}
	}
	after.CRL, err = o.crl.Sign(root, key)
	return after, err
}

// check verifies that after holds what was ordered, and nothing else.
func (o order) check(after pki.Publication) error {
	crl, delegate, err := after.Check()
	if err != nil {
		return err
	}
	kept := len(o.before.Issued)
	asOrdered := func(a pki.Authority, c warrant.WCACertificate) bool {
		return a.JSON.Digest() == c.Digest() && slices.Equal(a.X509.OCSPServer, []string{o.url.OCSP()}) &&
			slices.Equal(a.X509.CRLDistributionPoints, []string{o.url.CRL(o.before.Root.JSON.PublicKey)})
	}
	sameEntry := func(a, b x509.RevocationListEntry) bool {
		return a.SerialNumber.Cmp(b.SerialNumber) == 0 && a.RevocationTime.Equal(b.RevocationTime) && a.ReasonCode == b.ReasonCode
	}
	var differs string
	switch {
	case !same(after.Root, o.before.Root):
		differs = "own certificate"
	case len(after.Issued) < kept || !same(after.Issued[:kept], o.before.Issued) || !slices.EqualFunc(after.Issued[kept:], o.issue, asOrdered):
		differs = "list of certificates"
	case crl.Number.Int64() != o.crl.Number || !crl.ThisUpdate.Equal(o.crl.ThisUpdate) || !crl.NextUpdate.Equal(o.crl.NextUpdate) ||
		!slices.EqualFunc(crl.RevokedCertificateEntries, o.crl.Entries, sameEntry):
		differs = "CRL"
	case (delegate == nil) != o.delegate.IsZero(),
		delegate != nil && (delegate.IsCA || !slices.Equal(delegate.RawSubjectPublicKeyInfo, o.delegate.DER()) || !delegate.NotAfter.Equal(o.crl.NextUpdate)):
		differs = "OCSP delegate"
	case o.logKey.IsZero() && !slices.Equal(after.LogKey, o.before.LogKey), !o.logKey.IsZero() && (rootState{Publication: after}).logKey() != o.logKey:
		differs = "transparency log"
	default:
		return nil
	}
	return fmt.Errorf("the %s of %s is not what the plan says", differs, o.before.Root.JSON.ID.Name())
}
