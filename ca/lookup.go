package ca

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// shownCertificates bounds how many of a source's certificates a look-up returns.
const shownCertificates = 32

// Certificate returns a source's, a WCA's or a TLS certificate, with its chain.
func (c *CA) Certificate(ctx context.Context, serial warrant.Serial) (registry.Certificate, error) {
	if err := c.current(ctx); err != nil {
		return registry.Certificate{}, err
	}
	certificate, err := c.store.Certificate(ctx, serial)
	if err != nil {
		return certificate, orMissing(err, "certificate %s", serial)
	}
	return certificate, c.complete(ctx, &certificate)
}

// complete adds the status, the certificate itself and its chain to a record.
func (c *CA) complete(ctx context.Context, record *registry.Certificate) error {
	leaf, err := c.store.Leaf(ctx, record.LogIndex)
	if err != nil {
		return err
	}
	if len(c.hierarchy.Load().certificatesOf(record.IssuerKeyID)) == 0 && leaf.WCA == nil {
		if err := c.follow(ctx); err != nil { // another replica has only just imported its issuer
			return err
		}
	}
	h, now := c.hierarchy.Load(), c.now()
	record.Status = h.status(*record, now)
	switch {
	case leaf.WCA != nil:
		record.WCA, record.X509 = &leaf.WCA.Authority.JSON, [][]byte{leaf.WCA.Authority.X509.Raw}
	case leaf.TLS != nil:
		record.X509 = [][]byte{leaf.TLS.X509}
	default:
		record.X509 = [][]byte{leaf.Source.X509}
	}
	chain, _ := h.chain(*record, now)
	for _, a := range chain {
		record.X509 = append(record.X509, a.X509.Raw)
	}
	if leaf.Source != nil {
		record.Credential, err = warrant.NewCredential(leaf.Source.Certificate, jsonOf(chain))
	}
	return err
}

// Source looks a source up, with its latest certificates in full.
func (c *CA) Source(ctx context.Context, id warrant.SourceID) (registry.Source, error) {
	if err := c.current(ctx); err != nil {
		return registry.Source{}, err
	}
	source, err := c.store.Source(ctx, id)
	if err != nil {
		return source, orMissing(err, "source %s", id)
	}
	err = c.addCertificates(ctx, &source)
	for i := 0; err == nil && i < len(source.Certificates); i++ {
		err = c.complete(ctx, &source.Certificates[i])
	}
	return source, err
}

func (c *CA) addCertificates(ctx context.Context, source *registry.Source) error {
	certificates, err := c.store.CertificatesOf(ctx, string(source.ID))
	h, now := c.hierarchy.Load(), c.now()
	source.Certificates = certificates[:min(len(certificates), shownCertificates)]
	for i, certificate := range source.Certificates {
		source.Certificates[i].Status = h.status(certificate, now)
	}
	return err
}

// Sources returns a page of the sources after an id, of one domain unless that is empty.
func (c *CA) Sources(ctx context.Context, domain warrant.Domain, after warrant.SourceID) (registry.SourcePage, error) {
	return c.SearchSources(ctx, "", domain, after)
}

// SearchSources is Sources for those with some text in their name or
// organization. The case of ASCII letters does not matter.
func (c *CA) SearchSources(ctx context.Context, text string, domain warrant.Domain, after warrant.SourceID) (page registry.SourcePage, err error) {
	if err := c.current(ctx); err != nil {
		return page, err
	}
	if domain != "" {
		if _, err := c.store.Domain(ctx, domain); err != nil {
			return page, orMissing(err, "domain %s", domain)
		}
	}
	if text = strings.TrimSpace(text); text == "" {
		page.Sources, err = c.store.Sources(ctx, domain, after, pageSize)
	} else if err = invalid(checkLine("search text", text, 256)); err == nil {
		page.Sources, err = c.store.SearchSources(ctx, text, domain, after, pageSize)
	}
	for i := 0; err == nil && i < len(page.Sources); i++ {
		err = c.addCertificates(ctx, &page.Sources[i])
	}
	if len(page.Sources) == pageSize {
		page.Next = page.Sources[pageSize-1].ID
	}
	return page, err
}

// Expiring returns a page of the sources' certificates that end within a span
// and have not been renewed, the soonest first. after is zero, or the serial of
// the last on the page before. The last page is empty.
func (c *CA) Expiring(ctx context.Context, within time.Duration, after warrant.Serial) (page []registry.Certificate, err error) {
	if err := c.current(ctx); err != nil {
		return nil, err
	}
	h, now := c.hierarchy.Load(), c.now()
	last := registry.Certificate{ValidUntil: now}
	if after != (warrant.Serial{}) {
		if last, err = c.store.Certificate(ctx, after); err != nil {
			return nil, orMissing(err, "certificate %s", after)
		}
	}
	var revoked []string
	for _, w := range h.wcas {
		if h.revoked(w.record.KeyID) {
			revoked = append(revoked, w.record.KeyID)
		}
	}
	page, err = c.store.Expiring(ctx, last, now.Add(within), revoked, pageSize)
	for i := range page {
		page[i].Status = h.status(page[i], now)
	}
	return page, err
}

// Revocable returns the certificates that [CA.Revoke] would return if it were
// called now, newest first and with their present status. It changes nothing.
func (c *CA) Revocable(ctx context.Context, target string, reason warrant.Trigger) ([]registry.Certificate, error) {
	reason, err := warrant.ParseTrigger(string(reason))
	if err != nil {
		return nil, invalid(err)
	}
	if err := c.current(ctx); err != nil {
		return nil, err
	}
	h, now := c.hierarchy.Load(), c.now()
	certificates, _, err := revocable(ctx, c.store.Reader, target, reason, now)
	for i := range certificates {
		certificates[i].Status = h.status(certificates[i], now)
	}
	return certificates, err
}

// Domains lists the epistemic domains.
func (c *CA) Domains(ctx context.Context) ([]registry.Domain, error) { return c.store.Domains(ctx) }

// AddDomain adds an epistemic domain. Sources can enrol in it once a Domain WCA has it in its scope.
func (c *CA) AddDomain(ctx context.Context, by registry.Operator, domain registry.Domain) (_ registry.Domain, err error) {
	domain.ID, err = warrant.ParseDomain(string(domain.ID))
	if err = invalid(err, checkLine("description", domain.Description, 256)); err != nil {
		return domain, err
	}
	return domain, c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if _, err := tx.Domain(ctx, domain.ID); err == nil {
			return refuse(Conflict, "the domain %s is already there", domain.ID)
		} else if !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if err := tx.AddDomain(ctx, domain); err != nil {
			return err
		}
		return tx.Record(ctx, actor(by), "domain.add", string(domain.ID), domain.Description)
	})
}
