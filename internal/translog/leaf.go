// Package translog defines the CA's transparency log: its leaves, C2SP
// checkpoints and tiles, inclusion proofs, and the mirror that daemons and
// monitors keep on disk. It is pure Go; the tree itself is in internal/store.
package translog

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	leafVersion = 1
	maxLeafSize = math.MaxUint16 // what an entry bundle can hold
)

// A Leaf is one public fact. Exactly one of its pointers is set. The leaves
// alone are enough to rebuild every certificate and its status.
type Leaf struct {
	Version    int         `json:"version"`
	Time       time.Time   `json:"time"`
	Source     *Source     `json:"source,omitempty"`
	WCA        *WCA        `json:"wca,omitempty"`
	Agent      *Agent      `json:"agent,omitempty"`
	TLS        *TLS        `json:"tls,omitempty"`
	Revocation *Revocation `json:"revocation,omitempty"`
	Transcript *Transcript `json:"transcript,omitempty"`
	AuditHead  *AuditHead  `json:"audit_head,omitempty"`
	// Statement is the hash of a SCITT statement, and is that leaf's whole
	// content. No JSON leaf is as short, so neither can pass for the other.
	Statement *[sha256.Size]byte `json:"-"`
}

// Source records that a source was certified.
type Source struct {
	Certificate warrant.SourceCertificate `json:"certificate"`
	X509        []byte                    `json:"x509"`
	IssuerKeyID string                    `json:"issuer_key_id"`
}

// WCA records that a WCA was certified.
type WCA struct {
	Authority   pki.Authority `json:"authority"`
	IssuerKeyID string        `json:"issuer_key_id"`
}

// Agent records that an OIDC token was exchanged for an agent's certificate.
type Agent struct {
	SPIFFEID    string         `json:"spiffe_id"`
	Serial      warrant.Serial `json:"serial"`
	KeyID       string         `json:"key_id"`
	X509        []byte         `json:"x509"`
	IssuerKeyID string         `json:"issuer_key_id"`
	TokenIssuer string         `json:"token_issuer"`
	TokenHash   string         `json:"token_sha256"` // of its claims
}

// TLS records that a source got a TLS certificate by ACME.
type TLS struct {
	SourceID     warrant.SourceID `json:"source_id"`
	Domain       warrant.Domain   `json:"domain"`
	SourceSerial warrant.Serial   `json:"source_serial"` // of the certificate whose audit named the hosts
	Hosts        []string         `json:"hosts"`
	Serial       warrant.Serial   `json:"serial"`
	KeyID        string           `json:"key_id"`
	X509         []byte           `json:"x509"`
	IssuerKeyID  string           `json:"issuer_key_id"`
}

// Revocation records that a certificate was revoked.
type Revocation struct {
	Serial    warrant.Serial  `json:"serial"`
	Subject   string          `json:"subject"`
	Domain    warrant.Domain  `json:"domain,omitempty"` // a source's
	Reason    warrant.Trigger `json:"reason"`
	RevokedAt time.Time       `json:"revoked_at"`
}

// Transcript records that a ceremony's transcript was imported.
type Transcript struct {
	Hash string `json:"hash"`
	Kind string `json:"kind"`
	// CRLNumbers holds, by each root's key id, the number of the CRL in it.
	CRLNumbers map[string]int64 `json:"crl_numbers"`
}

// AuditHead commits to the private audit trail up to an event.
type AuditHead struct {
	Sequence int64  `json:"sequence"`
	Hash     string `json:"hash"`
}

// Marshal returns the leaf's data.
func (l Leaf) Marshal() ([]byte, error) {
	if l.Statement != nil {
		return l.Statement[:], nil
	}
	l.Version, l.Time = leafVersion, l.Time.UTC().Truncate(time.Second)
	data, err := json.Marshal(l)
	if len(data) > maxLeafSize {
		return nil, fmt.Errorf("a log entry of %d bytes is past the limit of %d", len(data), maxLeafSize)
	}
	return data, err
}

// ParseLeaf reverses Marshal. It refuses what a newer wcad wrote, as skipping
// a leaf could hide a certificate or a revocation.
func ParseLeaf(data []byte) (Leaf, error) {
	if len(data) == sha256.Size {
		return Leaf{Statement: new([sha256.Size]byte(data))}, nil
	}
	var l Leaf
	if err := strictjson.Unmarshal(data, &l); err != nil {
		return Leaf{}, fmt.Errorf("a log entry is damaged or needs a newer wcad: %w", err)
	}
	if l.Version != leafVersion {
		return Leaf{}, fmt.Errorf("a log entry has version %d, which needs a newer wcad", l.Version)
	}
	// With two, a monitor might report one and a verifier accept the other.
	facts := []bool{l.Source != nil, l.WCA != nil, l.Agent != nil, l.TLS != nil, l.Revocation != nil, l.Transcript != nil, l.AuditHead != nil}
	if len(slices.DeleteFunc(facts, func(stated bool) bool { return !stated })) != 1 {
		return Leaf{}, errors.New("a log entry must state exactly one fact")
	}
	return l, nil
}
