package translog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/durable"
)

const forkFile = "fork.json"

// ErrFork reports that a log has signed two histories, or gone back on one.
var ErrFork = errors.New("the log has forked")

// Fork is the evidence that a monitor keeps: two checkpoints by one key, of
// which the larger does not extend the smaller.
type Fork struct {
	Version     int    `json:"version"`
	VerifierKey string `json:"verifier_key"`
	Smaller     string `json:"smaller"`
	Larger      string `json:"larger"`
	// Proof is an RFC 9162 consistency proof that Larger extends a tree of
	// Smaller's size whose hash is Prefix, which is not the hash in Smaller.
	Prefix tlog.Hash      `json:"prefix"`
	Proof  tlog.TreeProof `json:"proof"`
}

// A Monitor follows one log into a mirror.
type Monitor struct {
	Client *Client
	Key    Key
	Mirror *Mirror
}

// Poll checks the latest checkpoint against the one before, then calls visit
// with each new leaf, once that is proven to be in the tree. A leaf is mirrored
// only after its visit, so a crash may repeat a visit but never skips one.
func (m Monitor) Poll(ctx context.Context, visit func(index int64, leaf Leaf) error) (tlog.Tree, error) {
	evidence := filepath.Join(m.Mirror.dir, forkFile)
	if _, err := os.Stat(evidence); !errors.Is(err, fs.ErrNotExist) {
		return tlog.Tree{}, fmt.Errorf("%w; the evidence is in %s", ErrFork, evidence)
	}
	held := m.Mirror.Checkpoint()
	if held.Note != nil {
		if _, err := m.Key.Open(held.Note); err != nil {
			return tlog.Tree{}, fmt.Errorf("%s follows another log: %w", m.Mirror.dir, err)
		}
	}
	latest, err := m.Client.Checkpoint(ctx, m.Key)
	if err != nil {
		return tlog.Tree{}, err
	}
	if latest.Tree.N < held.Tree.N {
		return tlog.Tree{}, m.checkOlder(latest, held)
	}
	hashes := m.Client.hashes(ctx, latest.Tree)
	if err := m.checkExtends(held, latest, hashes); err != nil {
		return tlog.Tree{}, err
	}
	if err := m.Mirror.Keep(latest); err != nil {
		return tlog.Tree{}, err
	}
	for m.Mirror.Tree().N < latest.Tree.N {
		if err := m.copyBundle(ctx, latest.Tree.N, hashes, visit); err != nil {
			return tlog.Tree{}, err
		}
	}
	return latest.Tree, nil
}

// checkOlder judges a checkpoint smaller than one seen before, from the
// mirror's own leaves. If it is a prefix, a cache may simply be behind.
func (m Monitor) checkOlder(older, held Checkpoint) error {
	prefix, err := readTree(m.Mirror.dir, older.Tree.N)
	if err != nil {
		return err
	}
	if prefix != older.Tree && m.Mirror.Tree() == held.Tree {
		var stored storedHashes
		if err := ReadMirror(m.Mirror.dir, stored.add); err != nil {
			return err
		}
		if err := m.checkExtends(older, held, &stored); err != nil {
			return err
		}
	}
	return fmt.Errorf("the log shows %d entries after showing %d: a stale cache, or a rollback", older.Tree.N, held.Tree.N)
}

func (m Monitor) checkExtends(smaller, larger Checkpoint, hashes tlog.HashReader) (err error) {
	if smaller.Tree.N == 0 {
		return nil
	}
	prefix := larger.Tree.Hash
	if smaller.Tree.N < larger.Tree.N {
		prefix, err = tlog.TreeHash(smaller.Tree.N, hashes)
	}
	if err != nil || prefix == smaller.Tree.Hash {
		return err
	}
	proof, err := tlog.ProveTree(larger.Tree.N, smaller.Tree.N, hashes)
	if err != nil {
		return err
	}
	evidence, err := json.MarshalIndent(Fork{1, m.Key.String(), string(smaller.Note), string(larger.Note), prefix, proof}, "", "  ")
	path := filepath.Join(m.Mirror.dir, forkFile)
	if err == nil {
		err = durable.Create(path, evidence, 0o640)
	}
	return errors.Join(fmt.Errorf("%w at or before entry %d; the evidence is in %s", ErrFork, smaller.Tree.N, path), err)
}

func (m Monitor) copyBundle(ctx context.Context, size int64, hashes tlog.HashReader, visit func(int64, Leaf) error) error {
	from := m.Mirror.Tree().N
	leaves, err := m.Client.leaves(ctx, from, size)
	if err != nil {
		return err
	}
	indexes := make([]int64, len(leaves))
	for i := range leaves {
		indexes[i] = tlog.StoredHashIndex(0, from+int64(i))
	}
	proven, err := hashes.ReadHashes(indexes)
	if err != nil {
		return err
	}
	for i, data := range leaves {
		if tlog.RecordHash(data) != proven[i] {
			return fmt.Errorf("entry %d is not the one that the checkpoint covers", from+int64(i))
		}
		leaf, err := ParseLeaf(data)
		if err == nil {
			err = visit(from+int64(i), leaf)
		}
		if err != nil {
			return fmt.Errorf("entry %d: %w", from+int64(i), err)
		}
	}
	tree := tlog.Tree{N: from + int64(len(leaves))}
	if tree.Hash, err = tlog.TreeHash(tree.N, hashes); err != nil {
		return err
	}
	return m.Mirror.Append(leaves, tree)
}

// storedHashes is a whole tree in memory: 64 bytes a leaf.
type storedHashes struct {
	size   int64
	hashes []tlog.Hash
}

func (s *storedHashes) add(leaf []byte) error {
	hashes, err := tlog.StoredHashes(s.size, leaf, s)
	s.size, s.hashes = s.size+1, append(s.hashes, hashes...)
	return err
}

func (s *storedHashes) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		hashes[i] = s.hashes[index]
	}
	return hashes, nil
}
