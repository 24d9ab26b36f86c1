package registry

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// ErrNotFound reports that the registry has no such record.
var ErrNotFound = errors.New("not in the registry")

const maxAnswerSize = 32 << 20

// A Client reads a CA's public registry. Its answers are not signed: check a
// Credential with a warrant.Verifier before trusting it.
type Client struct {
	public wcaname.PublicURL
	http   *http.Client
}

// NewClient returns a Client for a CA's public address. httpClient may be nil.
func NewClient(publicURL string, httpClient *http.Client) (*Client, error) {
	public, err := wcaname.ParsePublicURL(publicURL)
	if err != nil {
		return nil, fmt.Errorf("the CA's public address: %w", err)
	}
	return &Client{public, fetch.Client(httpClient)}, nil
}

// Source looks a source up by id.
func (c *Client) Source(ctx context.Context, id warrant.SourceID) (Source, error) {
	return get[Source](ctx, c, "/sources/"+url.PathEscape(string(id)), string(id))
}

// Sources lists the sources that were ever certified in a domain, or in any if
// it is empty. after is empty, or the Next of the page before.
func (c *Client) Sources(ctx context.Context, domain warrant.Domain, after warrant.SourceID) (SourcePage, error) {
	query := url.Values{"domain": {string(domain)}, "after": {string(after)}}
	return get[SourcePage](ctx, c, "/sources?"+query.Encode(), string(domain))
}

// Certificate looks a certificate up by serial.
func (c *Client) Certificate(ctx context.Context, serial warrant.Serial) (Certificate, error) {
	return get[Certificate](ctx, c, "/certificates/"+serial.String(), "certificate "+serial.String())
}

// Domains lists the epistemic domains.
func (c *Client) Domains(ctx context.Context) ([]Domain, error) {
	return get[[]Domain](ctx, c, "/domains", "the list of domains")
}

// Issuers lists the roots and Domain WCAs.
func (c *Client) Issuers(ctx context.Context) ([]Issuer, error) {
	return get[[]Issuer](ctx, c, "/issuers", "the list of issuers")
}

func get[T any](ctx context.Context, c *Client, path, what string) (T, error) {
	var record T
	body, err := fetch.Request{URL: string(c.public) + path, Limit: maxAnswerSize}.Do(ctx, c.http)
	if status, ok := errors.AsType[fetch.StatusError](err); ok && status.Code == http.StatusNotFound {
		err = fmt.Errorf("%s is %w", what, ErrNotFound)
	}
	if err == nil {
		err = json.Unmarshal(body, &record)
	}
	return record, err
}
