package api

import (
	"context"

	"github.com/warrant-ca/wcad/internal/acme/backend"
)

// GrantACME is as backend.CA.Grant.
func (c *Client) GrantACME(ctx context.Context, r backend.Request) (backend.Credentials, error) {
	return post[backend.Credentials](ctx, c, "/v1/acme/credentials", r)
}

// ACMEDirectory returns the address that ACME clients are given.
func (c *Client) ACMEDirectory() string { return c.base + backend.DirectoryPath }
