package store

import (
	"context"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/translog"
)

// Log appends a leaf to the transparency log and makes the change that it
// states. No certificate is added or revoked in any other way, so the log and
// the tables cannot disagree.
func (tx *Tx) Log(ctx context.Context, leaf translog.Leaf) error {
	leaf.Time = tx.now
	data, err := leaf.Marshal()
	if err != nil {
		return err
	}
	return tx.Replay(ctx, data)
}

// Replay is Log for a leaf that was logged before, byte for byte.
func (tx *Tx) Replay(ctx context.Context, data []byte) error {
	leaf, err := translog.ParseLeaf(data)
	if err != nil {
		return err
	}
	index := tx.head.Log.N
	hashes, err := tlog.StoredHashes(index, data, tx.Hashes(ctx))
	if err != nil {
		return err
	}
	if err := tx.exec(ctx, `INSERT INTO log_entries VALUES ($1, $2)`, index, data); err != nil {
		return err
	}
	rows, args := make([]string, len(hashes)), make([]any, 0, 2*len(hashes))
	for i, hash := range hashes {
		rows[i], args = fmt.Sprintf("($%d, $%d)", 2*i+1, 2*i+2), append(args, tlog.StoredHashIndex(0, index)+int64(i), hash[:])
	}
	if err := tx.exec(ctx, `INSERT INTO log_hashes VALUES `+strings.Join(rows, ","), args...); err != nil {
		return err
	}
	tx.head.Log.N++

	switch {
	case leaf.Source != nil:
		return tx.addSource(ctx, leaf.Source, leaf.Time, index)
	case leaf.WCA != nil:
		return tx.addWCA(ctx, leaf.WCA, index)
	case leaf.Agent != nil:
		return tx.addAgent(ctx, leaf.Agent, index)
	case leaf.TLS != nil:
		return tx.addTLS(ctx, leaf.TLS, index)
	case leaf.Revocation != nil:
		return tx.revoke(ctx, leaf.Revocation)
	case leaf.Transcript != nil:
		return tx.outdateRootCRLs(ctx, leaf.Transcript.CRLNumbers)
	case leaf.AuditHead != nil:
		tx.head.Audit, tx.unlogged = *leaf.AuditHead, false
		return nil
	}
	return tx.exec(ctx, `INSERT INTO statements VALUES ($1, $2)`, hex.EncodeToString(leaf.Statement[:]), index)
}

// Leaves returns the data of the leaves from one index up to, but without, another.
func (r Reader) Leaves(ctx context.Context, from, to int64) ([][]byte, error) {
	leaves, err := all(ctx, r, value[[]byte], `SELECT data FROM log_entries WHERE log_index >= $1 AND log_index < $2 ORDER BY log_index`, from, to)
	if err == nil && int64(len(leaves)) != to-from {
		err = fmt.Errorf("log entries %d to %d: %w", from, to, ErrNotFound)
	}
	return leaves, err
}

// Leaf returns one leaf, parsed.
func (r Reader) Leaf(ctx context.Context, index int64) (translog.Leaf, error) {
	leaves, err := r.Leaves(ctx, index, index+1)
	if err != nil {
		return translog.Leaf{}, err
	}
	return translog.ParseLeaf(leaves[0])
}

// StatementIndex returns where a SCITT statement is in the log.
func (r Reader) StatementIndex(ctx context.Context, hash [32]byte) (int64, error) {
	return one(ctx, r, value[int64], `SELECT log_index FROM statements WHERE hash = $1`, hex.EncodeToString(hash[:]))
}

// Tree returns the tree of the first size leaves.
func (r Reader) Tree(ctx context.Context, size int64) (tlog.Tree, error) {
	hash, err := tlog.TreeHash(size, r.Hashes(ctx))
	return tlog.Tree{N: size, Hash: hash}, err
}

// Hashes returns a reader of the tree's stored hashes.
func (r Reader) Hashes(ctx context.Context) tlog.HashReader {
	type row struct {
		index int64
		hash  []byte
	}
	return tlog.HashReaderFunc(func(indexes []int64) ([]tlog.Hash, error) {
		if len(indexes) == 0 {
			return nil, nil
		}
		parameters, args := make([]string, len(indexes)), make([]any, len(indexes))
		for i, index := range indexes {
			parameters[i], args[i] = "$"+strconv.Itoa(i+1), index
		}
		found := make(map[int64][]byte, len(indexes))
		err := each(ctx, r, func(v *row) []any { return []any{&v.index, &v.hash} },
			func(v row) error { found[v.index] = v.hash; return nil },
			`SELECT hash_index, hash FROM log_hashes WHERE hash_index IN (`+strings.Join(parameters, ",")+`)`, args...)
		if err != nil {
			return nil, err
		}
		hashes := make([]tlog.Hash, len(indexes))
		for i, index := range indexes {
			if copy(hashes[i][:], found[index]) != tlog.HashSize {
				return nil, fmt.Errorf("log hash %d: %w", index, ErrNotFound)
			}
		}
		return hashes, nil
	})
}
