package store

import (
	"context"
	"crypto/rand"
	"encoding/json"

	"github.com/warrant-ca/wcad/registry"
)

// Record adds an act to the audit trail. The trail's new head enters the log
// when the transaction commits.
func (tx *Tx) Record(ctx context.Context, actor, action, subject, detail string) error {
	event := registry.Event{
		Version: registry.EventVersion, Sequence: tx.head.Audit.Sequence + 1, Time: tx.now,
		Actor: actor, Action: action, Subject: subject, Detail: detail,
		Salt: rand.Text(), Previous: tx.head.Audit.Hash,
	}
	event.Hash = event.Digest()
	encoded, err := json.Marshal(event)
	if err != nil {
		return err
	}
	tx.head.Audit.Sequence, tx.head.Audit.Hash, tx.unlogged = event.Sequence, event.Hash, true
	return tx.exec(ctx, `INSERT INTO events VALUES ($1, $2)`, event.Sequence, string(encoded))
}

func eventColumns(e *registry.Event) []any { return []any{jsonText(e)} }

// Events returns up to limit events after a sequence number.
func (r Reader) Events(ctx context.Context, after int64, limit int) ([]registry.Event, error) {
	return all(ctx, r, eventColumns, `SELECT event FROM events WHERE sequence > $1 ORDER BY sequence LIMIT $2`, after, limit)
}

// EventsBefore returns up to limit events before a sequence number, newest first.
func (r Reader) EventsBefore(ctx context.Context, before int64, limit int) ([]registry.Event, error) {
	return all(ctx, r, eventColumns, `SELECT event FROM events WHERE sequence < $1 ORDER BY sequence DESC LIMIT $2`, before, limit)
}
