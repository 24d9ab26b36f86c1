package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

const maxCommonName = 64 // RFC 5280, ub-common-name

// tlsSerialPrefix starts a serial that is positive, and never another kind of certificate's.
const tlsSerialPrefix = 0x31

// IsTLSSerial reports whether a serial is of the kind that NewTLS draws.
func IsTLSSerial(serial warrant.Serial) bool { return serial[0] == tlsSerialPrefix }

// A TLS is the content of a source's TLS certificate.
type TLS struct {
	Serial      warrant.Serial
	KeyID       string
	Hosts       []string
	From, Until time.Time

	request *x509.CertificateRequest
}

// NewTLS checks a request's key, and draws a serial. The request gives the
// certificate its key, and picks its common name among the hosts; nothing else is taken from it.
func NewTLS(request *x509.CertificateRequest, hosts []string, from, until time.Time) (TLS, error) {
	c := TLS{Hosts: hosts, From: from, Until: until, request: request}
	if err := errors.Join(checkTLSKey(request), request.CheckSignature()); err != nil {
		return c, err
	}
	var spki struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
	if _, err := asn1.Unmarshal(request.RawSubjectPublicKeyInfo, &spki); err != nil {
		return c, err
	}
	sum := sha256.Sum256(spki.Key.Bytes) // as warrant.PublicKey.ID, for any algorithm
	c.KeyID = hex.EncodeToString(sum[:20])
	rand.Read(c.Serial[:])
	c.Serial[0] = tlsSerialPrefix
	return c, nil
}

func checkTLSKey(request *x509.CertificateRequest) error {
	switch key := request.PublicKey.(type) {
	case *rsa.PublicKey:
		if key.N.BitLen() >= 2048 && key.N.BitLen() <= 8192 && key.E >= 65537 {
			return nil
		}
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P384() {
			return nil
		}
	}
	key, err := warrant.ParsePublicKey(request.RawSubjectPublicKeyInfo)
	if err != nil {
		return errors.New("a TLS key must be P-256, P-384, Ed25519, or RSA of 2048 to 8192 bits with an exponent of at least 65537")
	}
	return CheckKey(key)
}

// PrepareTLS lints a TLS certificate. It names no urn:wca:, cannot sign
// documents and has no JSON twin, so it never passes for a source's certificate.
func PrepareTLS(c TLS, issuer Authority, public wcaname.PublicURL) (*Prepared[*x509.Certificate], error) {
	keyID, _ := hex.DecodeString(c.KeyID) // NewTLS wrote hex
	t := &x509.Certificate{
		SerialNumber: c.Serial.Int(), PublicKey: c.request.PublicKey, SubjectKeyId: keyID, NotBefore: c.From, NotAfter: c.Until,
		Subject:  pkix.Name{OrganizationalUnit: []string{"WCA TLS"}},
		KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	// Clients name their files after the common name that they asked for.
	if name := strings.ToLower(c.request.Subject.CommonName); slices.Contains(c.Hosts, name) && len(name) <= maxCommonName {
		t.Subject.CommonName = name
	}
	for _, host := range c.Hosts {
		if address := net.ParseIP(host); address != nil {
			t.IPAddresses = append(t.IPAddresses, address)
		} else {
			t.DNSNames = append(t.DNSNames, host)
		}
	}
	return prepare(withStatus(t, issuer, public), issuer, keepX509)
}
