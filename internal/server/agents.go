package server

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// An Agent is a ca.AgentBinding in the daemon's settings.
type Agent struct {
	Issuer   string         `mapstructure:"oidc_issuer"`
	Audience string         `mapstructure:"audience"`
	Subject  string         `mapstructure:"subject"`
	SPIFFEID string         `mapstructure:"spiffe_id"`
	Domain   warrant.Domain `mapstructure:"domain"`
}

func (s *server) bindAgents() (err error) {
	var bindings []ca.AgentBinding
	for _, a := range s.config.Agents {
		bindings = append(bindings, ca.AgentBinding(a))
	}
	if s.agents, err = s.ca.Agents(bindings); err != nil {
		return fmt.Errorf("agents: %w", err)
	}
	return nil
}

func (s *server) certifyAgent(ctx context.Context, _ registry.Operator, request ca.AgentRequest) (ca.AgentCertificate, error) {
	return s.agents.Certify(ctx, request)
}

// identifyAgent lets an agent register statements for as long as its certificate lasts.
func (s *server) identifyAgent(ctx context.Context, chain []*x509.Certificate) (string, error) {
	id, err := s.agents.Identify(ctx, chain)
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok {
		err = fmt.Errorf("%w: %s", scitt.UnauthorisedIssuer, refusal.Detail)
	}
	return id, err
}
