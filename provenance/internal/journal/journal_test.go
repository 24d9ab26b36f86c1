package journal

import (
	"bytes"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func open(dir string, segmentSize int64) (j *Journal, entries int, err error) {
	j, err = Open(dir, segmentSize, func(*warrant.LogEntry) error { entries++; return nil })
	return j, entries, err
}

func commit(j *Journal) (uint64, error) {
	e := &warrant.LogEntry{Query: []byte("query")}
	if err := j.Append(e); err != nil {
		return 0, err
	}
	return e.SequenceNumber, j.Sync(e.SequenceNumber)
}

func filled(t testing.TB, segmentSize int64, n int) (dir string) {
	dir = t.TempDir()
	j, _, err := open(dir, segmentSize)
	Check(t, err)
	for range n {
		Must(commit(j))
	}
	Check(t, j.Close())
	return dir
}

// A disk is a real file that knows what a power cut would leave of it, and can fail.
type disk struct {
	segmentFile
	written, flushed, flushes atomic.Uint64 // in entries
	beforeFlush               func()
	failWrite, failFlush      bool
}

func (d *disk) Write(line []byte) (int, error) {
	if d.failWrite {
		return Must(d.segmentFile.Write(line[:len(line)/2])), errors.New("disk full")
	}
	defer d.written.Add(1)
	return d.segmentFile.Write(line)
}

func (d *disk) Sync() error {
	if d.failFlush {
		return errors.New("I/O error")
	}
	written := d.written.Load()
	if d.flushes.Add(1) == 1 && d.beforeFlush != nil {
		d.beforeFlush()
	}
	d.flushed.Store(written)
	return nil
}

func TestWaitersShareAFlushAndNoneReturnsBeforeItsOwn(t *testing.T) {
	const writers = 32
	j, _, err := open(t.TempDir(), 1<<20)
	Check(t, err)
	defer j.Close()
	var appended, done sync.WaitGroup
	appended.Add(writers)
	d := &disk{segmentFile: j.file, beforeFlush: appended.Wait}
	j.file = d
	for range writers {
		done.Go(func() {
			e := new(warrant.LogEntry)
			err := j.Append(e)
			appended.Done()
			if err = errors.Join(err, j.Sync(e.SequenceNumber)); err != nil || d.flushed.Load() < e.SequenceNumber {
				t.Errorf("entry %d is not on disk: %v", e.SequenceNumber, err)
			}
		})
	}
	if done.Wait(); d.flushes.Load() > 2 {
		t.Errorf("%d flushes", d.flushes.Load())
	}
}

func TestAfterAFailureNothingMoreIsTakenUntilARestart(t *testing.T) {
	for _, d := range []*disk{{failWrite: true}, {failFlush: true}} {
		dir := filled(t, 1<<20, 2)
		j, _, err := open(dir, 1<<20)
		Check(t, err)
		d.segmentFile, j.file = j.file, d
		_, first := commit(j)
		d.failWrite, d.failFlush = false, false
		if _, second := commit(j); first == nil || second == nil {
			t.Errorf("got %v, then %v", first, second)
		}
		Check(t, j.Close())
		j, entries, err := open(dir, 1<<20)
		if Check(t, err); entries < 2 || Must(commit(j)) != uint64(entries+1) {
			t.Errorf("%d entries after the restart", entries)
		}
		Check(t, j.Close())
	}
}

func TestATailTornAnywhereLeavesEveryWholeEntry(t *testing.T) {
	dir := filled(t, 1<<20, 3)
	whole := Must(os.ReadFile(segmentPath(dir, 1)))
	rapid.Check(t, func(rt *rapid.T) {
		kept := whole[:rapid.IntRange(0, len(whole)).Draw(rt, "kept")]
		Check(t, os.WriteFile(segmentPath(dir, 1), append(bytes.Clone(kept), make([]byte, rapid.IntRange(0, 70_000).Draw(rt, "zeros"))...), 0o600))
		want := bytes.Count(kept, []byte("\n"))
		var exported bytes.Buffer
		Check(t, Export(dir, 0, &exported))
		j, entries, err := open(dir, 1<<20)
		Check(t, err)
		defer j.Close()
		if entries != want || exported.Len() != want*len(whole)/3 || Must(commit(j)) != uint64(want+1) {
			rt.Fatalf("%d entries, want %d", entries, want)
		}
	})
}

func TestDamageIsNotTakenForATornTail(t *testing.T) {
	edit := func(first uint64, change func([]byte) []byte) func(string) error {
		return func(dir string) error {
			return os.WriteFile(segmentPath(dir, first), change(Must(os.ReadFile(segmentPath(dir, first)))), 0o600)
		}
	}
	for name, damage := range map[string]func(dir string) error{
		"the last entry changed": edit(5, func(b []byte) []byte { return bytes.ReplaceAll(b, []byte(`:"query"`), []byte(`:"other"`)) }),
		"an old segment cut":     edit(3, func(b []byte) []byte { return b[:len(b)-1] }),
		"an entry gone":          edit(3, func(b []byte) []byte { return b[len(b)/2:] }),
		"a segment gone":         func(dir string) error { return os.Remove(segmentPath(dir, 3)) },
	} {
		dir := filled(t, 300, 6) // two entries a segment
		Check(t, damage(dir))
		if _, _, err := open(dir, 300); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
