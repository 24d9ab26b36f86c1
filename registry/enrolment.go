package registry

import (
	"crypto"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// An Application is a source's request for a certificate. Sending the same one
// again finds the same Enrolment, which is how a source collects its certificate.
type Application struct {
	CSR          []byte           `json:"csr"` // PKCS#10, DER or PEM
	SourceID     warrant.SourceID `json:"source_id"`
	Domain       warrant.Domain   `json:"domain"`
	Organization string           `json:"organization"`
	Basis        string           `json:"basis"`
	// Hosts are the DNS names and IP addresses for which the source may get TLS
	// certificates by ACME: in lower case, sorted, and without wildcards.
	Hosts []string `json:"hosts,omitempty"`
	// Follows sets a renewal or a second try apart from the application before
	// it: the serial of that certificate, or the id of that enrolment.
	Follows string `json:"follows,omitempty"`
	// Endorsement is needed to change a certified source's key or organization.
	Endorsement []byte `json:"endorsement,omitempty"`
}

// Digest returns what identifies the application, given its CSR's key.
func (a Application) Digest(key warrant.PublicKey) warrant.Digest {
	// Eight fields or more: no attestation or certificate has as many, so an endorsement passes for neither.
	fields := [][]byte{[]byte("wcad-application"), []byte("v1"), key.DER(), []byte(a.SourceID), []byte(a.Domain),
		[]byte(a.Organization), []byte(a.Basis), []byte(a.Follows)}
	for _, host := range a.Hosts {
		fields = append(fields, []byte(host))
	}
	return warrant.Hash(fields...)
}

// Endorse signs the application for newKey with a key that the source has now.
func (a *Application) Endorse(newKey warrant.PublicKey, current crypto.Signer) (err error) {
	a.Endorsement, err = a.Digest(newKey).Sign(current)
	return err
}

// A State is how far an Enrolment has come.
type State string

// The states of an enrolment.
const (
	Pending  State = "pending"  // it waits for audits
	Approved State = "approved" // it has them all, and waits for the HSM
	Issued   State = "issued"
	Rejected State = "rejected"
)

// A Kind tells auditors how an Enrolment relates to what the registry holds.
type Kind string

// The kinds of enrolment.
const (
	New      Kind = "new"      // the source id is free
	Renewal  Kind = "renewal"  // the key is the source's already
	Rotation Kind = "rotation" // a current key of the source endorsed it
	Recovery Kind = "recovery" // the source has no current key, so only the audit shows who is asking
)

// An Enrolment is an Application on its way through audit.
type Enrolment struct {
	ID           string            `json:"id"`
	State        State             `json:"state"`
	Kind         Kind              `json:"kind"`
	SourceID     warrant.SourceID  `json:"source_id"`
	Domain       warrant.Domain    `json:"domain"`
	Organization string            `json:"organization"`
	Basis        string            `json:"basis"`
	Hosts        []string          `json:"hosts,omitempty"` // approved with the rest, for ACME
	PublicKey    warrant.PublicKey `json:"public_key"`
	EndorsedBy   string            `json:"endorsed_by,omitempty"` // a key id
	SubmittedAt  time.Time         `json:"submitted_at"`

	// The source's last revocation, if it has had one and the enrolment is still open.
	RevokedFor warrant.Trigger `json:"revoked_for,omitempty"`
	RevokedAt  time.Time       `json:"revoked_at,omitzero"`

	Approvals int     `json:"approvals"` // distinct operators who have not been revoked since
	Required  int     `json:"approvals_required"`
	Audits    []Audit `json:"audits,omitempty"` // shown to operators only

	Serial    warrant.Serial `json:"serial,omitzero"`     // once Issued
	Rejection string         `json:"rejection,omitempty"` // once Rejected
}

// An Audit is one operator's approval: who, when and on what evidence.
type Audit struct {
	Auditor  string    `json:"auditor"`
	Time     time.Time `json:"time"`
	Evidence string    `json:"evidence"`
	// Void is set if the auditor's certificate has been revoked.
	Void bool `json:"void,omitempty"`
}
