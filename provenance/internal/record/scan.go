package record

import (
	"bytes"
	"fmt"
	"io"
	"path/filepath"

	"github.com/warrant-ca/wcad/provenance/internal/journal"
	"github.com/warrant-ca/wcad/warrant"
)

// Scan shows visit the log in a layer's folder, from the segment that holds an
// entry. It checks each hash and link, and may run beside the layer.
func Scan(layerDir string, from uint64, visit func(*warrant.LogEntry, *Context) error) error {
	var last *warrant.LogEntry
	return scan(layerDir, from, nil, func(e *warrant.LogEntry, c *Context) error {
		if last != nil && (e.SequenceNumber != last.SequenceNumber+1 || e.PreviousHash != last.EntryHash) {
			return fmt.Errorf("%w: it does not follow entry %d", journal.ErrDamaged, last.SequenceNumber)
		}
		last = e
		return visit(e, c)
	})
}

// ScanRuns is a quicker Scan for the entries that have a Run. It checks no links.
func ScanRuns(layerDir string, visit func(*warrant.LogEntry, *Context) error) error {
	return scan(layerDir, 0, []byte(`"event":"run_`), func(e *warrant.LogEntry, c *Context) error {
		if c.Run == nil {
			return nil
		}
		return visit(e, c)
	})
}

// scan passes over the lines that lack a mark.
func scan(layerDir string, from uint64, mark []byte, visit func(*warrant.LogEntry, *Context) error) error {
	lines, exported := io.Pipe()
	defer lines.Close()
	go func() { exported.CloseWithError(journal.Export(filepath.Join(layerDir, "log"), from, exported)) }()

	var reader warrant.LogReader
	return journal.Scan(lines, func(line []byte) error {
		if !bytes.Contains(line, mark) {
			return nil
		}
		e, err := reader.Read(line)
		if err != nil {
			return fmt.Errorf("%w: %w; wcad log verify says where", journal.ErrDamaged, err)
		}
		c, err := Parse(e.Context)
		if err == nil {
			err = visit(e, &c)
		}
		if err != nil {
			return fmt.Errorf("entry %d of the log: %w", e.SequenceNumber, err)
		}
		return nil
	})
}
