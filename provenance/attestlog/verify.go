package attestlog

import (
	"cmp"
	"context"
	"crypto"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"runtime"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/parallel"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// Options say what Verify trusts. Only Trust is required.
type Options struct {
	// Trust is as for a warrant.Verifier. Each warrant is judged at its entry's logged_at.
	Trust warrant.Config
	// LogKeys sign the receipts of SCITT services that no root has certified.
	LogKeys []crypto.PublicKey
	// LayerKeys, if given, demand that the log is anchored, and by one of these keys.
	LayerKeys []crypto.PublicKey
	// Heads are signed heads that were kept elsewhere. The log must hold each.
	Heads [][]byte
}

// Verify reads an export once, in memory that does not grow with its length. What
// is wrong with the log is in the Report; an error means that there is no verdict.
func Verify(ctx context.Context, export io.Reader, options Options) (*Report, error) {
	verifier, err := warrant.NewVerifier(options.Trust)
	if err != nil {
		return nil, err
	}
	v := &verification{
		options: options, verifier: verifier, agents: curve.NewVerifier(32 << 20), requests: requests{seed: maphash.MakeSeed()},
		heads: map[uint64][]string{}, standings: map[*warrant.Chain]*Revocation{}, revocations: map[revocationKey]*Revocation{},
	}
	if err := v.readHeads(); err != nil {
		return nil, err
	}
	for documents := jsonl.NewReader(export, 2*options.Trust.Limits.MaxDocument()); v.report.Fault == nil; {
		batch, err := documents.Next()
		if errors.Is(err, io.EOF) {
			v.fault(0, v.checkWhole())
			break
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		for i, e := range v.checkEach(batch) {
			if v.fault(batch[i].Line, v.follow(ctx, &e)); v.report.Fault != nil {
				break
			}
		}
	}
	return v.finish(), nil
}

type verification struct {
	options  Options
	verifier *warrant.Verifier
	agents   *curve.Verifier
	requests requests
	report   Report
	hash     warrant.Digest // of the last entry

	start     record.Head // the entry before the first
	vouchedAt uint64      // the entry in which retention vouches for start
	heads     map[uint64][]string

	checkpoint  record.Head
	beforeIt    map[*Revocation]uint64         // each one's Entries at the checkpoint
	standings   map[*warrant.Chain]*Revocation // nil for a chain that is good
	revocations map[revocationKey]*Revocation
}

// An entry has had the checks that need no other entry.
type entry struct {
	warrant.LogResult
	context  record.Context
	question question
}

func because(reason warrant.Reason, format string, args ...any) error {
	return fmt.Errorf("%w: %w", reason, fmt.Errorf(format, args...))
}

func (v *verification) fault(line int, err error) {
	if err == nil {
		return
	}
	v.report.Fault = &Fault{Line: line, Reason: cmp.Or(warrant.ReasonOf(err), warrant.Malformed), Detail: err.Error()}
	if line != 0 {
		v.report.Fault.SequenceNumber = v.report.Last + 1
	}
}

func (v *verification) checkEach(batch []jsonl.Document) []entry {
	documents := make([][]byte, len(batch))
	for i, document := range batch {
		documents[i] = document.Data
	}
	entries := make([]entry, len(batch))
	for i, result := range v.verifier.VerifyLogEntries(documents) {
		if entries[i].LogResult = result; batch[i].TooLong {
			entries[i].Err = because(warrant.TooLarge, "the line is past the limit")
		}
	}
	const span = 256
	parallel.For((len(entries)+span-1)/span, runtime.GOMAXPROCS(0), func(i int) {
		v.checkContexts(entries[i*span : min((i+1)*span, len(entries))])
	})
	return entries
}

func (v *verification) checkContexts(entries []entry) {
	var signed []*entry
	var signatures []curve.Item
	for i := range entries {
		e := &entries[i]
		if e.Err == nil {
			e.Err = e.readContext()
		}
		if e.Err != nil {
			continue
		}
		if e.question = v.requests.questionOf(e); e.context.AgentProof != nil {
			signed, signatures = append(signed, e), append(signatures, e.querySignature())
		}
	}
	for i, valid := range v.agents.Verify(signatures) {
		if !valid {
			signed[i].Err = because(BadQuerySignature, "the agent's key did not sign this query")
		}
	}
}

// readContext also holds what the context claims against what the entry proves.
func (e *entry) readContext() (err error) {
	if e.context, err = record.Parse(e.Entry.Context); err != nil {
		return because(warrant.Malformed, "context: %w", err)
	}
	c, certificate := &e.context, e.Entry.Warrant
	switch {
	case certificate != nil && c.AgentID != "" && c.AgentID != certificate.Attestation.AgentID:
		return because(warrant.BadSignature, "the warrant was made for another agent")
	case certificate == nil && (e.Entry.Signature != nil || c.WAL >= 2 || c.Warrant != nil && *c.Warrant != 0):
		return because(MissingWarrant, "the entry claims a verified answer, and holds no warrant_cert")
	case c.Event != record.Delivered && (certificate != nil || e.Entry.Response != nil):
		return because(warrant.Malformed, "only a delivery holds a response")
	}
	return nil
}

func (e *entry) querySignature() curve.Item {
	c := &e.context
	nonce, _ := hex.DecodeString(c.Nonce) // a bad one fails the signature
	digest := record.Query{
		SourceID: e.Entry.SourceID, Query: e.Entry.Query, Nonce: nonce, AgentID: c.AgentID, Timestamp: c.AgentProof.Timestamp, DerivedFrom: c.DerivedFrom,
	}.Digest()
	// A SubjectPublicKeyInfo ends in the key's point.
	der, size := c.AgentProof.Key.DER(), 65
	if len(der) < size {
		size = min(len(der), 32)
	}
	return curve.Item{Key: curve.PublicKey(der[len(der)-size:]), Message: digest[:], Signature: c.AgentProof.Signature}
}

// follow makes the checks that need the entries before, and counts the entry in.
func (v *verification) follow(ctx context.Context, e *entry) error {
	if e.Err != nil {
		if v.report.Entries == 0 && e.Entry != nil {
			v.report.Last = e.Entry.SequenceNumber - 1 // so that the fault names it, wherever the log starts
		}
		return e.Err
	}
	if err := cmp.Or(v.checkLink(e.Entry), v.checkHeads(e.Entry)); err != nil {
		return err
	}
	r, c := &v.report, &e.context
	if err := v.requests.follow(e, r.First); err != nil {
		return err
	}
	switch {
	case e.Chain != nil:
		if err := v.checkStatus(ctx, e); err != nil {
			return err
		}
		r.Warranted++
	case c.Event == record.Delivered:
		r.Unsigned++
	case c.Event == record.Rejected:
		r.Rejected++
	case c.AgentProof != nil:
		r.SignedQueries++
	case c.Event == record.Checkpoint:
		v.noteCheckpoint(e.Entry)
	case c.Event == record.Anchored:
		if err := v.checkAnchor(c.Anchor); err != nil {
			return err
		}
	case c.Event == record.Pruned && c.Pruned != nil && c.Pruned.Last == v.start:
		v.vouchedAt = cmp.Or(v.vouchedAt, e.Entry.SequenceNumber)
	}
	r.Entries, r.Last, v.hash = r.Entries+1, e.Entry.SequenceNumber, e.Entry.EntryHash
	return nil
}

func (v *verification) checkLink(e *warrant.LogEntry) error {
	if v.report.Entries == 0 {
		v.report.First, v.report.Last = e.SequenceNumber, e.SequenceNumber-1
		if v.start = (record.Head{EntryHash: e.PreviousHash.String(), SequenceNumber: v.report.Last}); e.SequenceNumber > 1 {
			return nil // checkWhole asks what became of those before
		}
	}
	switch {
	case e.SequenceNumber != v.report.Last+1:
		return because(BrokenChain, "entry %d stands in its place", e.SequenceNumber)
	case e.PreviousHash != v.hash:
		return because(BrokenChain, "previous_hash is not the hash of the entry before")
	}
	return nil
}

func (v *verification) checkWhole() error {
	r, mustAnchor := &v.report, len(v.options.LayerKeys) > 0
	switch {
	case r.Entries == 0:
		return because(warrant.Malformed, "the input holds no entry")
	case r.First > 1 && v.vouchedAt == 0:
		return because(Cut, "the log starts at entry %d, and holds no record that retention deleted those before", r.First)
	case mustAnchor && r.Anchors == 0:
		return because(NotAnchored, "the log holds no anchor that can be verified")
	case mustAnchor && v.vouchedAt > r.AnchoredThrough:
		return because(Cut, "the log starts at entry %d, and no anchor covers the record of that", r.First)
	}
	for number := range v.heads {
		if number > r.Last {
			return because(Cut, "the log ends at entry %d, but entry %d was anchored", r.Last, number)
		}
		if number < v.start.SequenceNumber {
			return because(Cut, "the log starts at entry %d, after the head for entry %d; give a later head", r.First, number)
		}
	}
	return v.checkHead(v.start)
}
