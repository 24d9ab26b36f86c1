package pki

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// The CRLReason codes of RFC 5280 section 5.3.1 that the triggers map to.
const (
	keyCompromise        = 1
	caCompromise         = 2
	affiliationChanged   = 3
	cessationOfOperation = 5
	privilegeWithdrawn   = 9
)

// ReasonCode returns the CRLReason for revoking a source's or a WCA's certificate.
func ReasonCode(trigger warrant.Trigger, isWCA bool) int {
	switch trigger {
	case warrant.KeyCompromise:
		if isWCA {
			return caCompromise
		}
		return keyCompromise
	case warrant.StandingChange:
		return affiliationChanged
	case warrant.Misrepresentation:
		return privilegeWithdrawn
	}
	return cessationOfOperation
}

// TriggerOf reverses ReasonCode.
func TriggerOf(code int) warrant.Trigger {
	switch code {
	case keyCompromise, caCompromise:
		return warrant.KeyCompromise
	case affiliationChanged:
		return warrant.StandingChange
	case privilegeWithdrawn:
		return warrant.Misrepresentation
	}
	return warrant.OperatorDecision
}

// A CRL is the content of a revocation list.
type CRL struct {
	Number                 int64
	ThisUpdate, NextUpdate time.Time
	Entries                []x509.RevocationListEntry
}

// Sign returns the list in DER, with its signature verified.
func (c CRL) Sign(issuer Authority, key crypto.Signer) ([]byte, error) {
	return x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number:                    big.NewInt(c.Number),
		ThisUpdate:                c.ThisUpdate,
		NextUpdate:                c.NextUpdate,
		RevokedCertificateEntries: c.Entries,
	}, issuer.X509, key)
}
