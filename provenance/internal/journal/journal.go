// Package journal keeps a hash-chained log on disk, in segments of JSON Lines.
//
// An entry outlives the process once Append returns, and the machine once Sync
// does. After a failed write or flush nothing more is accepted, since what is
// on disk is then unknown; the next Open finds out.
package journal

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/warrant"
)

// ErrDamaged reports a log that no crash could have left as it is.
var ErrDamaged = errors.New("the log is damaged")

// A segmentFile is an *os.File, or one with a fault put in.
type segmentFile interface {
	io.WriteCloser
	Sync() error
}

// A Journal is the one writer of a log. It is safe for concurrent use.
type Journal struct {
	dir         string
	folder      *os.Root // held open, so that segments stay together if the path comes to lead elsewhere
	segmentSize int64
	lock        io.Closer
	torn        int64

	mu       sync.Mutex
	firsts   []uint64 // of the segments
	file     segmentFile
	size     int64
	head     uint64
	hash     warrant.Digest
	line     []byte
	synced   uint64
	flushing bool
	flushed  sync.Cond
	err      error
}

// Open takes the log in dir, or makes one. It checks the chain, shows visit
// every entry in order, and then cuts off a torn tail.
func Open(dir string, segmentSize int64, visit func(*warrant.LogEntry) error) (*Journal, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := Lock(dir)
	if err != nil {
		return nil, err
	}
	folder, err := os.OpenRoot(dir)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	j := &Journal{dir: dir, folder: folder, segmentSize: segmentSize, lock: lock}
	j.flushed.L = &j.mu
	if err := j.load(visit); err != nil {
		return nil, errors.Join(err, folder.Close(), lock.Close())
	}
	return j, nil
}

func (j *Journal) load(visit func(*warrant.LogEntry) error) (err error) {
	if j.firsts, err = segments(j.dir); errors.Is(err, fs.ErrNotExist) {
		if err = durable.Create(filepath.Join(j.dir, formatFile), []byte(format), 0o600); err == nil {
			j.firsts, err = segments(j.dir)
		}
		err = errors.Join(err, durable.Sync(filepath.Dir(j.dir)))
	}
	if err != nil {
		return err
	}
	if len(j.firsts) == 0 {
		return j.startSegment()
	}
	j.head = j.firsts[0] - 1
	for i, first := range j.firsts {
		if err := j.replay(first, i == len(j.firsts)-1, visit); err != nil {
			return err
		}
	}
	if j.head > 0 && j.hash == (warrant.Digest{}) {
		return fmt.Errorf("%w: %s has lost all its entries", ErrDamaged, j.dir)
	}
	f, err := j.folder.OpenFile(segmentName(j.firsts[len(j.firsts)-1]), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Truncate(j.size), f.Sync()); err != nil {
		return errors.Join(err, f.Close())
	}
	j.file, j.synced = f, j.head
	return nil
}

// Torn returns how many bytes Open cut off. No Sync had covered them.
func (j *Journal) Torn() int64 { return j.torn }

// Append numbers, chains and writes an entry.
func (j *Journal) Append(e *warrant.LogEntry) (err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.size >= j.segmentSize && j.flushing {
		j.flushed.Wait()
	}
	if j.err == nil && j.size >= j.segmentSize {
		j.err = j.rotate()
	}
	if j.err != nil {
		return j.err
	}
	e.SequenceNumber, e.PreviousHash = j.head+1, j.hash
	if e.EntryHash, err = e.Digest(); err != nil {
		return err
	}
	line := append(e.AppendJSON(j.line[:0]), '\n')
	if cap(line) <= 1<<20 {
		j.line = line
	}
	if _, j.err = j.file.Write(line); j.err == nil {
		j.head, j.hash, j.size = e.SequenceNumber, e.EntryHash, j.size+int64(len(line))
	}
	return j.err
}

// rotate flushes a segment before it starts the next, so only the newest can be torn.
func (j *Journal) rotate() error {
	if err := errors.Join(j.file.Sync(), j.file.Close()); err != nil {
		return err
	}
	j.synced = j.head
	return j.startSegment()
}

func (j *Journal) startSegment() error {
	f, err := j.folder.OpenFile(segmentName(j.head+1), os.O_WRONLY|os.O_APPEND|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	j.file, j.size, j.firsts = f, 0, append(j.firsts, j.head+1)
	return durable.SyncRoot(j.folder)
}

// Sync returns once the entry with that number is on disk. One caller flushes
// for all who wait: a group commit.
func (j *Journal) Sync(number uint64) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.synced < number {
		switch {
		case j.flushing:
			j.flushed.Wait()
		case j.err != nil:
			return j.err
		default:
			j.flush()
		}
	}
	return nil
}

// flush lets go of mu while it waits for the disk.
func (j *Journal) flush() {
	j.flushing = true
	j.gather()
	file, head := j.file, j.head
	j.mu.Unlock()
	err := file.Sync()
	j.mu.Lock()
	if j.flushing = false; err == nil {
		j.synced = head
	} else if j.err == nil {
		j.err = err
	}
	j.flushed.Broadcast()
}

// gather lets more entries share a flush. A flush takes a processor for its
// whole length, so many small ones would slow every call. Goroutines that are
// ready go first while they bring entries, and a busy log then waits a moment
// for those on the network. A quiet one loses no time.
func (j *Journal) gather() {
	const maxTurns, busy, moment = 8, 8, 500 * time.Microsecond
	unlocked := func(wait func()) { j.mu.Unlock(); wait(); j.mu.Lock() }
	for turn, seen := 0, j.synced; turn < maxTurns && seen != j.head; turn++ {
		seen = j.head
		unlocked(runtime.Gosched)
	}
	if j.head-j.synced >= busy {
		unlocked(func() { time.Sleep(moment) })
	}
}

// Seal makes the next entry start a new segment.
func (j *Journal) Seal() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.size > 0 {
		j.size = j.segmentSize
	}
}

// Head returns the number of the last entry.
func (j *Journal) Head() uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.head
}

// Err returns the failure that ended writing, if any.
func (j *Journal) Err() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.err
}

// Successors returns the first entry of each segment but the oldest, for as long
// as wanted says so. Each tells where the segment before it ends.
func (j *Journal) Successors(wanted func(*warrant.LogEntry) bool) (entries []*warrant.LogEntry, _ error) {
	j.mu.Lock()
	firsts, head := j.firsts[1:], j.head
	j.mu.Unlock()
	for _, first := range firsts {
		if first > head {
			break
		}
		e, err := j.firstEntry(first)
		if err != nil || !wanted(e) {
			return entries, err
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// DropThrough deletes, oldest first, the segments that end at or before an entry.
func (j *Journal) DropThrough(number uint64) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for len(j.firsts) > 1 && j.firsts[1] <= number+1 {
		if err := j.folder.Remove(segmentName(j.firsts[0])); err != nil {
			return err
		}
		j.firsts = j.firsts[1:]
		if err := durable.SyncRoot(j.folder); err != nil {
			return err
		}
	}
	return nil
}

// Close flushes the log and gives it up.
func (j *Journal) Close() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for j.flushing {
		j.flushed.Wait()
	}
	if errors.Is(j.err, fs.ErrClosed) {
		return nil
	}
	j.err = fs.ErrClosed
	return errors.Join(j.file.Sync(), j.file.Close(), j.folder.Close(), j.lock.Close())
}
