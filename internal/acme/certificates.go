package acme

import (
	"context"
	"crypto/x509"
	"errors"
	"math/big"
	"slices"

	step "github.com/smallstep/certificates/acme"
	"github.com/smallstep/certificates/cas/apiv1"
	"github.com/smallstep/certificates/db"
	"go.step.sm/crypto/jose"
	"golang.org/x/crypto/ocsp"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/warrant"
)

// A signer is smallstep's "certificate authority service": it hands the work to our CA.
type signer struct{ x *exchange }

// CreateCertificate ignores smallstep's template. The CA makes its own, from the stored order.
func (s signer) CreateCertificate(r *apiv1.CreateCertificateRequest) (*apiv1.CreateCertificateResponse, error) {
	x, ctx := s.x, s.x.request.Context()
	// RFC 8555 section 11.1. A key that JOSE cannot express is no account's.
	if thumbprint, err := step.KeyToID(&jose.JSONWebKey{Key: r.CSR.PublicKey}); err == nil {
		if _, err := x.ca.Reader().ACMEAccountOfKey(ctx, thumbprint); err == nil {
			return nil, x.refuse(step.ErrorBadCSRType, "this is an account's key; make a new key for TLS")
		} else if !errors.Is(err, store.ErrNotFound) {
			return nil, x.fail(step.ErrorBadCSRType, err)
		}
	}
	issued, err := x.ca.Issue(ctx, x.account.ID, x.order.ID, r.CSR)
	var chain []*x509.Certificate
	if err == nil {
		chain, err = x509.ParseCertificates(slices.Concat(issued.X509...))
	}
	if err != nil {
		return nil, x.fail(step.ErrorBadCSRType, err)
	}
	return &apiv1.CreateCertificateResponse{Certificate: chain[0], CertificateChain: chain[1:]}, nil
}

// CreateCertificate only names the certificate, which the CA has already logged.
func (*exchange) CreateCertificate(_ context.Context, c *step.Certificate) error {
	c.ID = c.Leaf.SerialNumber.Text(16)
	return nil
}

// GetCertificate counts a certificate as belonging to every account of its
// source's key, so that a source can revoke what a lost account was given.
func (x *exchange) GetCertificate(ctx context.Context, id string) (*step.Certificate, error) {
	serial, err := warrant.ParseSerial(id)
	if err != nil {
		return nil, x.missing("certificate")
	}
	if x.subject, err = x.ca.Certificate(ctx, serial); err != nil {
		return nil, x.fail(step.ErrorMalformedType, err)
	}
	chain, chainErr := x509.ParseCertificates(slices.Concat(x.subject.X509...))
	source, sourceErr := x.ca.Reader().Certificate(ctx, x.subject.TLSOf)
	if err := errors.Join(chainErr, sourceErr); err != nil {
		return nil, x.fail(step.ErrorServerInternalType, err)
	}
	c := &step.Certificate{ID: id, Leaf: chain[0], Intermediates: chain[1:]}
	if source.KeyID == x.account.SourceKeyID {
		c.AccountID = x.account.ID
	}
	return c, nil
}

func (x *exchange) GetCertificateBySerial(ctx context.Context, decimal string) (*step.Certificate, error) {
	serial, ok := new(big.Int).SetString(decimal, 10)
	if !ok {
		return nil, x.missing("certificate")
	}
	return x.GetCertificate(ctx, serial.Text(16))
}

// RevokeCertificate comes once smallstep has seen that the request is signed by
// an account that the certificate belongs to, or by the certificate's own key.
func (s signer) RevokeCertificate(r *apiv1.RevokeCertificateRequest) (*apiv1.RevokeCertificateResponse, error) {
	x, ctx := s.x, s.x.request.Context()
	if !slices.Contains([]int{ocsp.Unspecified, ocsp.KeyCompromise, ocsp.AffiliationChanged, ocsp.Superseded, ocsp.CessationOfOperation}, r.ReasonCode) {
		return nil, x.refuse(step.ErrorBadRevocationReasonType, "the reason must be 0, 1, 3, 4 or 5")
	}
	by := actor(x.account)
	if x.account.ID == "" {
		by = "(acme) the certificate's key"
		if err := x.spendNonce(ctx, x.subject.KeyID); err != nil {
			return nil, err
		}
	}
	return new(apiv1.RevokeCertificateResponse), x.check(step.ErrorMalformedType, x.ca.Revoke(ctx, by, x.subject.Serial, pki.TriggerOf(r.ReasonCode)))
}

// revocations is the authority's database. It keeps nothing, and answers from the registry.
type revocations struct {
	db.AuthDB
	x *exchange
}

func newRevocations(x *exchange) (revocations, error) {
	none, err := db.New(nil)
	return revocations{none, x}, err
}

func (r revocations) IsRevoked(string) (bool, error) { return !r.x.subject.RevokedAt.IsZero(), nil }

// Revoke has nothing to do after RevokeCertificate.
func (revocations) Revoke(*db.RevokedCertificateInfo) error { return nil }
