package ceremony

import (
	"errors"
	"io/fs"
	"time"

	"github.com/warrant-ca/wcad/internal/durable"
)

// A journal is how far an open ceremony has come. Each part is on disk before
// anything that depends on it happens. It holds no secret in the clear: after a
// crash the PINs come from the approvals and confirmations again.
type journal struct {
	Format   format      `json:"format"`
	Received []envelope  `json:"received,omitempty"`
	Shares   []shareFile `json:"dealt,omitempty"`
	// Begun is the ceremony's time. It is set before a blank token is
	// initialised, or else together with Signed. From then on the plan's expiry
	// no longer stops the ceremony.
	Begun time.Time `json:"begun,omitzero"`
	// Signed and Backup are the outcome, not yet public. They are set before a
	// token in use changes in any way.
	Signed *record `json:"signed,omitempty"`
	Backup *backup `json:"backup,omitempty"`
}

func (f folder) journal() (journal, error) {
	var j journal
	err := load(f.file(journalFile), journalFormat, &j)
	if errors.Is(err, fs.ErrNotExist) {
		return journal{Format: journalFormat}, nil
	}
	return j, err
}

func (s *sitting) save(step string) error {
	if err := durable.Replace(s.folder.file(journalFile), encode(s.journal), 0o600); err != nil {
		return err
	}
	s.archive.step(step)
	return nil
}
