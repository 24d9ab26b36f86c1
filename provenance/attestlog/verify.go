package attestlog

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"hash/maphash"
	"io"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// Options say what Verify trusts.
type Options struct {
	// Trust is as for a warrant.Verifier. Each warrant is judged at its entry's logged_at.
	// A log with no warrant, as at WAL-1, needs no root.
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
func Verify(ctx context.Context, export io.Reader, options Options) (_ *Report, err error) {
	v := &verification{
		options: options, agents: curve.NewVerifier(32 << 20), requests: requests{seed: maphash.MakeSeed()},
		heads: map[uint64][]string{}, standings: map[*warrant.Chain]*Revocation{}, revocations: map[revocationKey]*Revocation{},
	}
	if len(options.Trust.Roots) > 0 {
		if v.verifier, err = warrant.NewVerifier(options.Trust); err != nil {
			return nil, err
		}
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
			if errors.Is(e.Err, errNoRoot) {
				return nil, fmt.Errorf("line %d: %w", batch[i].Line, e.Err)
			}
			if v.fault(batch[i].Line, v.follow(ctx, &e)); v.report.Fault != nil {
				break
			}
		}
	}
	return v.finish(), nil
}

type verification struct {
	options  Options
	verifier *warrant.Verifier // nil with no root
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
