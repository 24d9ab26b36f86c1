package scitt

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"time"

	"github.com/veraison/go-cose"
	"golang.org/x/mod/sumdb/tlog"
)

// MaxReceiptSize bounds a receipt.
const MaxReceiptSize = 64 << 10

const (
	vdsRFC9162 int64 = 1
	vdsCCF     int64 = 2

	labelInclusionProofs int64 = -1 // within labelProofs

	maxProofs = 16

	// receiptSubject is the sub claim of our receipts. It is not the
	// statement's, so that one signature serves every leaf under a root.
	receiptSubject = "inclusion"
)

// A Receipt is a well-formed COSE Receipt of inclusion in an RFC 9162 tree. It
// proves nothing until Verify succeeds.
type Receipt struct {
	message    *cose.Sign1Message
	encoded    []byte
	inclusions []Inclusion // without their roots
	issuedAt   time.Time
}

// A Proof is what a verified Receipt shows: the log signed Root, and the
// statement is a leaf under it. The log did not sign Size and Index, and other
// values may fit the same Path; to rely on them, compare with a checkpoint.
type Proof struct {
	Inclusion
	// IssuedAt is a time at which, by the log's clock, the statement was
	// already logged. It is zero if the receipt gives none.
	IssuedAt time.Time
	Receipt  *Receipt
}

// ParseReceipt reads a receipt. Its errors wrap a Reason.
func ParseReceipt(data []byte) (*Receipt, error) {
	message, _, err := decodeSign1("receipt", data, MaxReceiptSize)
	if err != nil {
		return nil, err
	}
	protected := message.Headers.Protected
	switch vds, ok := protected[labelVDS].(int64); {
	case !ok:
		return nil, Malformed.because("not a receipt: its protected header names no verifiable data structure (label 395)")
	case vds == vdsCCF:
		return nil, UnsupportedVDS.because("unsupported receipt: its verifiable data structure is 2 (a CCF ledger), and only 1 (RFC9162_SHA256) can be verified")
	case vds != vdsRFC9162:
		return nil, UnsupportedVDS.because("unsupported receipt: its verifiable data structure is %d, and only 1 (RFC9162_SHA256) can be verified", vds)
	}
	err = checkCritical("receipt", protected, cose.HeaderLabelAlgorithm, cose.HeaderLabelKeyID, cose.HeaderLabelCWTClaims, labelVDS)
	if err != nil {
		return nil, err
	}
	r := &Receipt{message: message, encoded: bytes.Clone(data)}
	if r.inclusions, err = parseInclusions(message.Headers.Unprotected); err != nil {
		return nil, Malformed.because("the receipt is malformed: %v", err)
	}
	cwt, _ := protected[cose.HeaderLabelCWTClaims].(cborMap)
	const year10000 = 253402300800 // where RFC 3339 ends
	if seconds, ok := cwt[cose.CWTClaimIssuedAt].(int64); ok && 0 < seconds && seconds < year10000 {
		r.issuedAt = time.Unix(seconds, 0).UTC()
	}
	return r, nil
}

func parseInclusions(header cose.UnprotectedHeader) ([]Inclusion, error) {
	proofs, err := optional[cborMap](header, labelProofs, "the proofs header")
	if err != nil {
		return nil, err
	}
	encoded, err := byteStrings(proofs, labelInclusionProofs, "the list of inclusion proofs", maxProofs)
	if err != nil {
		return nil, err
	}
	if len(encoded) == 0 {
		return nil, errors.New("it has no inclusion proof")
	}
	inclusions := make([]Inclusion, len(encoded))
	for i := range encoded {
		if inclusions[i], err = parseInclusion(encoded[i]); err != nil {
			return nil, err
		}
	}
	return inclusions, nil
}

// Bytes returns the receipt's encoding. It must not be changed.
func (r *Receipt) Bytes() []byte { return r.encoded }

// Verify checks that statement is in a tree whose root one of the log's keys
// signed. It does not check the statement's own signature.
func (r *Receipt) Verify(statement *Statement, logKeys ...crypto.PublicKey) (*Proof, error) {
	return r.verify(statement.hash, logKeys...)
}

func (r *Receipt) verify(hash [32]byte, logKeys ...crypto.PublicKey) (*Proof, error) {
	for _, inclusion := range r.inclusions {
		root, fits := inclusion.rootFrom(hash)
		// A root that the receipt carries is never taken on its word.
		if !fits || r.message.Payload != nil && !bytes.Equal(r.message.Payload, root[:]) {
			continue
		}
		message := *r.message
		message.Payload, inclusion.Root = root[:], root
		for _, key := range logKeys {
			signed, err := signedBy("receipt", &message, key)
			if err != nil {
				return nil, err
			}
			if signed {
				return &Proof{Inclusion: inclusion, IssuedAt: r.issuedAt, Receipt: r}, nil
			}
		}
	}
	return nil, BadReceipt.because("the receipt does not verify: it is for another statement, from another log key, or altered")
}

// A signedRoot is the part of a receipt that all leaves of one tree share.
type signedRoot struct {
	root    tlog.Hash
	key     crypto.PublicKey
	message cose.Sign1Message // with its payload detached
}

// signRoot signs root in the name of the service.
func signRoot(key crypto.Signer, service string, root tlog.Hash, now time.Time) (*signedRoot, error) {
	described, err := newCOSEKey(key.Public())
	if err != nil {
		return nil, err
	}
	if service == "" {
		service = described.uri()
	}
	message := cose.Sign1Message{Payload: root[:], Headers: cose.Headers{Protected: cose.ProtectedHeader{
		labelVDS:              vdsRFC9162,
		cose.HeaderLabelKeyID: described.ID,
		cose.HeaderLabelCWTClaims: cose.CWTClaims{
			cose.CWTClaimIssuer:   service,
			cose.CWTClaimSubject:  receiptSubject,
			cose.CWTClaimIssuedAt: now.Unix(),
		},
	}}}
	if err := signMessage(&message, key); err != nil {
		return nil, fmt.Errorf("signing a receipt: %w", err)
	}
	message.Payload = nil
	return &signedRoot{root, key.Public(), message}, nil
}

// receipt returns the receipt for the leaf whose data is hash, once it has read
// it back and verified it as a client will.
func (s *signedRoot) receipt(hash [32]byte, inclusion Inclusion) (*Receipt, error) {
	proof, err := inclusion.encode()
	if err != nil {
		return nil, err
	}
	message := s.message
	message.Headers.Unprotected = cose.UnprotectedHeader{labelProofs: map[int64][][]byte{labelInclusionProofs: {proof}}}
	data, err := message.MarshalCBOR()
	if err != nil {
		return nil, err
	}
	receipt, err := ParseReceipt(data)
	if err == nil {
		_, err = receipt.verify(hash, s.key)
	}
	if err != nil {
		return nil, fmt.Errorf("withholding a receipt, as the log's proof or signature is faulty: %w", err)
	}
	return receipt, nil
}
