package warrant

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/bits"
)

// A BatchProof places an attestation in a tree-signed batch: an RFC 9162 Merkle
// tree of attestation digests, whose one signature covers them all. This is an
// extension of the draft; see [SignerConfig.TreeSigned] and [Config.TreeSigned].
type BatchProof struct {
	Index, Size uint64
	Path        []Digest // from the leaf's sibling upwards
}

const maxPathLength = 64

func leafHash(d Digest) Digest {
	var input [1 + sha256.Size]byte
	copy(input[1:], d[:])
	return sha256.Sum256(input[:])
}

func nodeHash(left, right *Digest) Digest {
	input := [1 + 2*sha256.Size]byte{1}
	copy(input[1:], left[:])
	copy(input[1+sha256.Size:], right[:])
	return sha256.Sum256(input[:])
}

func treeDigest(size uint64, root Digest) Digest {
	return Hash([]byte("wca-batch-v1"), binary.BigEndian.AppendUint64(nil, size), root[:])
}

// buildTree returns what to sign for one or more attestation digests, and the proof of each.
func buildTree(digests []Digest) (Digest, []BatchProof) {
	size, height := len(digests), bits.Len(uint(len(digests)-1))
	proofs, paths := make([]BatchProof, size), make([]Digest, size*height)
	level := make([]Digest, size)
	for i, d := range digests {
		level[i] = leafHash(d)
		proofs[i] = BatchProof{uint64(i), uint64(size), paths[i*height : i*height : (i+1)*height]}
	}
	for h := range height {
		for i := range proofs {
			if sibling := i>>h ^ 1; sibling < len(level) {
				proofs[i].Path = append(proofs[i].Path, level[sibling])
			}
		}
		for i := 0; i < len(level); i += 2 {
			if i+1 < len(level) {
				level[i/2] = nodeHash(&level[i], &level[i+1])
			} else {
				level[i/2] = level[i] // with no sibling, it rises as it is
			}
		}
		level = level[:(len(level)+1)/2]
	}
	return treeDigest(uint64(size), level[0]), proofs
}

// signed returns what the source signed, if the proof is true of the attestation
// with digest d. It reports false if no tree has a path of that shape.
func (p *BatchProof) signed(d Digest) (Digest, bool) {
	if p.Index >= p.Size {
		return Digest{}, false
	}
	node, path := leafHash(d), p.Path
	for index, last := p.Index, p.Size-1; last > 0; index, last = index/2, last/2 {
		switch {
		case index^1 > last:
			continue // no sibling at this level
		case len(path) == 0:
			return Digest{}, false
		case index%2 == 0:
			node = nodeHash(&node, &path[0])
		default:
			node = nodeHash(&path[0], &node)
		}
		path = path[1:]
	}
	return treeDigest(p.Size, node), len(path) == 0
}

func (p *BatchProof) appendJSON(out []byte) []byte {
	out = openObject(out).uint("index", p.Index).uint("size", p.Size).member("path")
	return object(appendArray(out, p.Path, func(d Digest, out []byte) []byte {
		return append(hex.AppendEncode(append(out, '"'), d[:]), '"')
	})).close()
}

func (p *BatchProof) read(r reader) error {
	var indexed, sized bool
	err := r.Object(func(name []byte) (err error) {
		switch string(name) {
		case "index":
			indexed = true
			p.Index, err = r.Uint()
		case "size":
			sized = true
			p.Size, err = r.Uint()
		case "path":
			p.Path = []Digest{}
			err = r.Array(func() error {
				if len(p.Path) == maxPathLength {
					return errors.New("longer than any tree is high")
				}
				p.Path = append(p.Path, Digest{})
				return r.digest(&p.Path[len(p.Path)-1])
			})
		default:
			err = r.Skip()
		}
		return err
	})
	return require(err, need{"index", indexed}, need{"size", sized}, need{"path", p.Path != nil})
}
