package scitt

import (
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/mod/sumdb/tlog"
)

// An Inclusion shows that the leaf at Index is in the tree that has Size leaves
// and the hash Root (RFC 9162, section 2.1.3).
type Inclusion struct {
	Size, Index int64
	Path        []tlog.Hash
	Root        tlog.Hash
}

// encodedInclusion is an Inclusion as a receipt carries it, without the root.
type encodedInclusion struct {
	_           struct{} `cbor:",toarray"`
	Size, Index int64
	Path        [][]byte
}

func (p Inclusion) encode() ([]byte, error) {
	path := make([][]byte, len(p.Path)) // for a tree of one leaf, empty and not null
	for i := range p.Path {
		path[i] = p.Path[i][:]
	}
	return cbor.Marshal(encodedInclusion{Size: p.Size, Index: p.Index, Path: path})
}

func parseInclusion(data []byte) (Inclusion, error) {
	var encoded encodedInclusion
	if err := cbor.Unmarshal(data, &encoded); err != nil {
		return Inclusion{}, fmt.Errorf("inclusion proof: %w", err)
	}
	p := Inclusion{Size: encoded.Size, Index: encoded.Index}
	for _, hash := range encoded.Path {
		if len(hash) != tlog.HashSize {
			return Inclusion{}, fmt.Errorf("a hash in its path has %d bytes, not %d", len(hash), tlog.HashSize)
		}
		p.Path = append(p.Path, tlog.Hash(hash))
	}
	// The decoder is lenient: it reads null as zero, and passes over tags.
	if shortest, err := p.encode(); err != nil || string(shortest) != string(data) {
		return Inclusion{}, errors.New("its inclusion proof is not [size, index, [hashes]] in the shortest encoding")
	}
	if p.Index < 0 || p.Index >= p.Size {
		return Inclusion{}, fmt.Errorf("a tree of %d leaves has no leaf %d", p.Size, p.Index)
	}
	return p, nil
}

// rootFrom follows the path up from the leaf whose data is hash, and reports
// whether the path's length fits the leaf's place. The tlog package can only
// compare with a known root, and a receipt does not carry one.
func (p Inclusion) rootFrom(hash [32]byte) (root tlog.Hash, fits bool) {
	root, path := tlog.RecordHash(hash[:]), p.Path
	for node, last := p.Index, p.Size-1; last > 0; node, last = node/2, last/2 {
		switch {
		case node == last && node%2 == 0: // no sibling on this level
		case len(path) == 0:
			return tlog.Hash{}, false
		case node%2 == 0:
			root, path = tlog.NodeHash(root, path[0]), path[1:]
		default:
			root, path = tlog.NodeHash(path[0], root), path[1:]
		}
	}
	return root, len(path) == 0
}
