package record

import (
	"fmt"
	"io"
	"path/filepath"

	"github.com/warrant-ca/wcad/provenance/internal/journal"
	"github.com/warrant-ca/wcad/warrant"
)

// Scan shows visit the log in a layer's folder, from the segment that holds an
// entry. It checks each hash and link, and may run beside the layer.
func Scan(layerDir string, from uint64, visit func(*warrant.LogEntry, *Context) error) error {
	lines, exported := io.Pipe()
	defer lines.Close()
	go func() { exported.CloseWithError(journal.Export(filepath.Join(layerDir, "log"), from, exported)) }()

	var reader warrant.LogReader
	var last *warrant.LogEntry
	return journal.Scan(lines, func(line []byte) error {
		e, err := reader.Read(line)
		if err != nil {
			return fmt.Errorf("%w: %w; wcad log verify says where", journal.ErrDamaged, err)
		}
		if last != nil && (e.SequenceNumber != last.SequenceNumber+1 || e.PreviousHash != last.EntryHash) {
			return fmt.Errorf("%w: entry %d does not follow entry %d", journal.ErrDamaged, e.SequenceNumber, last.SequenceNumber)
		}
		last = e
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
