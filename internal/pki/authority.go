// Package pki makes and checks the X.509 side of the hierarchy: the twin of
// each JSON certificate, OCSP delegates, CRLs and signing requests. Ceremonies
// and the daemon both issue through it, so both are linted alike.
package pki

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"slices"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

// An Authority is a root's or a Domain WCA's certificate in both encodings.
type Authority struct {
	JSON warrant.WCACertificate
	X509 *x509.Certificate
}

// NewAuthority pairs a certificate with its twin, after checking that they say
// the same. It checks no signature.
func NewAuthority(c warrant.WCACertificate, der []byte) (Authority, error) {
	if c.ID == "" {
		return Authority{}, errors.New("a WCA's JSON certificate is missing")
	}
	twin, err := x509.ParseCertificate(der)
	if err != nil {
		return Authority{}, fmt.Errorf("the X.509 certificate of %s: %w", c.ID, err)
	}
	sameURI := func(a, b *url.URL) bool { return a.String() == b.String() }
	want := wcaTemplate(c)
	if !twin.IsCA || twin.SerialNumber.Cmp(want.SerialNumber) != 0 ||
		!bytes.Equal(twin.RawSubject, want.RawSubject) || !bytes.Equal(twin.RawSubjectPublicKeyInfo, c.PublicKey.DER()) ||
		!twin.NotBefore.Equal(want.NotBefore) || !twin.NotAfter.Equal(want.NotAfter) ||
		!slices.EqualFunc(twin.URIs, want.URIs, sameURI) {
		return Authority{}, fmt.Errorf("the JSON and X.509 certificates of %s differ", c.ID)
	}
	return Authority{c, twin}, nil
}

// CheckIssuedBy checks both signatures, the scope and the end of validity. A
// root is checked against itself.
func (a Authority) CheckIssuedBy(parent Authority) error {
	selfSigned := a.JSON.Parent == "" && a.JSON.Digest() == parent.JSON.Digest()
	if a.JSON.Parent != parent.JSON.ID && !selfSigned ||
		!parent.JSON.PublicKey.Verify(a.JSON.Digest(), a.JSON.Signature) ||
		a.X509.CheckSignatureFrom(parent.X509) != nil {
		return fmt.Errorf("%s did not sign the certificate of %s", parent.JSON.ID, a.JSON.ID)
	}
	return checkWithin(a.JSON, parent.JSON)
}

func checkWithin(c, parent warrant.WCACertificate) error {
	if !parent.Scope.Contains(c.Scope...) {
		return fmt.Errorf("the scope of %s exceeds that of %s", c.ID, parent.ID)
	}
	return checkValidity(c.ValidFrom.Time(), c.ValidUntil.Time(), parent)
}

// authorityJSON is how an Authority travels and is stored.
type authorityJSON struct {
	Certificate warrant.WCACertificate `json:"certificate"`
	X509        []byte                 `json:"x509"`
}

// MarshalJSON implements json.Marshaler.
func (a Authority) MarshalJSON() ([]byte, error) {
	if a.X509 == nil {
		return nil, errors.New("an authority without a certificate cannot be written")
	}
	return json.Marshal(authorityJSON{a.JSON, a.X509.Raw})
}

// UnmarshalJSON implements json.Unmarshaler, with the checks of NewAuthority.
func (a *Authority) UnmarshalJSON(data []byte) error {
	var stored authorityJSON
	err := strictjson.Unmarshal(data, &stored)
	if err == nil {
		*a, err = NewAuthority(stored.Certificate, stored.X509)
	}
	return err
}

// PEM encodes certificates, in order.
func PEM(ders ...[]byte) []byte {
	var out []byte
	for _, der := range ders {
		out = append(out, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return out
}
