package api

import (
	"context"

	"github.com/warrant-ca/wcad/ca"
)

// CertifyAgent is as ca.Agents.Certify.
func (c *Client) CertifyAgent(ctx context.Context, r ca.AgentRequest) (ca.AgentCertificate, error) {
	return post[ca.AgentCertificate](ctx, c, "/v1/agents/certificates", r)
}
