package card

import (
	"errors"
	"fmt"
	"io"

	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// ErrNoReceipts reports that a log holds no receipt of an agent under a card.
var ErrNoReceipts = errors.New("the log holds no such receipts")

// ExportReceipts writes an agent's receipts from the log in a layer's folder, one a
// line. They are those under the card of that hash or, for "", under its latest.
// The layer may be running.
func ExportReceipts(layerDir, agentID, cardHash string, w io.Writer) error {
	each := func(f func(*record.Verdict) error) error {
		return record.ScanRuns(layerDir, func(_ *warrant.LogEntry, c *record.Context) error {
			if c.AgentID != agentID || c.Run.Verdict == nil || c.Run.Verdict.Standing == nil {
				return nil
			}
			return f(c.Run.Verdict)
		})
	}
	if cardHash == "" {
		if err := each(func(v *record.Verdict) error { cardHash = v.Standing.CardHash; return nil }); err != nil {
			return err
		}
	}
	found := false
	err := each(func(v *record.Verdict) (err error) {
		if v.Standing.CardHash == cardHash {
			_, err = fmt.Fprintln(w, v.Receipt)
			found = true
		}
		return err
	})
	if err == nil && !found {
		return ErrNoReceipts
	}
	return err
}
