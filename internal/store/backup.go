package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/warrant-ca/wcad/internal/durable"
)

// A backup is this line, a SQLite database, and the SHA-256 of both. It has the
// same form whichever database it came from, and can be restored to either.
const backupHeader = "wcad backup 1\n"

// Backup writes a new backup file while s stays in use, and returns the head that it holds.
func (s *Store) Backup(ctx context.Context, path string) (head Head, err error) {
	if _, err := os.Lstat(path); err == nil {
		return Head{}, fmt.Errorf("%s: %w", path, fs.ErrExist)
	}
	err = withScratch(filepath.Dir(path), func(scratch string) error {
		snapshot, err := Create(ctx, Location{URL: scratch})
		if err != nil {
			return err
		}
		if err = s.CopyTo(ctx, snapshot); err == nil {
			head, err = snapshot.Head(ctx)
		}
		if err == nil { // into the one file
			_, err = snapshot.writes.ExecContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`)
		}
		if err = errors.Join(err, snapshot.Close()); err != nil {
			return err
		}
		return durable.CreateWith(path, 0o600, func(w io.Writer) error { return pack(w, scratch) })
	})
	return head, err
}

func pack(w io.Writer, database string) error {
	in, err := os.Open(database)
	if err != nil {
		return err
	}
	defer in.Close()
	sum := sha256.New()
	if _, err := io.Copy(io.MultiWriter(w, sum), io.MultiReader(bytes.NewBufferString(backupHeader), in)); err != nil {
		return err
	}
	_, err = w.Write(sum.Sum(nil))
	return err
}

// OpenBackup checks a backup, unpacks it in a scratch folder under dir, migrates
// it, and calls f with it. The backup itself is only read.
func OpenBackup(ctx context.Context, path, dir string, f func(*Store) error) error {
	return withScratch(dir, func(scratch string) error {
		if err := durable.CreateWith(scratch, 0o600, func(w io.Writer) error { return unpack(w, path) }); err != nil {
			return errors.Unwrap(err) // without the scratch file's name
		}
		s, err := Open(ctx, Location{URL: scratch})
		if err != nil {
			return fmt.Errorf("the backup %s: %w", path, errors.Unwrap(err))
		}
		return errors.Join(f(s), s.Close())
	})
}

func unpack(w io.Writer, path string) error {
	in, err := os.Open(path)
	if err != nil {
		return err
	}
	defer in.Close()
	info, err := in.Stat()
	if err != nil {
		return err
	}
	sum, header := sha256.New(), make([]byte, len(backupHeader))
	body := io.TeeReader(io.LimitReader(in, info.Size()-sha256.Size), sum)
	if _, err := io.ReadFull(body, header); err != nil || string(header) != backupHeader {
		return fmt.Errorf("%s is not a wcad backup, or is one from a newer wcad", path)
	}
	if _, err := io.Copy(w, body); err != nil {
		return err
	}
	if stored, err := io.ReadAll(in); err != nil || !bytes.Equal(stored, sum.Sum(nil)) {
		return fmt.Errorf("the backup %s is damaged or cut short", path)
	}
	return nil
}

// withScratch calls f with the path of a file in a private folder, then removes the folder.
func withScratch(parent string, f func(path string) error) error {
	dir, err := os.MkdirTemp(parent, ".wcad-scratch")
	if err != nil {
		return err
	}
	return errors.Join(f(filepath.Join(dir, "registry.db")), os.RemoveAll(dir))
}
