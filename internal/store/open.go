// Package store keeps the registry, the audit trail and the transparency log
// in SQLite or PostgreSQL. It holds no policy: package ca decides.
//
// Writers take turns, on every replica, so a transaction that checks and then
// writes has no race, and the log has one order.
package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	_ "github.com/mattn/go-sqlite3" // the "sqlite3" driver
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"

	"github.com/warrant-ca/wcad/internal/durable"
)

//go:embed migrations/*.sql
var migrations embed.FS

// ErrNoDatabase reports that there is no registry where one was expected. A
// wrong path must not start a second CA, so only Create makes one.
var ErrNoDatabase = errors.New("holds no registry")

// A Location names a database.
type Location struct {
	// URL is a postgres:// address, or the path of a SQLite file.
	URL string
	// Password, if set, is asked at each new connection to PostgreSQL.
	Password func(context.Context) (string, error)
}

// isPostgres reports whether l names a PostgreSQL database.
func (l Location) isPostgres() bool {
	return strings.HasPrefix(l.URL, "postgres://") || strings.HasPrefix(l.URL, "postgresql://")
}

// String returns a name that is safe to log.
func (l Location) String() string {
	if !strings.Contains(l.URL, "://") {
		return l.URL
	}
	u, err := url.Parse(l.URL)
	if err != nil {
		return "the database"
	}
	return u.Scheme + "://" + u.Host + u.Path
}

// A Store is an open database. It is safe for concurrent use.
type Store struct {
	Reader
	// Writers have connections of their own, so that a flood of reads cannot hold them up.
	reads, writes *sql.DB
}

// Open opens a registry that exists, and migrates it to this version's schema.
func Open(ctx context.Context, l Location) (*Store, error) { return open(ctx, l, false) }

// Create is Open, but makes the registry if there is none.
func Create(ctx context.Context, l Location) (*Store, error) { return open(ctx, l, true) }

func open(ctx context.Context, l Location, create bool) (s *Store, err error) {
	switch {
	case l.isPostgres():
		s, err = connectPostgres(l)
	case l.URL == "" || strings.Contains(l.URL, "://"):
		return nil, errors.New("a database is a postgres:// address or the path of a SQLite file")
	default:
		s, err = connectSQLite(l.URL, create)
	}
	if err == nil {
		if err = s.migrate(ctx, create); err != nil {
			err = errors.Join(err, s.Close())
		}
	}
	if errors.Is(err, ErrNoDatabase) {
		return nil, fmt.Errorf("%s %w", l, err)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", l, err)
	}
	return s, nil
}

func connectSQLite(path string, create bool) (*Store, error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if !create {
			return nil, ErrNoDatabase
		}
		// Made here because SQLite would let everyone read it, and it holds audit evidence.
		if err := durable.Create(path, nil, 0o600); err != nil {
			return nil, err
		}
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	dsn := "file:" + (&url.URL{Path: path}).EscapedPath() + "?mode=rw&_busy_timeout=10000&_foreign_keys=on&_synchronous=FULL&_stmt_cache_size=32"
	writes, err := sql.Open("sqlite3", dsn+"&_journal_mode=WAL&_txlock=immediate&_cache_size=-16384")
	if err != nil {
		return nil, err
	}
	reads, err := sql.Open("sqlite3", dsn+"&_query_only=on")
	if err != nil {
		return nil, errors.Join(err, writes.Close())
	}
	return newStore(reads, writes, false), nil
}

func connectPostgres(l Location) (*Store, error) {
	config, err := pgx.ParseConfig(l.URL)
	if err != nil {
		return nil, errors.New("not a valid postgres:// address") // pgx's error may quote the password
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 5 * time.Second
	}
	// A replica cut off in a transaction must not keep the others from writing.
	config.RuntimeParams["idle_in_transaction_session_timeout"] = "10s"
	// A writer must see all that was committed while it waited for its turn.
	config.RuntimeParams["default_transaction_isolation"] = "read committed"
	config.ValidateConnect = requireDurablePrimary
	password := stdlib.OptionBeforeConnect(func(ctx context.Context, c *pgx.ConnConfig) (err error) {
		if l.Password != nil {
			c.Password, err = l.Password(ctx)
		}
		return err
	})
	return newStore(stdlib.OpenDB(*config, password), stdlib.OpenDB(*config, password), true), nil
}

// requireDurablePrimary refuses a standby, which may lag and call a revoked
// certificate good, and a server that acknowledges a commit before writing it.
func requireDurablePrimary(ctx context.Context, conn *pgconn.PgConn) error {
	results, err := conn.Exec(ctx, `SELECT 1 WHERE NOT pg_is_in_recovery()
		AND current_setting('synchronous_commit') <> 'off' AND current_setting('fsync') = 'on'`).ReadAll()
	if err == nil && len(results[0].Rows) == 0 {
		err = errors.New("the server is a standby, or has synchronous_commit or fsync off")
	}
	return err
}

func newStore(reads, writes *sql.DB, postgres bool) *Store {
	const readers = 8
	reads.SetMaxOpenConns(readers)
	reads.SetMaxIdleConns(readers)
	writes.SetMaxOpenConns(1)
	return &Store{Reader: Reader{db: reads, postgres: postgres}, reads: reads, writes: writes}
}

func (s *Store) migrate(ctx context.Context, create bool) error {
	dialect, exists := goose.DialectSQLite3, `SELECT count(*) FROM sqlite_master WHERE name = 'head'`
	options := []goose.ProviderOption{goose.WithDisableGlobalRegistry(true)}
	if s.postgres {
		// Replicas that start together take turns.
		locker, err := lock.NewPostgresSessionLocker(lock.WithLockTimeout(1, 300))
		if err != nil {
			return err
		}
		dialect, exists = goose.DialectPostgres, `SELECT count(to_regclass('head'))`
		options = append(options, goose.WithSessionLocker(locker))
	}
	var tables int
	if err := s.writes.QueryRowContext(ctx, exists).Scan(&tables); err != nil {
		return err
	}
	if tables == 0 && !create {
		return ErrNoDatabase
	}
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(dialect, s.writes, files, options...)
	if err != nil {
		return err
	}
	if tables > 0 {
		stored, known, err := provider.GetVersions(ctx)
		if err != nil || stored == known {
			return err
		}
		if stored > known {
			return fmt.Errorf("its schema has version %d, and this wcad knows only up to %d; run a newer wcad", stored, known)
		}
	}
	_, err = provider.Up(ctx)
	return err
}

// Shared reports whether other replicas may be using the database.
func (s *Store) Shared() bool { return s.postgres }

// Close closes the database.
func (s *Store) Close() error { return errors.Join(s.reads.Close(), s.writes.Close()) }

// Time returns the database's own clock.
func (s *Store) Time(ctx context.Context) (time.Time, error) {
	query := `SELECT unixepoch()`
	if s.postgres {
		query = `SELECT extract(epoch FROM clock_timestamp())::bigint`
	}
	return one(ctx, s.Reader, func(t *time.Time) []any { return []any{unixTime(t)} }, query)
}
