package translog

import (
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/warrant"
)

const (
	// ProofVersion is the format of a Proof.
	ProofVersion = 1
	// MaxProofSize bounds a Proof's JSON.
	MaxProofSize = 256 << 10
)

// A Proof shows, to one who holds only the root, that a certificate is in the log.
type Proof struct {
	Version         int              `json:"version"`
	Serial          warrant.Serial   `json:"serial"`
	Leaf            []byte           `json:"leaf"`
	Index           int64            `json:"index"`
	Path            tlog.RecordProof `json:"path"`
	Checkpoint      string           `json:"checkpoint"`
	KeyCertificates [][]byte         `json:"key_certificates"`
}

// Verify checks that p is for source. wcas is its verified chain, the issuer
// first. The log's key must be certified from above the issuer: otherwise a
// stolen issuer could keep a log of its own, which no monitor reads.
func (p Proof) Verify(source warrant.SourceCertificate, wcas []warrant.WCACertificate) error {
	if p.Version != ProofVersion {
		return fmt.Errorf("the log proof has version %d; this wcad reads %d", p.Version, ProofVersion)
	}
	key, err := CertifiedKey(p.KeyCertificates, wcas[1:])
	if err != nil {
		return err
	}
	checkpoint, err := key.Open([]byte(p.Checkpoint))
	if err != nil {
		return err
	}
	if tlog.CheckRecord(p.Path, checkpoint.Tree.N, checkpoint.Tree.Hash, p.Index, tlog.RecordHash(p.Leaf)) != nil {
		return errors.New("the log proof does not lead to its checkpoint")
	}
	leaf, err := ParseLeaf(p.Leaf)
	if err != nil {
		return err
	}
	if leaf.Source == nil || leaf.Source.Certificate.Digest() != source.Digest() || leaf.Source.IssuerKeyID != wcas[0].PublicKey.ID() {
		return errors.New("the log proof is for another certificate")
	}
	return nil
}
