package ca

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/warrant"
)

// Log is the CA's transparency log, as its readers see it.
type Log struct{ ca *CA }

// Log returns the transparency log.
func (c *CA) Log() Log { return Log{c} }

func (l Log) key() (*onlineKey, error) {
	key, _ := l.ca.hierarchy.Load().newestKey(logKey)
	if key == nil {
		return nil, errors.New("the log has no key; run wcad bootstrap")
	}
	return key, nil
}

// KeyDocument returns the log's origin, key and certificates, as JSON.
func (l Log) KeyDocument() (json.RawMessage, error) {
	online, err := l.key()
	if err != nil {
		return nil, err
	}
	key := translog.NewKey(online.PublicKey)
	return json.Marshal(translog.KeyDocument{Origin: key.Name(), VerifierKey: key.String(), Certificates: l.ca.hierarchy.Load().logCertificates})
}

// Checkpoint returns a signed checkpoint that covers all that this replica has acknowledged.
func (l Log) Checkpoint(ctx context.Context) ([]byte, error) {
	checkpoint, err := l.checkpoint(ctx)
	return checkpoint.Note, err
}

func (l Log) checkpoint(ctx context.Context) (translog.Checkpoint, error) {
	c := l.ca
	// Not the lease but a look: behind a load balancer, checkpoints must not seem to shrink.
	if err := c.sync(ctx); err != nil {
		return translog.Checkpoint{}, err
	}
	// Only what the mirror holds is signed, or a restore could never catch up with the signature.
	tree := c.mirror.Tree()
	if last := c.checkpoint.Load(); last != nil && last.Tree == tree {
		return *last, nil
	}
	signed, err, _ := c.flights.Do(fmt.Sprint("checkpoint ", tree.N), func() (any, error) {
		key, err := l.key()
		if err != nil {
			return nil, err
		}
		checkpoint, err := translog.SignCheckpoint(tree, key)
		if err == nil {
			err = c.mirror.Keep(checkpoint) // before anyone sees it
		}
		if err == nil {
			c.checkpoint.Store(&checkpoint)
		}
		return checkpoint, err
	})
	if err != nil {
		return translog.Checkpoint{}, err
	}
	return signed.(translog.Checkpoint), nil
}

// Tile returns a tile or an entry bundle, by the path that follows "tile/". It never changes.
func (l Log) Tile(ctx context.Context, path string) ([]byte, error) {
	c := l.ca
	tile, err := translog.ParseTilePath(path)
	if err != nil {
		return nil, refuse(NotFound, "%v", err)
	}
	exists := func() bool { return translog.TileExists(tile, c.replica.head.Load().Log.N) }
	if err = c.current(ctx); err == nil && !exists() {
		err = c.follow(ctx) // the checkpoint may have come from a replica that is ahead
	}
	switch {
	case err != nil:
		return nil, err
	case !exists():
		return nil, refuse(NotFound, "the log has no tile %s yet", path)
	case tile.L != translog.EntriesLevel:
		return tlog.ReadTileData(tile, c.store.Hashes(ctx))
	}
	first := tile.N * translog.TileWidth
	leaves, err := c.store.Leaves(ctx, first, first+int64(tile.W))
	if err != nil {
		return nil, err
	}
	return translog.Bundle(leaves)
}

// Proof returns, as JSON, the proof that a certificate is in the log.
func (l Log) Proof(ctx context.Context, serial warrant.Serial) (json.RawMessage, error) {
	c := l.ca
	certificate, err := c.store.Certificate(ctx, serial)
	if err != nil {
		return nil, orMissing(err, "certificate %s", serial)
	}
	index := certificate.LogIndex
	checkpoint, err := l.checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	leaves, err := c.store.Leaves(ctx, index, index+1)
	if err != nil {
		return nil, err
	}
	path, err := tlog.ProveRecord(checkpoint.Tree.N, index, c.store.Hashes(ctx))
	if err != nil {
		return nil, err
	}
	return json.Marshal(translog.Proof{
		Version: translog.ProofVersion, Serial: serial, Leaf: leaves[0], Index: index, Path: path,
		Checkpoint: string(checkpoint.Note), KeyCertificates: c.hierarchy.Load().logCertificates,
	})
}

// Statements returns the log as the daemon's SCITT service uses it.
func (l Log) Statements() scitt.Log { return statements{l} }

type statements struct{ Log }

func (s statements) Register(ctx context.Context, hash [32]byte) error {
	return s.ca.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if _, err := tx.StatementIndex(ctx, hash); !errors.Is(err, store.ErrNotFound) {
			return err
		}
		return tx.Log(ctx, translog.Leaf{Statement: &hash})
	})
}

func (s statements) Prove(ctx context.Context, hash [32]byte) (scitt.Inclusion, error) {
	c := s.ca
	index, err := c.store.StatementIndex(ctx, hash)
	if errors.Is(err, store.ErrNotFound) {
		err = scitt.ErrNotLogged
	} else if err == nil {
		err = c.sync(ctx) // a receipt signs a tree head, so the mirror must hold that tree first
	}
	if err != nil {
		return scitt.Inclusion{}, err
	}
	tree := c.mirror.Tree()
	path, err := tlog.ProveRecord(tree.N, index, c.store.Hashes(ctx))
	return scitt.Inclusion{Size: tree.N, Index: index, Path: path, Root: tree.Hash}, err
}

func (s statements) Key(ctx context.Context) (crypto.Signer, error) {
	if err := s.ca.current(ctx); err != nil {
		return nil, err
	}
	return s.key()
}
