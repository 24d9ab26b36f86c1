// Package federation holds what two trust domains need in order to delegate:
// published trust anchors, and an agreement that both operators signed.
package federation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/warrant"
)

// Where a domain publishes.
const (
	AnchorPath = "/.well-known/apae/trust-anchor"
	KeysPath   = "/.well-known/jwks.json"
)

// An Anchor is a trust anchor document.
type Anchor struct {
	Domain  string `json:"domain"`
	Type    string `json:"trust_anchor_type"`
	URI     string `json:"trust_anchor_uri"`
	Contact string `json:"contact"`
}

// NewAnchor returns the document of a domain that is served at base.
func NewAnchor(domain, base, contact string) Anchor {
	return Anchor{domain, "jwks", strings.TrimSuffix(base, "/") + KeysPath, contact}
}

// DomainOf returns the domain in a name such as spiffe://example.com/agent/b, or "".
func DomainOf(name string) string {
	if !strings.Contains(name, "://") {
		return ""
	}
	u, err := url.Parse(name)
	if err != nil {
		return ""
	}
	return strings.ToLower(u.Hostname())
}

// CheckDomain refuses what is not a host's name in lower case.
func CheckDomain(domain string) error {
	if domain == "" || len(domain) > 200 || strings.Trim(domain, "abcdefghijklmnopqrstuvwxyz0123456789.-") != "" {
		return fmt.Errorf("%.60q is not a domain in lower case, such as example.com", domain)
	}
	return nil
}

const (
	keysAge    = 5 * time.Minute
	failureAge = 5 * time.Second
)

// A Partner is the other domain of a verified agreement. Only a Partner fetches,
// and only from the address that both operators signed.
type Partner struct {
	Party
	Agreement *Agreement

	mu      sync.Mutex
	keys    []warrant.PublicKey
	err     error
	fetched time.Time
}

// Keys returns the keys that the domain publishes.
func (p *Partner) Keys(ctx context.Context, now time.Time) ([]warrant.PublicKey, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if age := now.Sub(p.fetched).Abs(); age >= keysAge || p.err != nil && age >= failureAge {
		p.keys, p.err = p.fetch(context.WithoutCancel(ctx)) // others wait for the same answer
		p.fetched = now
	}
	return p.keys, p.err
}

func (p *Partner) fetch(ctx context.Context) ([]warrant.PublicKey, error) {
	client, base := fetch.Client(&http.Client{}), strings.TrimSuffix(p.URL, "/")
	var anchor Anchor
	body, err := fetch.Request{URL: base + AnchorPath, Limit: 16 << 10}.Do(ctx, client)
	if err == nil {
		err = json.Unmarshal(body, &anchor)
	}
	switch {
	case err != nil:
	case anchor.Domain != p.Domain:
		err = fmt.Errorf("it is that of %.60q", anchor.Domain)
	case anchor.Type != "jwks":
		err = errors.New("its type is not jwks")
	case !strings.HasPrefix(anchor.URI, base+"/"):
		err = fmt.Errorf("its keys are not under %s, the agreed address", base)
	default:
		body, err = fetch.Request{URL: anchor.URI, Limit: 64 << 10}.Do(ctx, client)
	}
	var keys []warrant.PublicKey
	if err == nil {
		keys, err = jws.ParseKeys(body)
	}
	if err != nil {
		return nil, fmt.Errorf("the trust anchor of %s: %w", p.Domain, err)
	}
	return keys, nil
}
