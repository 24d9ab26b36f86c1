package provenance

import (
	"context"
	"time"

	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// upkeep deletes a segment only once an entry says so, and that entry is anchored
// if the log is. What is left then verifies, and shows that its start is no cut.
func (l *Layer) upkeep(ctx context.Context) error {
	through, err := l.announcePruning()
	if l.anchorer != nil {
		if err := l.anchorer.anchor(ctx, false); err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	return l.ledger.journal.DropThrough(through)
}

// announcePruning returns the last entry that may go.
func (l *Layer) announcePruning() (through uint64, _ error) {
	now, retention := l.config.Trust.Now(), l.config.Retention
	if retention == 0 {
		return 0, nil
	}
	if now.Sub(l.sealed) >= min(retention, 24*time.Hour) { // or a quiet log would stay one segment
		l.ledger.journal.Seal()
		l.sealed = now
	}
	successors, err := l.ledger.journal.Successors(func(e *warrant.LogEntry) bool {
		c, err := record.Parse(e.Context)
		return err == nil && now.Sub(c.LoggedAt) > retention
	})
	if err != nil {
		return 0, err
	}
	l.ledger.view(func(s *state) { through = s.prunedThrough })
	for _, next := range successors {
		if next.SequenceNumber-1 <= through {
			continue
		}
		through = next.SequenceNumber - 1
		pruning := &record.Pruning{Last: record.Head{EntryHash: next.PreviousHash.String(), SequenceNumber: through}}
		e := &entry{context: record.Context{Event: record.Pruned, Pruned: pruning}}
		err := l.ledger.commit(e, func(s *state) (err error) {
			pruning.Writes, pruning.Standings = s.writes.unreviewed(), s.runs.standings()
			e.context.Assurance, err = s.assurance.Snapshot()
			return err
		})
		if err != nil {
			return 0, err
		}
	}
	return through, nil
}
