// Package pkitest builds small hierarchies with keys in memory, for tests of
// code that reads certificates or that needs a root to import.
package pkitest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// Domain is the domain of the sources made here.
const Domain warrant.Domain = "urn:wca:domain:pharmacology"

const publicURL = "http://ca.example"

// Must returns value, and panics if err is not nil.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// NewKey returns a new P-256 key.
func NewKey() crypto.Signer { return Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// PublicKey returns key's public half.
func PublicKey(key crypto.Signer) warrant.PublicKey { return Must(warrant.NewPublicKey(key.Public())) }

// A CA is a WCA with its private key.
type CA struct {
	pki.Authority
	Key crypto.Signer
}

// Unsigned returns the content of a WCA's certificate.
func Unsigned(name string, key warrant.PublicKey, from, until time.Time, scope ...warrant.Domain) warrant.WCACertificate {
	return warrant.WCACertificate{
		ID: Must(warrant.ParseAuthorityID(name)), PublicKey: key, Scope: scope,
		Anchor:    warrant.Anchor{Organization: "Example Trust", Basis: "Test"},
		ValidFrom: warrant.NewTimestamp(from.Truncate(time.Second)), ValidUntil: warrant.NewTimestamp(until.Truncate(time.Second)),
	}
}

// NewRoot returns a root for all domains, valid from a day before now for twenty years.
func NewRoot(name string, now time.Time) CA {
	key := NewKey()
	c := Unsigned(name, PublicKey(key), now.AddDate(0, 0, -1), now.AddDate(20, 0, 0), warrant.AllDomains)
	return CA{Must(Must(pki.PrepareRoot(c)).Sign(key)), key}
}

// Certify signs a WCA's certificate.
func (ca CA) Certify(c warrant.WCACertificate) pki.Authority {
	return Must(Must(pki.PrepareWCA(c, ca.Authority, publicURL)).Sign(ca.Key))
}

// NewWCA returns a WCA for Domain that is valid as long as ca.
func (ca CA) NewWCA(name string) CA {
	key := NewKey()
	return CA{ca.Certify(Unsigned(name, PublicKey(key), ca.X509.NotBefore, ca.X509.NotAfter, Domain)), key}
}

// UnsignedSource returns the content of a source's certificate, valid for a year from ca's start.
func (ca CA) UnsignedSource(name string, key warrant.PublicKey) warrant.SourceCertificate {
	return warrant.SourceCertificate{
		SourceID: Must(warrant.ParseSourceID(name)), PublicKey: key, Domain: Domain,
		Anchor:    warrant.Anchor{Organization: "Agência Exemplo", Basis: "Test", AuditDate: "2026-01-01", AuditID: "00"},
		ValidFrom: ca.JSON.ValidFrom, ValidUntil: warrant.NewTimestamp(ca.X509.NotBefore.AddDate(1, 0, 0)),
	}
}

// NewSource certifies a key as a source in Domain.
func (ca CA) NewSource(name string, key crypto.Signer) pki.Source {
	return Must(Must(pki.PrepareSource(ca.UnsignedSource(name, PublicKey(key)), ca.Authority, publicURL)).Sign(ca.Key))
}

// Delegate certifies key as ca's OCSP responder until the given time.
func (ca CA) Delegate(key warrant.PublicKey, until time.Time) *x509.Certificate {
	return Must(Must(pki.PrepareDelegate(key, ca.X509.NotBefore, until.Truncate(time.Second), ca.Authority)).Sign(ca.Key))
}

// LogKey certifies key as a transparency log's, in DER.
func (ca CA) LogKey(key warrant.PublicKey) []byte {
	return Must(Must(pki.PrepareLogKey(key, ca.X509.NotBefore, ca.Authority)).Sign(ca.Key)).Raw
}

// CRL returns a list, in DER, that revokes the serials for key compromise.
func (ca CA) CRL(number int64, from, until time.Time, revoked ...warrant.Serial) []byte {
	crl := pki.CRL{Number: number, ThisUpdate: from, NextUpdate: until}
	for _, serial := range revoked {
		crl.Entries = append(crl.Entries, x509.RevocationListEntry{
			SerialNumber: serial.Int(), RevocationTime: from, ReasonCode: pki.ReasonCode(warrant.KeyCompromise, false),
		})
	}
	return Must(crl.Sign(ca.Authority, ca.Key))
}
