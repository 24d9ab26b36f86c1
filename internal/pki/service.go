package pki

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"net/url"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// PrepareDelegate lints a certificate that lets key sign OCSP answers for root.
func PrepareDelegate(key warrant.PublicKey, from, until time.Time, root Authority) (*Prepared[*x509.Certificate], error) {
	t := serviceTemplate("OCSP responder", root.JSON, key, from, until)
	t.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}
	t.ExtraExtensions = []pkix.Extension{{Id: oidOCSPNoCheck, Value: asn1.NullBytes}}
	return prepareService(t, key, root)
}

// logURN marks the certificate of a transparency log's key. No source or WCA
// can have this name, as theirs begin with "urn:wca:".
const logURN = "urn:wcad:transparency-log"

// PrepareLogKey lints a certificate that lets key sign log checkpoints for the
// WCAs below issuer, for as long as issuer is valid.
func PrepareLogKey(key warrant.PublicKey, from time.Time, issuer Authority) (*Prepared[*x509.Certificate], error) {
	t := serviceTemplate("Transparency log", issuer.JSON, key, from, issuer.X509.NotAfter)
	t.UnknownExtKeyUsage = []asn1.ObjectIdentifier{oidDocumentSigning}
	t.URIs = []*url.URL{urn(logURN)}
	return prepareService(t, key, issuer)
}

// CertifiedLogKey returns the key of a log certificate that issuer signed.
func CertifiedLogKey(der []byte, issuer warrant.WCACertificate) (warrant.PublicKey, error) {
	c, err := x509.ParseCertificate(der)
	if err != nil {
		return warrant.PublicKey{}, err
	}
	issuerKey, ok := issuer.PublicKey.Crypto().(*ecdsa.PublicKey)
	digest := sha256.Sum256(c.RawTBSCertificate)
	if !ok || !ecdsa.VerifyASN1(issuerKey, digest[:], c.Signature) || len(c.URIs) != 1 || c.URIs[0].String() != logURN {
		return warrant.PublicKey{}, errors.New(string(issuer.ID) + " did not sign this log certificate")
	}
	return warrant.ParsePublicKey(c.RawSubjectPublicKeyInfo)
}

// serviceTemplate is for a key that works on a WCA's behalf and has no JSON twin.
func serviceTemplate(service string, issuer warrant.WCACertificate, key warrant.PublicKey, from, until time.Time) *x509.Certificate {
	digest := warrant.Hash([]byte(service), issuer.PublicKey.DER(), key.DER(),
		[]byte(warrant.NewTimestamp(from).String()), []byte(warrant.NewTimestamp(until).String()))
	serial := warrant.Serial(digest[:16])
	serial[0] = 0x20 // positive, and never a twin's serial

	t := baseTemplate(serial, key, from, until)
	t.Subject = pkix.Name{CommonName: issuer.ID.Name(), OrganizationalUnit: []string{service}}
	return t
}

func prepareService(t *x509.Certificate, key warrant.PublicKey, issuer Authority) (*Prepared[*x509.Certificate], error) {
	if err := CheckCAKey(key); err != nil {
		return nil, err
	}
	return prepare(t, issuer, keepX509)
}
