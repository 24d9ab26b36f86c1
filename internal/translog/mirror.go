package translog

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/transparency-dev/merkle/compact"
	"github.com/transparency-dev/merkle/rfc6962"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/durable"
)

// A mirror is a folder. Its file "entries" is mirrorHeader, then for each leaf
// a 2-byte length, that length's complement, the data and the data's CRC-32.
// Its file "checkpoint" is the latest signed checkpoint seen.
const (
	entriesFile    = "entries"
	checkpointFile = "checkpoint"
	mirrorHeader   = "wcad log mirror 1\n"
)

// ErrMirrorBusy reports that another process has the mirror open.
var ErrMirrorBusy = errors.New("is in use by another wcad")

// A Mirror is a durable copy of a log's leaves, outside its database. It shows
// when that database has been rolled back, and holds what was lost. It is safe
// for concurrent use.
type Mirror struct {
	dir string

	mu         sync.Mutex
	file       *os.File
	end        int64 // of the last whole record
	frontier   *compact.Range
	tree       tlog.Tree
	checkpoint Checkpoint
}

// OpenMirror opens or creates a mirror, and drops a record torn by a crash.
func OpenMirror(dir string) (*Mirror, error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, entriesFile)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := durable.Create(path, []byte(mirrorHeader), 0o640); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	m := &Mirror{dir: dir, file: file, frontier: ranges.NewEmptyRange(0)}
	if err := m.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("the log mirror %s %w", dir, err), file.Close())
	}
	return m, nil
}

var ranges = &compact.RangeFactory{Hash: rfc6962.DefaultHasher.HashChildren}

func (m *Mirror) load() (err error) {
	if syscall.Flock(int(m.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		return ErrMirrorBusy
	}
	m.end, err = scan(m.file, func(leaf []byte) error { return grow(m.frontier, leaf) })
	if err == nil {
		err = errors.Join(m.file.Truncate(m.end), m.file.Sync())
	}
	if err == nil {
		m.tree, err = treeOf(m.frontier)
	}
	if err == nil {
		m.checkpoint, err = ReadMirrorCheckpoint(m.dir)
	}
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	return nil
}

// ReadMirror calls visit with each leaf, which is good only during the call.
// The mirror may be in use.
func ReadMirror(dir string, visit func(leaf []byte) error) error {
	file, err := os.Open(filepath.Join(dir, entriesFile))
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = scan(file, visit)
	return err
}

// ReadMirrorHistory is [Mirror.History] for a mirror that may be in use.
func ReadMirrorHistory(dir string) ([]tlog.Tree, error) {
	checkpoint, err := ReadMirrorCheckpoint(dir)
	if err != nil {
		return nil, err
	}
	tree, err := readTree(dir, math.MaxInt64)
	return []tlog.Tree{tree, checkpoint.Tree}, err
}

// readTree returns the tree of a mirror's leaves, up to a size.
func readTree(dir string, size int64) (tlog.Tree, error) {
	frontier := ranges.NewEmptyRange(0)
	err := ReadMirror(dir, func(leaf []byte) error {
		if int64(frontier.End()) == size {
			return nil
		}
		return grow(frontier, leaf)
	})
	if err != nil {
		return tlog.Tree{}, err
	}
	return treeOf(frontier)
}

// ReadMirrorCheckpoint returns a mirror's checkpoint, or the zero one.
func ReadMirrorCheckpoint(dir string) (Checkpoint, error) {
	signed, err := os.ReadFile(filepath.Join(dir, checkpointFile))
	if errors.Is(err, fs.ErrNotExist) {
		return Checkpoint{}, nil
	} else if err != nil {
		return Checkpoint{}, err
	}
	return parseCheckpoint(signed)
}

// scan returns where the last whole record ends. A record within which the file
// ends, or turns to zeros for good, was torn by a crash and never acknowledged.
// Other damage is an error.
func scan(file io.Reader, visit func(leaf []byte) error) (end int64, err error) {
	in := bufio.NewReaderSize(file, 2*maxLeafSize)
	if header, _ := in.Peek(len(mirrorHeader)); string(header) != mirrorHeader {
		return 0, errors.New("it is not a log mirror, or is one from a newer wcad")
	}
	for length := len(mirrorHeader); ; {
		_, _ = in.Discard(length) // cannot fail: these bytes were peeked
		end += int64(length)
		var leaf []byte
		switch leaf, length, err = peekRecord(in); {
		case errors.Is(err, io.EOF):
			return end, nil
		case errors.Is(err, errBadRecord):
			if _, _ = in.Discard(length - 1); onlyZeros(in) {
				return end, nil
			}
			return end, fmt.Errorf("it is damaged at byte %d", end)
		case err == nil:
			err = visit(leaf)
		}
		if err != nil {
			return end, err
		}
	}
}

var errBadRecord = errors.New("bad record")

// peekRecord returns the next leaf and the length of its record or, with
// errBadRecord, of the part found to be bad.
func peekRecord(in *bufio.Reader) (leaf []byte, length int, err error) {
	record, err := in.Peek(4)
	if err != nil {
		return nil, 0, err
	}
	if record[0] != ^record[2] || record[1] != ^record[3] {
		return nil, 4, errBadRecord
	}
	length = 4 + int(binary.BigEndian.Uint16(record)) + 4
	if record, err = in.Peek(length); err != nil {
		return nil, 0, err
	}
	if leaf = record[4 : length-4]; crc32.ChecksumIEEE(leaf) != binary.BigEndian.Uint32(record[length-4:]) {
		return nil, length, errBadRecord
	}
	return leaf, length, nil
}

func onlyZeros(in *bufio.Reader) bool {
	for {
		if c, err := in.ReadByte(); err != nil || c != 0 {
			return errors.Is(err, io.EOF)
		}
	}
}

func appendRecord(out, leaf []byte) []byte {
	out = binary.BigEndian.AppendUint16(out, uint16(len(leaf)))
	out = binary.BigEndian.AppendUint16(out, ^uint16(len(leaf)))
	return binary.BigEndian.AppendUint32(append(out, leaf...), crc32.ChecksumIEEE(leaf))
}

func grow(frontier *compact.Range, leaf []byte) error {
	return frontier.Append(rfc6962.DefaultHasher.HashLeaf(leaf), nil)
}

func treeOf(frontier *compact.Range) (tlog.Tree, error) {
	root, err := frontier.GetRootHash(nil)
	if root == nil {
		root = rfc6962.DefaultHasher.EmptyRoot()
	}
	return tlog.Tree{N: int64(frontier.End()), Hash: tlog.Hash(root)}, err
}

// Tree returns the tree of the leaves on disk.
func (m *Mirror) Tree() tlog.Tree {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.tree
}

// History returns the trees that the log has had: that of the leaves, and that
// of the checkpoint, which may be ahead of them.
func (m *Mirror) History() []tlog.Tree { return []tlog.Tree{m.Tree(), m.Checkpoint().Tree} }

// Append durably adds leaves, if they make the mirror's tree equal to want.
// After an error the mirror is as it was.
func (m *Mirror) Append(leaves [][]byte, want tlog.Tree) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	frontier, err := ranges.NewRange(0, m.frontier.End(), append([][]byte(nil), m.frontier.Hashes()...))
	if err != nil {
		return err
	}
	var records []byte
	for _, leaf := range leaves {
		if err := grow(frontier, leaf); err != nil {
			return err
		}
		records = appendRecord(records, leaf)
	}
	if tree, err := treeOf(frontier); err != nil || tree != want {
		return fmt.Errorf("the log's entries %d to %d do not match its tree", m.tree.N, want.N)
	}
	if _, err = m.file.WriteAt(records, m.end); err == nil {
		err = m.file.Sync()
	}
	if err != nil {
		return fmt.Errorf("writing the log mirror: %w", errors.Join(err, m.file.Truncate(m.end)))
	}
	m.frontier, m.tree, m.end = frontier, want, m.end+int64(len(records))
	return nil
}

// Checkpoint returns the largest checkpoint kept, or the zero one.
func (m *Mirror) Checkpoint() Checkpoint {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.checkpoint
}

// Keep durably stores a checkpoint, unless one as large is there.
func (m *Mirror) Keep(c Checkpoint) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if c.Tree.N <= m.checkpoint.Tree.N {
		return nil
	}
	err := durable.Replace(filepath.Join(m.dir, checkpointFile), c.Note, 0o640)
	if err == nil {
		m.checkpoint = c
	}
	return err
}

// Close releases the mirror.
func (m *Mirror) Close() error { return m.file.Close() }
