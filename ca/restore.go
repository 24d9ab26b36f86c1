package ca

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
)

// Backup writes a new file with the whole registry, as of one moment. The
// daemon may be running. It returns the number of log entries in it. The file
// holds audit evidence, but no key.
func Backup(ctx context.Context, config Config, path string) (entries int64, err error) {
	s, err := store.Open(ctx, config.location())
	if err != nil {
		return 0, err
	}
	defer s.Close()
	head, err := s.Backup(ctx, path)
	return head.Log.N, err
}

// A Restoration says what to restore a database from.
type Restoration struct {
	// Backup is a file from [Backup]. Otherwise SQLite is the path of a database
	// to move over; no daemon may be using it.
	Backup, SQLite string
	// Checkpoint is the latest that the log has signed, from a monitor, say. It
	// is needed if the mirror was lost too, unless Unchecked is set.
	Checkpoint []byte
	// Unchecked restores with nothing to show whether revocations came after the backup.
	Unchecked bool
}

// Restore fills the configured database, which must be new, and returns the
// number of log entries. If the log went on after the backup, its error
// matches [ErrRolledBack], and the CA stays shut until [Recover].
func Restore(ctx context.Context, config Config, r Restoration) (entries int64, err error) {
	mirror, err := translog.OpenMirror(config.MirrorDir)
	if err != nil {
		return 0, fmt.Errorf("%w; stop the daemon first", err)
	}
	defer mirror.Close()
	if r.Backup != "" && r.Checkpoint == nil && mirror.Tree().N == 0 && mirror.Checkpoint().Note == nil && !r.Unchecked {
		return 0, refuse(Conflict, "%s is empty, so nothing shows whether revocations came after the backup; give the log's latest checkpoint with --checkpoint", config.MirrorDir)
	}
	restore := func(from *store.Store) error {
		head, err := from.Head(ctx)
		if err != nil {
			return err
		}
		var given translog.Checkpoint
		if r.Checkpoint != nil {
			if given, err = openCheckpoint(ctx, from, r.Checkpoint); err != nil {
				return err
			}
		}
		to, err := store.Create(ctx, config.location())
		if err != nil {
			return err
		}
		defer to.Close()
		if existing, err := to.Head(ctx); err != nil {
			return err
		} else if existing.Log.N > 0 {
			return refuse(Conflict, "%v", store.ErrNotEmpty)
		}
		// Kept first: the restored database must never be there without it.
		if err := mirror.Keep(given); err != nil {
			return err
		}
		if err := from.CopyTo(ctx, to); err != nil {
			return err
		}
		entries = head.Log.N
		return checkExtends(ctx, to.Reader, head.Log, append(mirror.History(), given.Tree)...)
	}
	if r.Backup != "" {
		err = store.OpenBackup(ctx, r.Backup, config.MirrorDir, func(from *store.Store) error {
			// Lists with higher numbers may have been served since, and sessions ended.
			discard := func(ctx context.Context, tx *store.Tx) error {
				return errors.Join(tx.DiscardCRLs(ctx), tx.EndSessions(ctx))
			}
			if err := from.Update(ctx, time.Time{}, discard); err != nil {
				return err
			}
			return restore(from)
		})
		return entries, err
	}
	from, err := store.Open(ctx, store.Location{URL: r.SQLite})
	if err != nil {
		return 0, err
	}
	defer from.Close()
	err = restore(from)
	return entries, err
}

// openCheckpoint accepts only a checkpoint of the log in s, so that a wrong
// file cannot keep the CA shut.
func openCheckpoint(ctx context.Context, s *store.Store, signed []byte) (translog.Checkpoint, error) {
	keys, err := s.Keys(ctx)
	if err != nil {
		return translog.Checkpoint{}, err
	}
	for _, key := range keys {
		if key.Purpose == logKey {
			checkpoint, err := translog.NewKey(key.PublicKey).Open(signed)
			return checkpoint, invalid(err)
		}
	}
	return translog.Checkpoint{}, refuse(Invalid, "the backup has no log key to check the checkpoint with")
}
