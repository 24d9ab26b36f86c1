package registry

import (
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// An Issuer is a root or Domain WCA key that a daemon knows, with its current certificate.
type Issuer struct {
	KeyID       string                 `json:"key_id"`
	Serial      warrant.Serial         `json:"serial"`
	Certificate warrant.WCACertificate `json:"certificate"`
	Status      Status                 `json:"status"`
	// Keystore is "pkcs11" or "vault" if this daemon holds the key. Only the first is an HSM.
	Keystore string `json:"keystore,omitempty"`
	// Issues lists the domains in which new certificates come from this key.
	Issues []warrant.Domain `json:"issues,omitempty"`
	// For a root: when its CRL and its OCSP delegate end, and so a ceremony is due.
	CRLUntil      time.Time `json:"crl_until,omitzero"`
	DelegateUntil time.Time `json:"delegate_until,omitzero"`
}
