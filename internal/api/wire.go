// Package api holds the messages of the daemon's TLS API, and its client.
package api

import (
	"encoding/json"
	"time"

	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A Problem is an error answer (RFC 9457).
type Problem = httpd.Problem

// Enrolled answers an application. Once it is issued, it has the certificate and its proof.
type Enrolled struct {
	Enrolment   registry.Enrolment    `json:"enrolment"`
	Certificate *registry.Certificate `json:"certificate,omitempty"`
	LogProof    json.RawMessage       `json:"log_proof,omitempty"`
}

// An Approval records an audit.
type Approval struct {
	Evidence string `json:"evidence"`
}

// A Rejection closes an enrolment.
type Rejection struct {
	Reason string `json:"reason"`
}

// A Revocation names what to revoke. An operator's needs no reason.
type Revocation struct {
	Target string          `json:"target"`
	Reason warrant.Trigger `json:"reason,omitempty"`
}

// A ConsoleLink signs its operator in to the console, once.
type ConsoleLink struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}
