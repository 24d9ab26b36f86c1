package store

import (
	"context"
	"database/sql"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
)

// ErrNotFound reports that there is no such row.
var ErrNotFound = errors.New("not found")

// A Reader reads the database, alone or in a transaction.
type Reader struct {
	db interface {
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
		ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	}
	postgres bool
}

// bind adapts a query's $N parameters. SQLite would read them as names and
// number them by first appearance.
func (r Reader) bind(query string) string {
	if r.postgres {
		return query
	}
	return strings.ReplaceAll(query, "$", "?")
}

// within returns the context for one statement. SQLite's wait for nobody, and
// watching a context would take a goroutine for each row.
func (r Reader) within(ctx context.Context) context.Context {
	if r.postgres {
		return ctx
	}
	return context.WithoutCancel(ctx)
}

// columns returns where a row's columns go in a T.
type columns[T any] func(*T) []any

// each calls visit with every row of a query.
func each[T any](ctx context.Context, r Reader, into columns[T], visit func(T) error, query string, args ...any) error {
	rows, err := r.db.QueryContext(r.within(ctx), r.bind(query), args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var row T
		if err := rows.Scan(into(&row)...); err != nil {
			return err
		}
		if err := visit(row); err != nil {
			return err
		}
	}
	return rows.Err()
}

func all[T any](ctx context.Context, r Reader, into columns[T], query string, args ...any) ([]T, error) {
	rows := []T{}
	err := each(ctx, r, into, func(row T) error { rows = append(rows, row); return nil }, query, args...)
	return rows, err
}

func one[T any](ctx context.Context, r Reader, into columns[T], query string, args ...any) (T, error) {
	rows, err := all(ctx, r, into, query, args...)
	if err == nil && len(rows) > 0 {
		return rows[0], nil
	}
	if err == nil {
		err = ErrNotFound
	}
	var none T
	return none, err
}

// value is the columns of a row that is one value.
func value[T any](v *T) []any { return []any{v} }

// scanner adapts a function to sql.Scanner.
type scanner func(any) error

func (s scanner) Scan(src any) error { return s(src) }

// seconds and unixTime convert between times and columns, where 0 is the zero time.
func seconds(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.Unix()
}

func unixTime(into *time.Time) scanner {
	return func(src any) error {
		n, ok := src.(int64)
		if !ok {
			return fmt.Errorf("a time is stored as %T", src)
		}
		if n != 0 {
			*into = time.Unix(n, 0).UTC()
		}
		return nil
	}
}

// decoded scans a text column through decode, unless it is empty.
func decoded(decode func([]byte) error) scanner {
	return func(src any) error {
		var text sql.NullString
		if err := text.Scan(src); err != nil || text.String == "" {
			return err
		}
		return decode([]byte(text.String))
	}
}

func text(into encoding.TextUnmarshaler) scanner { return decoded(into.UnmarshalText) }

// words scans a list that is stored with spaces between its items.
func words(into *[]string) scanner {
	return decoded(func(data []byte) error { *into = strings.Fields(string(data)); return nil })
}

func jsonText[T any](into *T) scanner {
	return decoded(func(data []byte) error { return json.Unmarshal(data, into) })
}
