// Package backend is where the ACME server and the CA meet. It is apart from
// both so that package ca exports none of this, and links no ACME library.
package backend

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A CA decides who gets which TLS certificate. Its verdicts are *ca.Refusal.
// It is safe for concurrent use.
type CA interface {
	// Grant makes an account that one client can open with the credentials.
	Grant(context.Context, Request) (Credentials, error)
	// Audit returns what a source's key is certified for now.
	Audit(ctx context.Context, sourceKeyID string) (Audit, error)
	// Issue fulfils an order whose hosts are all audited and proven, at most
	// once. The certificate is in the log before it is returned.
	Issue(ctx context.Context, accountID, orderID string, csr *x509.CertificateRequest) (registry.Certificate, error)
	// Certificate finds a TLS certificate, with its chain.
	Certificate(context.Context, warrant.Serial) (registry.Certificate, error)
	// Revoke revokes a TLS certificate, for an actor whose right the caller has checked.
	Revoke(ctx context.Context, actor string, serial warrant.Serial, reason warrant.Trigger) error

	// Now, Reader and Write are the CA's clock and database, for the protocol's own state.
	Now() time.Time
	Reader() store.Reader
	// Write commits durably. Record is Write for a change that adds to the audit trail.
	Write(context.Context, func(context.Context, *store.Tx) error) error
	Record(context.Context, func(context.Context, *store.Tx) error) error
}

// An Audit is the newest active certificate of a source's key, and the hosts that were approved with it.
type Audit struct {
	Certificate registry.Certificate
	Hosts       []string
}

// A Request asks for Credentials. It can be used once, within minutes of its Time.
type Request struct {
	Serial    warrant.Serial `json:"serial"` // of the source's certificate
	Time      time.Time      `json:"time"`
	Nonce     string         `json:"nonce"`
	Replace   bool           `json:"replace,omitempty"` // close the key's other accounts
	Signature []byte         `json:"signature"`
}

// NewRequest signs a request with a source's key.
func NewRequest(source warrant.SourceCertificate, key crypto.Signer, now time.Time, replace bool) (r Request, err error) {
	r = Request{Serial: source.Serial(), Time: now.UTC().Truncate(time.Second), Nonce: rand.Text(), Replace: replace}
	r.Signature, err = r.Digest(source).Sign(key)
	return r, err
}

// Digest returns what the source signs.
func (r Request) Digest(source warrant.SourceCertificate) warrant.Digest {
	// Eight fields, as in an application: a source signs calls that others word, but those have five.
	return warrant.Hash([]byte("wcad-acme"), []byte("v1"), source.PublicKey.DER(), []byte(source.SourceID), []byte(r.Serial.String()),
		strconv.AppendInt(nil, r.Time.Unix(), 10), []byte(r.Nonce), strconv.AppendBool(nil, r.Replace))
}

// Credentials are an external account binding (RFC 8555 section 7.3.4).
type Credentials struct {
	KeyID     string    `json:"key_id"`
	HMACKey   string    `json:"hmac_key"` // base64url; a secret
	ExpiresAt time.Time `json:"expires_at"`
	Hosts     []string  `json:"hosts"`
}

// DirectoryPath is where the API listener has ACME's directory.
const DirectoryPath = "/acme/directory"
