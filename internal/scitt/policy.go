package scitt

import (
	"context"
	"crypto"
	"errors"
	"fmt"
)

// An Issuer may register statements whose iss is Name, signed with Key. A name
// may be listed with several keys.
type Issuer struct {
	Name string
	Key  crypto.PublicKey
}

// A policy is a registration policy: each authorised issuer's keys.
type policy map[string][]crypto.PublicKey

func newPolicy(issuers []Issuer) (policy, error) {
	p := policy{}
	for _, issuer := range issuers {
		if issuer.Name == "" {
			return nil, errors.New("an authorised issuer has no name")
		}
		if _, err := algorithmOf(issuer.Key); err != nil {
			return nil, fmt.Errorf("authorised issuer %q: %w", issuer.Name, err)
		}
		p[issuer.Name] = append(p[issuer.Name], issuer.Key)
	}
	return p, nil
}

// admit applies the policy, to which a certified issuer is added for its one statement.
func (s *service) admit(ctx context.Context, statement *Statement) error {
	claims := statement.Claims()
	if _, listed := s.policy[claims.Issuer]; listed || s.opts.Identify == nil || len(claims.Chain) == 0 {
		return s.policy.admit(statement)
	}
	name, err := s.opts.Identify(ctx, claims.Chain)
	if err != nil {
		return err
	}
	return policy{name: {claims.Chain[0].PublicKey}}.admit(statement)
}

// admit decides whether a statement may be logged. A kid or x5chain in it
// grants nothing: only the listed keys are tried.
func (p policy) admit(statement *Statement) error {
	claims := statement.Claims()
	if claims.Subject == "" {
		return Malformed.because("the statement's protected header names no subject (sub, under label 15)")
	}
	keys, listed := p[claims.Issuer]
	if !listed {
		return UnauthorisedIssuer.because("%.200q is not an authorised issuer; ask the log's operator to list it", claims.Issuer)
	}
	return statement.Verify(keys...)
}
