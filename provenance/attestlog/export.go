// Package attestlog exports a provenance layer's attestation log, and verifies an
// export with nothing but a root.
package attestlog

import (
	"io"
	"path/filepath"

	"github.com/warrant-ca/wcad/provenance/internal/journal"
)

// Export writes the log in a layer's folder as JSON Lines. The layer may be running.
func Export(dir string, w io.Writer) error { return ExportFrom(dir, 0, w) }

// ExportFrom skips the segments that end before entry number from. It is for
// reading: an export that lacks the log's start does not verify.
func ExportFrom(dir string, from uint64, w io.Writer) error {
	return journal.Export(filepath.Join(dir, "log"), from, w)
}
