package acme

import (
	"context"
	"errors"

	step "github.com/smallstep/certificates/acme"
	"github.com/smallstep/certificates/cas/apiv1"
)

// smallstep's interfaces have these methods for its admin and renewal APIs, which are not served.

func (*exchange) CreateExternalAccountKey(context.Context, string, string) (*step.ExternalAccountKey, error) {
	return nil, errors.ErrUnsupported
}

func (*exchange) GetExternalAccountKeys(context.Context, string, string, int) ([]*step.ExternalAccountKey, string, error) {
	return nil, "", errors.ErrUnsupported
}

func (*exchange) GetExternalAccountKeyByReference(context.Context, string, string) (*step.ExternalAccountKey, error) {
	return nil, errors.ErrUnsupported
}

func (*exchange) DeleteExternalAccountKey(context.Context, string, string) error {
	return errors.ErrUnsupported
}

func (*exchange) GetAuthorizationsByAccountID(context.Context, string) ([]*step.Authorization, error) {
	return nil, errors.ErrUnsupported
}

func (signer) RenewCertificate(*apiv1.RenewCertificateRequest) (*apiv1.RenewCertificateResponse, error) {
	return nil, errors.ErrUnsupported
}
