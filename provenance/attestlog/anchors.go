package attestlog

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

func (v *verification) readHeads() error {
	for i, data := range v.options.Heads {
		statement, head, err := record.ParseHead(data)
		if err == nil && len(v.options.LayerKeys) > 0 {
			err = statement.Verify(v.options.LayerKeys...)
		}
		if err != nil {
			return fmt.Errorf("head %d: %w", i+1, err)
		}
		v.heads[head.SequenceNumber] = append(v.heads[head.SequenceNumber], head.EntryHash)
	}
	return nil
}

func (v *verification) checkHeads(e *warrant.LogEntry) error {
	if v.heads[e.SequenceNumber] == nil {
		return nil
	}
	return v.checkHead(record.HeadOf(e))
}

func (v *verification) checkHead(found record.Head) error {
	for _, hash := range v.heads[found.SequenceNumber] {
		if hash != found.EntryHash {
			return because(Rewritten, "entry %d is not the one in the head that was kept, so it or an earlier one was changed", found.SequenceNumber)
		}
	}
	return nil
}

func (v *verification) noteCheckpoint(e *warrant.LogEntry) {
	v.checkpoint, v.beforeIt = record.HeadOf(e), make(map[*Revocation]uint64, len(v.revocations))
	for _, r := range v.revocations {
		v.beforeIt[r] = r.Entries
	}
}

func (v *verification) checkAnchor(anchor *record.Anchor) error {
	if anchor == nil {
		return because(BadAnchor, "the entry holds no anchor")
	}
	layerKeys := v.options.LayerKeys
	if len(layerKeys) == 0 {
		layerKeys = []crypto.PublicKey{anchor.Key.Crypto()}
	}
	statement, head, err := record.ParseHead(anchor.Statement)
	if err == nil {
		err = statement.Verify(layerKeys...)
	}
	switch {
	case err != nil:
		return because(BadAnchor, "%w", err)
	case head.SequenceNumber < v.report.First:
		return nil // retention has taken its checkpoint
	case head != v.checkpoint:
		return because(Rewritten, "entry %d is not the one that was anchored, so it or an earlier one was changed", head.SequenceNumber)
	}
	logKeys := slices.Concat(v.options.LogKeys, anchor.LogKeys(v.options.Trust.Roots))
	if len(logKeys) == 0 {
		v.report.UnprovenAnchors++
		return nil
	}
	proof, err := statement.VerifyAttached(logKeys...)
	if err != nil {
		return because(BadAnchor, "%w", err)
	}
	r := &v.report
	r.Anchors, r.AnchoredThrough, r.AnchoredAt, r.AnchoredBy = r.Anchors+1, head.SequenceNumber, proof.IssuedAt, statement.Claims().Issuer
	for revocation, entries := range v.beforeIt {
		if !proof.IssuedAt.IsZero() && proof.IssuedAt.Before(revocation.RevokedAt) {
			revocation.Proven = entries
		}
	}
	return nil
}

// maxStatusAge is the longest that the draft lets a layer go on a cached "good".
const maxStatusAge = 24 * time.Hour

type revocationKey struct {
	source warrant.SourceID
	serial warrant.Serial
}

// checkStatus asks about each chain once, and counts a delivery that a revocation touches.
func (v *verification) checkStatus(ctx context.Context, e *entry) error {
	if v.options.Trust.Status == nil {
		return nil
	}
	r, asked := v.standings[e.Chain]
	if !asked {
		var err error
		if r, err = v.ask(ctx, e); err != nil {
			return err
		}
		if len(v.standings) >= 1<<14 {
			clear(v.standings)
		}
		v.standings[e.Chain] = r
	}
	if r == nil {
		return nil
	}
	if e.context.LoggedAt.Sub(r.RevokedAt) > maxStatusAge {
		return because(warrant.Revoked, "delivered more than a day after %s was revoked at %s", r.Subject, warrant.NewTimestamp(r.RevokedAt))
	}
	r.Entries, r.First, r.Last = r.Entries+1, cmp.Or(r.First, e.Entry.SequenceNumber), e.Entry.SequenceNumber
	return nil
}

// ask returns the chain's earliest revocation, or nil: a WCA revoked later must
// not make up for a source revoked before.
func (v *verification) ask(ctx context.Context, e *entry) (*Revocation, error) {
	var first *ocsp.RevokedError
	for _, link := range slices.Backward(e.Chain.Links()) {
		err := v.options.Trust.Status.CheckStatus(ctx, []warrant.Link{link})
		revoked, ok := errors.AsType[*ocsp.RevokedError](err)
		switch {
		case ok && (first == nil || revoked.At.Before(first.At)):
			first = revoked
		case ok || err == nil || first != nil: // a revoked WCA need not answer any more
		case warrant.ReasonOf(err) == "":
			return nil, because(warrant.StatusUnavailable, "%w", err)
		default:
			return nil, err
		}
	}
	if first == nil {
		return nil, nil
	}
	key := revocationKey{e.Entry.SourceID, first.Link.Serial}
	if v.revocations[key] == nil {
		v.revocations[key] = &Revocation{SourceID: key.source, Subject: first.Link.Subject, Serial: key.serial, RevokedAt: first.At}
	}
	return v.revocations[key], nil
}

func (v *verification) finish() *Report {
	v.report.LastHash, v.report.Revocations = v.hash.String(), []Revocation{}
	for _, r := range v.revocations {
		if r.Entries > 0 {
			v.report.Revocations = append(v.report.Revocations, *r)
		}
	}
	slices.SortFunc(v.report.Revocations, func(a, b Revocation) int { return cmp.Compare(a.First, b.First) })
	return &v.report
}
