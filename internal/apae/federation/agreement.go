package federation

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

// An Agreement lets the agents of two domains delegate to each other.
type Agreement struct {
	Version      int       `json:"version"`
	ID           string    `json:"agreement_id"`
	Parties      []Party   `json:"parties"`
	DefaultTrust *float64  `json:"default_trust"`
	MinAssurance ect.Level `json:"min_assurance"`
	ValidUntil   time.Time `json:"valid_until"`
}

// A Party is one side of an agreement.
type Party struct {
	Domain      string            `json:"domain"`
	URL         string            `json:"url"` // under which its trust anchor is
	OperatorKey warrant.PublicKey `json:"operator_key"`
}

// ParseAgreement reads the terms, and checks no signature.
func ParseAgreement(d *jws.Document) (*Agreement, error) {
	a := new(Agreement)
	err := strictjson.Unmarshal(d.Content, a)
	switch {
	case err != nil:
	case a.Version != 1:
		err = errors.New("version must be 1")
	case a.ID == "" || len(a.ID) > 100 || a.ValidUntil.IsZero():
		err = errors.New("agreement_id, of at most 100 bytes, and valid_until are needed")
	case a.DefaultTrust == nil || *a.DefaultTrust < 0 || *a.DefaultTrust > 1:
		err = errors.New("default_trust must be from 0 to 1")
	case a.MinAssurance < ect.L2:
		err = errors.New("min_assurance must be L2 or L3")
	case len(a.Parties) != 2 || a.Parties[0].Domain == a.Parties[1].Domain || a.Parties[0].OperatorKey == a.Parties[1].OperatorKey:
		err = errors.New("parties must be two domains, each with an operator_key of its own")
	default:
		err = errors.Join(a.Parties[0].check(), a.Parties[1].check())
	}
	if err != nil {
		return nil, fmt.Errorf("not a trust agreement: %w", err)
	}
	return a, nil
}

func (p Party) check() error {
	if err := CheckDomain(p.Domain); err != nil {
		return err
	}
	u, err := url.Parse(p.URL)
	if err != nil || u.Host == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" || u.Scheme != "https" && (u.Scheme != "http" || !isLoopback(u.Hostname())) {
		return fmt.Errorf("the url of %s must be https://HOST…; http is for loopback only", p.Domain)
	}
	if p.OperatorKey.IsZero() {
		return fmt.Errorf("%s has no operator_key", p.Domain)
	}
	return nil
}

func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}

// Join verifies an agreement for one of its domains, whose operators' keys are
// known. Their signature vouches for the key that it gives for the other side.
func Join(d *jws.Document, domain string, operators []warrant.PublicKey) (*Partner, error) {
	a, err := ParseAgreement(d)
	if err != nil {
		return nil, err
	}
	own := slices.IndexFunc(a.Parties, func(p Party) bool { return p.Domain == domain })
	if own < 0 {
		return nil, fmt.Errorf("%s is not a party to it", domain)
	}
	if !slices.Contains(operators, a.Parties[own].OperatorKey) {
		return nil, fmt.Errorf("its operator_key for %s is not among operator_keys", domain)
	}
	for _, p := range a.Parties {
		if !d.SignedBy(p.OperatorKey) {
			return nil, fmt.Errorf("the operator of %s has not signed it as it now is; see wcad assurance sign", p.Domain)
		}
	}
	return &Partner{Party: a.Parties[1-own], Agreement: a}, nil
}
