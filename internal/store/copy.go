package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// tables lists the schema's tables, each after those that it refers to.
var tables = []string{
	"head", "domains", "sources", "certificates", "revocations", "enrolments", "operators", "audits", "intents",
	"online_keys", "roots", "log_certificates", "transcripts", "crls", "events", "log_entries", "log_hashes", "statements",
	"agent_certificates", "sessions",
	"acme_accounts", "acme_orders", "acme_authorizations", "acme_nonce_key", "acme_nonces",
}

// ErrNotEmpty reports that a copy would have overwritten a registry.
var ErrNotEmpty = errors.New("the destination already holds a registry; name a new one")

// CopyTo copies everything, as of one moment, into a registry that has never
// been used. s may be in use meanwhile. The copy is whole or absent.
func (s *Store) CopyTo(ctx context.Context, to *Store) error {
	options := &sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: true}
	snapshot, err := s.reads.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	defer snapshot.Rollback() //nolint:errcheck // it wrote nothing
	from := Reader{snapshot, s.postgres}
	if err := from.allowPauses(ctx); err != nil {
		return err
	}

	return to.UpdateAtLength(ctx, time.Time{}, func(ctx context.Context, tx *Tx) error {
		if tx.start.Log.N > 0 {
			return ErrNotEmpty
		}
		for _, table := range tables {
			if err := copyTable(ctx, from, tx, table); err != nil {
				return fmt.Errorf("copying %s: %w", table, err)
			}
		}
		return nil
	})
}

func copyTable(ctx context.Context, from Reader, tx *Tx, table string) error {
	if err := tx.exec(ctx, `DELETE FROM `+table); err != nil { // the rows that a migration seeds
		return err
	}
	const rowsPerInsert = 100
	var rows []string
	var args []any
	flush := func() error {
		if len(rows) == 0 {
			return nil
		}
		err := tx.exec(ctx, `INSERT INTO `+table+` VALUES `+strings.Join(rows, ","), args...)
		rows, args = rows[:0], args[:0]
		return err
	}
	err := eachRow(ctx, from, table, func(values []any) error {
		parameters := make([]string, len(values))
		for i, v := range values {
			args = append(args, v)
			parameters[i] = "$" + strconv.Itoa(len(args))
		}
		if rows = append(rows, "("+strings.Join(parameters, ",")+")"); len(rows) < rowsPerInsert {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// eachRow visits a table's rows, whatever its columns, in the order of the first two.
func eachRow(ctx context.Context, r Reader, table string, visit func(values []any) error) error {
	rows, err := r.db.QueryContext(ctx, `SELECT * FROM `+table+` ORDER BY 1, 2`)
	if err != nil {
		return err
	}
	defer rows.Close()
	names, err := rows.Columns()
	if err != nil {
		return err
	}
	values, pointers := make([]any, len(names)), make([]any, len(names))
	for i := range values {
		pointers[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(pointers...); err != nil {
			return err
		}
		if err := visit(values); err != nil {
			return err
		}
	}
	return rows.Err()
}
