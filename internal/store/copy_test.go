package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// dump returns every row, with its columns' types, of every table that the
// database itself lists. It fails if one is empty, since that would prove nothing.
func dump(t *testing.T, s *Store) (rows []string) {
	t.Helper()
	list := `SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'`
	if s.postgres {
		list = `SELECT tablename AS name FROM pg_tables WHERE schemaname = 'public'`
	}
	for _, table := range must(all(t.Context(), s.Reader, value[string], list)) {
		if table == "goose_db_version" {
			continue
		}
		before := len(rows)
		check(t, eachRow(t.Context(), s.Reader, table, func(values []any) error {
			rows = append(rows, fmt.Sprintf("%s %#v", table, values))
			return nil
		}))
		if len(rows) == before {
			t.Fatalf("the table %s is empty: list it in tables, and have fill add a row", table)
		}
	}
	slices.Sort(rows)
	return rows
}

func TestCopyHoldsEveryRowOfEveryTable(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		from := create(t, place())
		fill(t, from)
		onBoth(t, func(t *testing.T, place func() Location) {
			to := create(t, place())
			check(t, from.CopyTo(t.Context(), to))
			if got, want := dump(t, to), dump(t, from); !slices.Equal(got, want) {
				t.Errorf("got %q\nwant %q", got, want)
			}
			update(t, to, func(ctx context.Context, tx *Tx) error { return tx.Record(ctx, "ada", "test", "after", "") })
			if err := from.CopyTo(t.Context(), to); !errors.Is(err, ErrNotEmpty) {
				t.Errorf("a second copy: %v", err)
			}
		})
	})
}

func TestBackupUnderWritesIsOfOneMoment(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		s, ctx, dir := create(t, place()), t.Context(), t.TempDir()
		fill(t, s)
		writing, stop := context.WithCancel(ctx)
		done := make(chan error, 1)
		go func() {
			var err error
			for err == nil && writing.Err() == nil {
				err = s.Update(ctx, time.Now(), func(ctx context.Context, tx *Tx) error { return tx.Record(ctx, "ada", "test", "", "") })
			}
			done <- err
		}()
		path := filepath.Join(dir, "backup")
		head, err := s.Backup(ctx, path)
		stop()
		check(t, errors.Join(err, <-done))

		check(t, OpenBackup(ctx, path, dir, func(backup *Store) error {
			count := func(table string) int64 {
				return must(one(ctx, backup.Reader, value[int64], `SELECT count(*) FROM `+table))
			}
			if must(backup.Head(ctx)) != head || count("log_entries") != head.Log.N || count("events") != head.Audit.Sequence ||
				must(backup.Tree(ctx, head.Log.N)) != head.Log {
				t.Errorf("the tables do not fit the head %+v", head)
			}
			return nil
		}))
		if _, err := s.Backup(ctx, path); !errors.Is(err, fs.ErrExist) {
			t.Errorf("over an earlier backup: %v", err)
		}
		if left := must(os.ReadDir(dir)); len(left) != 1 || must(left[0].Info()).Mode() != 0o600 {
			t.Errorf("the folder holds %v", left)
		}
	})
}

func TestDamagedOrNewerBackupIsRefused(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "backup")
	s := create(t, Location{URL: filepath.Join(dir, "registry.db")})
	must(s.Backup(t.Context(), path))
	whole := must(os.ReadFile(path))
	flipped := bytes.Clone(whole)
	flipped[len(whole)/2] ^= 1
	must(s.writes.Exec(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, true)`))
	must(s.writes.Exec(`PRAGMA wal_checkpoint(TRUNCATE)`))
	var newer bytes.Buffer
	check(t, pack(&newer, filepath.Join(dir, "registry.db")))

	for _, c := range []struct {
		content []byte
		want    string
	}{
		{nil, "not a wcad backup"}, {whole[len(backupHeader):], "not a wcad backup"},
		{whole[:len(whole)-1], "damaged"}, {flipped, "damaged"}, {newer.Bytes(), "run a newer wcad"},
	} {
		check(t, os.WriteFile(path, c.content, 0o600))
		wantError(t, OpenBackup(t.Context(), path, dir, func(*Store) error { return nil }), c.want)
	}
}
