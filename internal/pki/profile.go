package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"net/url"
	"time"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

var (
	oidDocumentSigning = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 36}    // RFC 9336
	oidOCSPNoCheck     = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 5} // RFC 6960 section 4.2.2.2.1
)

const maxOrganizationName = 64 // RFC 5280, ub-organization-name

func baseTemplate(serial warrant.Serial, key warrant.PublicKey, from, until time.Time) *x509.Certificate {
	keyID, _ := hex.DecodeString(key.ID()) // ID is hex
	return &x509.Certificate{
		SerialNumber:          serial.Int(),
		PublicKey:             key.Crypto(),
		SubjectKeyId:          keyID,
		NotBefore:             from,
		NotAfter:              until,
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
}

func wcaTemplate(c warrant.WCACertificate) *x509.Certificate {
	t := baseTemplate(c.Serial(), c.PublicKey, c.ValidFrom.Time(), c.ValidUntil.Time())
	t.RawSubject = wcaname.Subject(c.ID)
	t.IsCA = true
	t.KeyUsage |= x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	t.URIs = []*url.URL{urn(c.ID)}
	for _, domain := range c.Scope {
		t.URIs = append(t.URIs, urn(domain))
	}
	return t
}

// sourceTemplate allows document signing alone, so that a source's certificate
// opens no TLS connection. The unit keeps its subject apart from any WCA's.
func sourceTemplate(c warrant.SourceCertificate) *x509.Certificate {
	t := baseTemplate(c.Serial(), c.PublicKey, c.ValidFrom.Time(), c.ValidUntil.Time())
	t.Subject = pkix.Name{CommonName: c.SourceID.Name(), OrganizationalUnit: []string{"WCA source"}}
	if n := utf8.RuneCountInString(c.Anchor.Organization); 0 < n && n <= maxOrganizationName {
		t.Subject.Organization = []string{c.Anchor.Organization}
	}
	t.UnknownExtKeyUsage = []asn1.ObjectIdentifier{oidDocumentSigning}
	t.URIs = []*url.URL{urn(c.SourceID), urn(c.Domain)}
	return t
}

func urn[T ~string](s T) *url.URL { return &url.URL{Scheme: "urn", Opaque: string(s)[len("urn:"):]} }
