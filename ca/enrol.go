package ca

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// Enrol opens an enrolment for an application, or finds the one that it opened
// before. Anyone may call it, so the result shows no audit.
func (c *CA) Enrol(ctx context.Context, application registry.Application) (registry.Enrolment, error) {
	csr, err := checkApplication(application)
	if err == nil {
		err = c.current(ctx)
	}
	if err != nil {
		return registry.Enrolment{}, err
	}
	id := application.Digest(csr.Key).String()[:32]
	e, err := c.store.Enrolment(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		err = c.write(ctx, func(ctx context.Context, tx *store.Tx) error { return c.submit(ctx, tx, id, application, csr) })
	} else if err == nil && e.State == registry.Approved {
		err = c.issue(ctx, id)
	}
	if err != nil {
		return registry.Enrolment{}, err
	}
	e, err = c.Enrolment(ctx, id)
	e.Audits = nil
	return e, err
}

func checkApplication(a registry.Application) (*pki.CSR, error) {
	csr, csrErr := pki.ParseCSR(a.CSR)
	source, sourceErr := warrant.ParseSourceID(string(a.SourceID))
	domain, domainErr := warrant.ParseDomain(string(a.Domain))
	hosts, hostsErr := pki.ParseHosts(a.Hosts)
	if err := invalid(csrErr, sourceErr, domainErr, hostsErr, checkLine("organization", a.Organization, 256), checkLine("basis", a.Basis, 1024)); err != nil {
		return nil, err
	}
	switch {
	case source != a.SourceID || domain != a.Domain: // an endorsement signs these bytes, so they are not tidied here
		return nil, refuse(Invalid, "write the source id as %s and the domain as %s", source, domain)
	case !slices.Equal(hosts, a.Hosts):
		return nil, refuse(Invalid, "write the hosts as %q", hosts)
	case csr.URN != "" && !strings.EqualFold(csr.URN, string(source)):
		return nil, refuse(Invalid, "the signing request was made for %.100s, not for %s", csr.URN, source)
	}
	return csr, nil
}

func (c *CA) submit(ctx context.Context, tx *store.Tx, id string, a registry.Application, csr *pki.CSR) error {
	if _, err := tx.Enrolment(ctx, id); !errors.Is(err, store.ErrNotFound) {
		return err // the same application won a race
	}
	if _, err := tx.Domain(ctx, a.Domain); err != nil {
		return orMissing(err, "domain %s in the registry; wcad domain list shows them", a.Domain)
	}
	if err := checkFollows(ctx, tx, a); err != nil {
		return err
	}
	e := registry.Enrolment{
		ID: id, State: registry.Pending, SourceID: a.SourceID, Domain: a.Domain,
		Organization: a.Organization, Basis: a.Basis, Hosts: a.Hosts, PublicKey: csr.Key, SubmittedAt: tx.Now(),
	}
	var err error
	if e.EndorsedBy, err = endorser(ctx, tx, a, csr.Key); err != nil {
		return err
	}
	if e.Kind, err = c.admit(ctx, tx, e); err != nil {
		return err
	}
	if err := c.checkRoom(ctx, tx, e); err != nil {
		return err
	}
	return tx.AddEnrolment(ctx, e, csr.DER)
}

// checkRoom bounds the audit queue. Strangers can fill the common part, so a
// certified source has a few places of its own; and since its old signing
// request can be replayed, a few more for what its key has endorsed.
func (c *CA) checkRoom(ctx context.Context, tx *store.Tx, e registry.Enrolment) error {
	const ownPlaces = 4
	if e.Kind == registry.Renewal || e.Kind == registry.Rotation {
		own, err := tx.EnrolmentsOf(ctx, e.SourceID)
		own = slices.DeleteFunc(own, func(other registry.Enrolment) bool {
			return !isOpen(other) || other.Kind == registry.Recovery || other.Kind == registry.New || other.EndorsedBy != e.EndorsedBy
		})
		if err != nil || len(own) < ownPlaces {
			return err
		}
	}
	waiting, err := tx.CountPending(ctx)
	if err == nil && waiting >= c.config.MaxPending {
		return refuse(QueueFull, "%d enrolments are waiting for an audit; try again later", waiting)
	}
	return err
}

func checkFollows(ctx context.Context, tx *store.Tx, a registry.Application) error {
	if a.Follows == "" {
		return nil
	}
	enrolments, err := tx.EnrolmentsOf(ctx, a.SourceID)
	if err != nil {
		return err
	}
	certificates, err := tx.CertificatesOf(ctx, string(a.SourceID))
	if err != nil ||
		slices.ContainsFunc(enrolments, func(e registry.Enrolment) bool { return e.ID == a.Follows && e.State == registry.Rejected }) ||
		slices.ContainsFunc(certificates, func(c registry.Certificate) bool { return c.Serial.String() == a.Follows }) {
		return err
	}
	return refuse(NotFound, "%s has no certificate or rejected enrolment %.64q", a.SourceID, a.Follows)
}

// currentCertificates returns those of a source that are neither revoked nor expired.
func currentCertificates(ctx context.Context, tx *store.Tx, source warrant.SourceID) ([]registry.Certificate, error) {
	certificates, err := tx.CertificatesOf(ctx, string(source))
	return slices.DeleteFunc(certificates, func(c registry.Certificate) bool {
		return !c.RevokedAt.IsZero() || tx.Now().After(c.ValidUntil)
	}), err
}

// endorser returns the id of the source's key that endorsed the application, if it has an endorsement.
func endorser(ctx context.Context, tx *store.Tx, a registry.Application, key warrant.PublicKey) (string, error) {
	if a.Endorsement == nil {
		return "", nil
	}
	current, err := currentCertificates(ctx, tx, a.SourceID)
	if err != nil {
		return "", err
	}
	for _, certificate := range current {
		leaf, err := tx.Leaf(ctx, certificate.LogIndex)
		if err != nil {
			return "", err
		}
		if leaf.Source.Certificate.PublicKey.Verify(a.Digest(key), a.Endorsement) {
			return certificate.KeyID, nil
		}
	}
	return "", refuse(SourceIDTaken, "the endorsement is not by a current key of %s", a.SourceID)
}

// admit decides whether an enrolment may lead to a certificate, and of what
// kind it is. It runs at submission, at each approval, and in the transaction
// that issues, because the registry changes in between.
func (c *CA) admit(ctx context.Context, tx *store.Tx, e registry.Enrolment) (registry.Kind, error) {
	if _, err := c.hierarchy.Load().issuerFor(e.Domain, tx.Now()); err != nil {
		return "", err
	}
	ofKey, err := tx.CertificatesOfKey(ctx, e.PublicKey.ID())
	if err != nil {
		return "", err
	}
	for _, certificate := range ofKey {
		if isTLS(certificate) {
			return "", refuse(KeyBound, "this key serves TLS for %s; make a new key", certificate.Subject)
		}
		// A call's signature omits the source id, so a shared key would let one source speak as the other.
		if certificate.Subject != string(e.SourceID) {
			return "", refuse(KeyBound, "this key is bound to %s for good; make a new key", certificate.Subject)
		}
		if certificate.Reason == warrant.KeyCompromise {
			return "", refuse(KeyRevoked, "this key was revoked as compromised; make a new key")
		}
	}

	source, err := tx.Source(ctx, e.SourceID)
	if errors.Is(err, store.ErrNotFound) {
		return registry.New, nil
	} else if err != nil {
		return "", err
	}
	current, err := currentCertificates(ctx, tx, e.SourceID)
	if err != nil {
		return "", err
	}
	isCurrent := func(keyID string) bool {
		return slices.ContainsFunc(current, func(c registry.Certificate) bool { return c.KeyID == keyID })
	}
	sameOwner := source.Organization == e.Organization
	switch {
	case sameOwner && (isCurrent(e.PublicKey.ID()) || len(current) == 0 && len(ofKey) > 0):
		return registry.Renewal, nil
	case isCurrent(e.EndorsedBy):
		return registry.Rotation, nil
	case sameOwner && len(current) == 0 && (e.Kind == "" || e.Kind == registry.Recovery):
		// Only if it was submitted as one: its auditors must have known.
		return registry.Recovery, nil
	}
	return "", refuse(SourceIDTaken, "%s is taken, by %q; to change its key or organization, endorse the request with its current key (--endorse-with)",
		e.SourceID, source.Organization)
}
