package store

import (
	"context"
	"strings"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// The queries here leave a registry.Source's certificates out.
const selectSources = `SELECT id, organization, registered_at FROM sources `

func sourceColumns(s *registry.Source) []any {
	return []any{&s.ID, &s.Organization, unixTime(&s.RegisteredAt)}
}

// Source finds a source by id.
func (r Reader) Source(ctx context.Context, id warrant.SourceID) (registry.Source, error) {
	return one(ctx, r, sourceColumns, selectSources+`WHERE id = $1`, string(id))
}

// Sources returns up to limit sources after an id, of one domain unless that is empty.
func (r Reader) Sources(ctx context.Context, domain warrant.Domain, after warrant.SourceID, limit int) ([]registry.Source, error) {
	if domain == "" {
		return all(ctx, r, sourceColumns, selectSources+`WHERE id > $1 ORDER BY id LIMIT $2`, string(after), limit)
	}
	return all(ctx, r, sourceColumns, selectSources+`WHERE id IN (
		SELECT DISTINCT subject FROM certificates WHERE domain = $1 AND subject > $2 ORDER BY subject LIMIT $3) ORDER BY id`,
		string(domain), string(after), limit)
}

// SearchSources is Sources for those with some text in their name or organization.
func (r Reader) SearchSources(ctx context.Context, text string, domain warrant.Domain, after warrant.SourceID, limit int) ([]registry.Source, error) {
	const prefix = "urn:wca:source:"
	if len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix) {
		text = text[len(prefix):]
	}
	pattern := strings.NewReplacer("!", "!!", "%", "!%", "_", "!_").Replace(text) + "%"
	return all(ctx, r, sourceColumns, selectSources+`WHERE id > $1
		AND (lower(id) LIKE lower($2) ESCAPE '!' OR lower(organization) LIKE lower($3) ESCAPE '!')
		AND ($4 = '' OR EXISTS (SELECT 1 FROM certificates WHERE domain = $4 AND subject = sources.id)) ORDER BY id LIMIT $5`,
		string(after), prefix+"%"+pattern, "%"+pattern, string(domain), limit)
}

func domainColumns(d *registry.Domain) []any { return []any{&d.ID, &d.Description} }

// Domain finds an epistemic domain.
func (r Reader) Domain(ctx context.Context, id warrant.Domain) (registry.Domain, error) {
	return one(ctx, r, domainColumns, `SELECT id, description FROM domains WHERE id = $1`, string(id))
}

// Domains returns all epistemic domains.
func (r Reader) Domains(ctx context.Context) ([]registry.Domain, error) {
	return all(ctx, r, domainColumns, `SELECT id, description FROM domains ORDER BY id`)
}

// AddDomain adds an epistemic domain.
func (tx *Tx) AddDomain(ctx context.Context, d registry.Domain) error {
	return tx.exec(ctx, `INSERT INTO domains VALUES ($1, $2)`, string(d.ID), d.Description)
}
