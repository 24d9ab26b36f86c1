package registry

import (
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// A Domain is an epistemic domain: one of the draft's ten, or one that an operator added.
type Domain struct {
	ID          warrant.Domain `json:"id"`
	Description string         `json:"description"`
}

// A Source is a data source that has been certified at least once. Its id and
// its keys are never given to another.
type Source struct {
	ID           warrant.SourceID `json:"source_id"`
	Organization string           `json:"organization"`
	RegisteredAt time.Time        `json:"registered_at"`
	// Certificates are the source's latest, newest first.
	Certificates []Certificate `json:"certificates"`
}

// A SourcePage is part of a list of sources, in order of id.
type SourcePage struct {
	Sources []Source `json:"sources"`
	// Next, if set, is where the following page starts.
	Next warrant.SourceID `json:"next,omitempty"`
}

// A Status is a certificate's standing in the registry. It is not signed: only
// OCSP and CRLs prove status.
type Status string

// The statuses of a certificate.
const (
	Active        Status = "active"
	NotYetValid   Status = "not-yet-valid"
	Expired       Status = "expired"
	Revoked       Status = "revoked"
	IssuerRevoked Status = "issuer-revoked"
)

// A Certificate is the record of a source's or a WCA's certificate, or of a
// TLS certificate that a source got by ACME.
type Certificate struct {
	Serial      warrant.Serial  `json:"serial"`
	Subject     string          `json:"subject"`          // a source's or a WCA's URN
	Domain      warrant.Domain  `json:"domain,omitempty"` // a source's
	Status      Status          `json:"status"`
	KeyID       string          `json:"key_id"`
	IssuerKeyID string          `json:"issuer_key_id"`
	ValidFrom   time.Time       `json:"valid_from"`
	ValidUntil  time.Time       `json:"valid_until"`
	RevokedAt   time.Time       `json:"revoked_at,omitzero"`
	Reason      warrant.Trigger `json:"reason,omitempty"`
	LogIndex    int64           `json:"log_index"`
	// TLSOf is set only in the record of a TLS certificate, which has no Credential.
	// It is the serial of the source's certificate whose audit named its hosts.
	TLSOf warrant.Serial `json:"tls_of,omitzero"`

	// The certificate itself, which lists of many sources leave out.
	Credential *warrant.Credential     `json:"credential,omitempty"` // a source's
	WCA        *warrant.WCACertificate `json:"wca,omitempty"`
	X509       [][]byte                `json:"x509,omitempty"` // DER: the twin, then its issuers below the root
}
