package pki

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
)

// A Publication is all that a root has made public, as of one ceremony. It is
// what passes from the offline root to the daemon. Each one is complete, so
// the latest is enough, and the root's signature is on every part.
type Publication struct {
	Root     Authority   `json:"root"`
	Issued   []Authority `json:"issued"`                  // every WCA certificate so far, cross-certificates too
	CRL      []byte      `json:"crl"`                     // DER; its number rises with each ceremony
	Delegate []byte      `json:"ocsp_delegate,omitempty"` // DER; absent until the root certifies one
	LogKey   []byte      `json:"log_key,omitempty"`       // likewise, the transparency log's certificate
}

// Check verifies every part against the root, and returns the CRL and the
// delegate, if any. The caller decides whether to trust the root.
func (p Publication) Check() (crl *x509.RevocationList, delegate *x509.Certificate, err error) {
	if p.Root.X509 == nil || p.Root.JSON.Parent != "" {
		return nil, nil, errors.New("the publication has no root")
	}
	for _, a := range append([]Authority{p.Root}, p.Issued...) {
		if err := a.CheckIssuedBy(p.Root); err != nil {
			return nil, nil, err
		}
	}
	if crl, err = x509.ParseRevocationList(p.CRL); err == nil {
		err = crl.CheckSignatureFrom(p.Root.X509)
	}
	if err != nil || crl.Number == nil || !crl.Number.IsInt64() {
		return nil, nil, fmt.Errorf("%s did not sign this CRL", p.Root.JSON.ID)
	}
	if p.LogKey != nil {
		if _, err := CertifiedLogKey(p.LogKey, p.Root.JSON); err != nil {
			return nil, nil, err
		}
	}
	if p.Delegate == nil {
		return crl, nil, nil
	}
	if delegate, err = x509.ParseCertificate(p.Delegate); err == nil {
		err = delegate.CheckSignatureFrom(p.Root.X509)
	}
	if err != nil || !slices.Contains(delegate.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) {
		return nil, nil, fmt.Errorf("%s did not sign this OCSP delegate", p.Root.JSON.ID)
	}
	return crl, delegate, nil
}
