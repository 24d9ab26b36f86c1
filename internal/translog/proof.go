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
	// maxProofSize bounds a Proof's JSON.
	maxProofSize = 256 << 10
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

// Verify checks that p shows source in a log that the root certified. wcas is
// the source's verified chain, the issuer first.
func (p Proof) Verify(source warrant.SourceCertificate, wcas []warrant.WCACertificate) error {
	return p.verify(source.Digest(), wcas[0], roots(wcas))
}

// roots returns the end of a chain that only ceremonies sign for: the pinned
// root, and before it the cross-certificates of its successors.
func roots(wcas []warrant.WCACertificate) []warrant.WCACertificate {
	first := len(wcas) - 1
	for first > 0 && wcas[first-1].Scope.Contains(warrant.AllDomains) {
		first--
	}
	return wcas[first:]
}

// verify checks that p is for the certificate with that digest and issuer, in a
// log that one of the certifiers vouches for.
func (p Proof) verify(certificate warrant.Digest, issuer warrant.WCACertificate, certifiers []warrant.WCACertificate) error {
	if p.Version != ProofVersion {
		return fmt.Errorf("the log proof has version %d; this wcad reads %d", p.Version, ProofVersion)
	}
	key, err := certifiedKey(p.KeyCertificates, certifiers)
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
	issuerKeyID := issuer.PublicKey.ID()
	if leaf.Source != nil && leaf.Source.Certificate.Digest() == certificate && leaf.Source.IssuerKeyID == issuerKeyID ||
		leaf.WCA != nil && leaf.WCA.Authority.JSON.Digest() == certificate && leaf.WCA.IssuerKeyID == issuerKeyID {
		return nil
	}
	return errors.New("the log proof is for another certificate")
}
