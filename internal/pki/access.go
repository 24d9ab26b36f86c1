package pki

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// An AccessCA certifies the API's server and its operators. It stands apart
// from the WCA hierarchy, so neither can pass for the other.
type AccessCA struct {
	Certificate *x509.Certificate
	Key         crypto.Signer
}

// NewAccessCA makes a self-signed certificate for key.
func NewAccessCA(key crypto.Signer, from, until time.Time) (AccessCA, error) {
	public, err := warrant.NewPublicKey(key.Public())
	if err != nil {
		return AccessCA{}, err
	}
	t := accessTemplate(public, pkix.Name{CommonName: "wcad API " + public.ID()[:12]}, from, until)
	t.IsCA, t.MaxPathLenZero, t.KeyUsage = true, true, x509.KeyUsageCertSign
	certificate, err := AccessCA{t, key}.sign(t)
	return AccessCA{certificate, key}, err
}

// Operator returns a client certificate. The role in it is for people to read:
// the registry's record decides.
func (ca AccessCA) Operator(key warrant.PublicKey, name, role string, from, until time.Time) (*x509.Certificate, error) {
	t := accessTemplate(key, pkix.Name{CommonName: name, OrganizationalUnit: []string{role}}, from, until)
	t.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	return ca.sign(t)
}

// Server returns a TLS certificate for host names and IP addresses.
func (ca AccessCA) Server(key warrant.PublicKey, hosts []string, from, until time.Time) (*x509.Certificate, error) {
	t := accessTemplate(key, pkix.Name{CommonName: "wcad API"}, from, until)
	t.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			t.IPAddresses = append(t.IPAddresses, ip)
		} else {
			t.DNSNames = append(t.DNSNames, host)
		}
	}
	return ca.sign(t)
}

func accessTemplate(key warrant.PublicKey, subject pkix.Name, from, until time.Time) *x509.Certificate {
	var serial warrant.Serial
	rand.Read(serial[:])
	serial[0] = 0x10 // positive, and never a twin's serial
	t := baseTemplate(serial, key, from, until)
	t.Subject = subject
	return t
}

func (ca AccessCA) sign(t *x509.Certificate) (*x509.Certificate, error) {
	if t.NotAfter.After(ca.Certificate.NotAfter) {
		t.NotAfter = ca.Certificate.NotAfter
	}
	prepared, err := lintAndHold(t, ca.Certificate, keepX509)
	if err != nil {
		return nil, err
	}
	return prepared.Sign(ca.Key)
}
