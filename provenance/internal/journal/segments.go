package journal

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/warrant-ca/wcad/warrant"
)

const (
	formatFile = "format"
	format     = "wcad attestation log 1\n"
	suffix     = ".jsonl"
)

// segmentName names a segment by the number of its first entry.
func segmentName(first uint64) string { return fmt.Sprintf("%020d%s", first, suffix) }

func segmentPath(dir string, first uint64) string { return filepath.Join(dir, segmentName(first)) }

// segments returns the number at which each segment starts, oldest first.
func segments(dir string) (firsts []uint64, _ error) {
	stated, err := os.ReadFile(filepath.Join(dir, formatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no log in %s: %w", dir, err)
	} else if err != nil {
		return nil, err
	}
	if string(stated) != format {
		return nil, fmt.Errorf("%s holds %.40q, which this wcad cannot read; use the one that wrote it", dir, stated)
	}
	files, err := os.ReadDir(dir)
	for _, file := range files {
		name, isSegment := strings.CutSuffix(file.Name(), suffix)
		if first, err := strconv.ParseUint(name, 10, 64); isSegment && err == nil && len(name) == 20 {
			firsts = append(firsts, first)
		}
	}
	return firsts, err
}

// Export writes whole entries as JSON Lines, from the segment that holds entry
// from. It may run beside the writer, and shows nothing that a crash could take back.
func Export(dir string, from uint64, w io.Writer) error {
	firsts, err := segments(dir)
	if err != nil {
		return err
	}
	for i, first := range firsts {
		last := i == len(firsts)-1
		if !last && firsts[i+1] <= from {
			continue
		}
		if err := exportSegment(segmentPath(dir, first), last, w); err != nil {
			return err
		}
	}
	return nil
}

func exportSegment(path string, last bool, w io.Writer) error {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("retention deleted %s meanwhile; export again", path)
	} else if err != nil {
		return err
	}
	defer f.Close()
	if !last {
		_, err = io.Copy(w, f)
		return err
	}
	whole, _, err := wholeLines(f)
	if err == nil {
		_ = f.Sync() // a read-only copy may refuse, and has nothing to flush
		_, err = io.CopyN(w, f, whole)
	}
	return err
}

// wholeLines returns how many of a file's bytes end in a line feed, and its size.
func wholeLines(f *os.File) (whole, size int64, _ error) {
	info, err := f.Stat()
	if err != nil {
		return 0, 0, err
	}
	block := make([]byte, 64<<10)
	for whole = info.Size(); whole > 0; {
		start := max(whole-int64(len(block)), 0)
		if _, err := f.ReadAt(block[:whole-start], start); err != nil {
			return 0, 0, err
		}
		if i := bytes.LastIndexByte(block[:whole-start], '\n'); i >= 0 {
			return start + int64(i) + 1, info.Size(), nil
		}
		whole = start
	}
	return 0, info.Size(), nil
}

// Scan calls f with each whole line of r. Lines are the layer's own, so their length is bounded.
func Scan(r io.Reader, f func(line []byte) error) error {
	lines := bufio.NewReaderSize(r, 1<<20)
	for {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = f(line)
		}
		if err != nil {
			return err
		}
	}
}

// replay reads one segment, checks that it goes on from the head, and moves the head.
func (j *Journal) replay(first uint64, newest bool, visit func(*warrant.LogEntry) error) error {
	path := segmentPath(j.dir, first)
	f, err := j.folder.Open(segmentName(first))
	if err != nil {
		return err
	}
	defer f.Close()
	whole, size, err := wholeLines(f)
	switch {
	case err != nil:
		return err
	case first != j.head+1:
		return fmt.Errorf("%w: %s does not follow entry %d", ErrDamaged, path, j.head)
	case whole < size && !newest, size == 0 && !newest:
		return fmt.Errorf("%w: %s is cut short", ErrDamaged, path)
	}
	j.size, j.torn = whole, size-whole
	var entries warrant.LogReader
	return Scan(f, func(line []byte) error {
		e, err := entries.Read(line)
		afterPruning := j.head > 0 && j.hash == warrant.Digest{}
		if err == nil && (e.SequenceNumber != j.head+1 || e.PreviousHash != j.hash && !afterPruning) {
			err = errors.New("it does not follow the entry before")
		}
		if err == nil {
			err = visit(e)
		}
		if err != nil {
			return fmt.Errorf("%w: entry %d in %s: %w", ErrDamaged, j.head+1, path, err)
		}
		j.head, j.hash = e.SequenceNumber, e.EntryHash
		return nil
	})
}

// firstEntry reads the entry that opens a segment.
func (j *Journal) firstEntry(first uint64) (*warrant.LogEntry, error) {
	f, err := j.folder.Open(segmentName(first))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	line, err := bufio.NewReader(f).ReadBytes('\n')
	if err != nil {
		return nil, err
	}
	return new(warrant.LogReader).Read(line)
}
