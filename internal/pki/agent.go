package pki

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"net/url"
	"time"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/warrant"
)

// PrepareAgent lints the certificate under which an agent signs its card, and returns its serial.
func PrepareAgent(id string, key warrant.PublicKey, from, until time.Time, issuer Authority) (_ *Prepared[*x509.Certificate], serial warrant.Serial, _ error) {
	if err := agentcert.CheckID(id); err != nil {
		return nil, serial, err
	}
	uri, err := url.Parse(id)
	if err != nil {
		return nil, serial, err
	}
	rand.Read(serial[:])
	serial[0] = 0x30 // positive, and never a twin's serial
	t := baseTemplate(serial, key, from, until)
	t.Subject = pkix.Name{OrganizationalUnit: []string{"Agent"}}
	t.ExtKeyUsage, t.URIs = []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning}, []*url.URL{uri}
	prepared, err := prepare(t, issuer, keepX509)
	return prepared, serial, err
}
