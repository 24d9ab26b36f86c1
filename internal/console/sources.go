package console

import (
	"cmp"
	"slices"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// shownSources is the length of a page of sources.
const shownSources = 50

type sourceList struct {
	Domains []registry.Domain
	Domain  warrant.Domain
	Sources []listedSource
	Next    warrant.SourceID
}

// A listedSource has the certificate that says most about it: an active one, or else the latest.
type listedSource struct {
	registry.Source
	Certificate registry.Certificate
}

func (c *Console) sources(v *visit) error {
	ctx := v.r.Context()
	formErr := v.readForm()
	domain, domainErr := optional(v.Typed("domain"), warrant.ParseDomain)
	after, afterErr := optional(v.Typed("after"), warrant.ParseSourceID)
	if err := cmp.Or(formErr, domainErr, afterErr); err != nil {
		return err
	}
	if serial, err := warrant.ParseSerial(v.Typed("q")); err == nil {
		if _, err := c.ca.Certificate(ctx, serial); err == nil {
			return v.redirect("/console/certificates/" + serial.String())
		}
	}
	var found registry.SourcePage
	err := c.inTurn(ctx, func() (err error) {
		found, err = c.ca.SearchSources(ctx, v.Typed("q"), domain, after)
		return err
	})
	if err != nil {
		return err
	}
	list := sourceList{Domain: domain}
	if len(found.Sources) > shownSources {
		found.Sources, list.Next = found.Sources[:shownSources], found.Sources[shownSources-1].ID
	}
	for _, source := range found.Sources {
		list.Sources = append(list.Sources, listedSource{source, telling(source.Certificates, domain)})
	}
	if list.Domains, err = c.ca.Domains(ctx); err != nil {
		return err
	}
	return show(v, "sources", list)
}

// telling picks from a source's certificates, within a domain if it has any there.
func telling(certificates []registry.Certificate, domain warrant.Domain) registry.Certificate {
	rank := func(c registry.Certificate) (n int) {
		if c.Domain == domain {
			n += 2
		}
		if c.Status == registry.Active {
			n++
		}
		return n
	}
	return slices.MaxFunc(certificates, func(a, b registry.Certificate) int { return rank(a) - rank(b) })
}

func (c *Console) source(v *visit) error {
	id, err := optional(v.r.PathValue("id"), warrant.ParseSourceID)
	if err != nil {
		return err
	}
	source, err := c.ca.Source(v.r.Context(), id)
	if err != nil {
		return err
	}
	return show(v, "source", source)
}
