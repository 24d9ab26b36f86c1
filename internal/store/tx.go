package store

import (
	"context"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/translog"
)

// writeTimeout bounds the wait for other writers and the transaction itself.
const writeTimeout = 30 * time.Second

// A Head sums up the database, so that one read tells a replica what has changed.
type Head struct {
	Log              tlog.Tree
	Audit            translog.AuditHead
	Revocations      int64 // the number of the last
	HierarchyVersion int64 // rises when a root, a WCA or an online key changes
}

const selectHead = `SELECT log_size, log_hash, audit_sequence, audit_hash, revocations, hierarchy_version FROM head`

func headColumns(h *Head) []any {
	return []any{&h.Log.N, treeHash(&h.Log.Hash), &h.Audit.Sequence, &h.Audit.Hash, &h.Revocations, &h.HierarchyVersion}
}

func treeHash(into *tlog.Hash) scanner {
	return decoded(func(text []byte) (err error) {
		*into, err = tlog.ParseHash(string(text))
		return err
	})
}

// Head reads the head. In a transaction it is that of the transaction's start.
func (r Reader) Head(ctx context.Context) (Head, error) { return one(ctx, r, headColumns, selectHead) }

// A Tx is the one transaction that may write.
type Tx struct {
	Reader
	now         time.Time
	start, head Head
	unlogged    bool // the audit trail has grown past its last head in the log
}

// Update runs f in a transaction, and commits it durably if f returns nil.
// What f records is dated now. If the commit itself fails, it may yet have
// happened: every caller must be safe to repeat.
func (s *Store) Update(ctx context.Context, now time.Time, f func(context.Context, *Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return s.update(ctx, now, f)
}

// UpdateAtLength is Update with no time limit, for work done while no daemon runs.
func (s *Store) UpdateAtLength(ctx context.Context, now time.Time, f func(context.Context, *Tx) error) error {
	return s.update(ctx, now, func(ctx context.Context, tx *Tx) error {
		if err := tx.allowPauses(ctx); err != nil {
			return err
		}
		return f(ctx, tx)
	})
}

// allowPauses lifts, for one transaction, PostgreSQL's limit on idling in it.
func (r Reader) allowPauses(ctx context.Context) (err error) {
	if r.postgres {
		_, err = r.db.ExecContext(ctx, `SET LOCAL idle_in_transaction_session_timeout = 0`)
	}
	return err
}

func (s *Store) update(ctx context.Context, now time.Time, f func(context.Context, *Tx) error) error {
	sqlTx, err := s.writes.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer sqlTx.Rollback() //nolint:errcheck // it does nothing after Commit

	tx := &Tx{Reader: Reader{sqlTx, s.postgres}, now: now.UTC().Truncate(time.Second)}
	lock := selectHead // SQLite took its write lock at BEGIN
	if s.postgres {
		lock += " FOR UPDATE"
	}
	if tx.start, err = one(ctx, tx.Reader, headColumns, lock); err != nil {
		return err
	}
	tx.head = tx.start
	if err := f(ctx, tx); err != nil {
		return err
	}
	if err := tx.finish(ctx); err != nil {
		return err
	}
	return sqlTx.Commit()
}

// Start returns the head as the transaction found it.
func (tx *Tx) Start() Head { return tx.start }

// End returns the head as the transaction left it, once it has been committed.
func (tx *Tx) End() Head { return tx.head }

// Now returns the time, in whole seconds, that the transaction's records bear.
func (tx *Tx) Now() time.Time { return tx.now }

func (tx *Tx) finish(ctx context.Context) (err error) {
	if tx.unlogged {
		if err := tx.Log(ctx, translog.Leaf{AuditHead: new(tx.head.Audit)}); err != nil {
			return err
		}
	}
	h := &tx.head
	if *h == tx.start {
		return nil
	}
	if h.Log, err = tx.Tree(ctx, h.Log.N); err != nil {
		return err
	}
	return tx.exec(ctx, `UPDATE head SET log_size = $1, log_hash = $2, audit_sequence = $3, audit_hash = $4,
		revocations = $5, hierarchy_version = $6`,
		h.Log.N, h.Log.Hash.String(), h.Audit.Sequence, h.Audit.Hash, h.Revocations, h.HierarchyVersion)
}

func (tx *Tx) exec(ctx context.Context, query string, args ...any) error {
	_, err := tx.db.ExecContext(tx.within(ctx), tx.bind(query), args...)
	return err
}
