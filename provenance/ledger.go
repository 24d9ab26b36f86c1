package provenance

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/provenance/internal/journal"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// A ledger is the log together with the state that follows from it.
type ledger struct {
	journal *journal.Journal
	now     func() time.Time

	mu    sync.Mutex
	state state
}

// An entry is a log entry with its context still typed.
type entry struct {
	warrant.LogEntry
	context record.Context
}

func openLedger(config Config, folder *os.Root, assurance *apae.Engine) (*ledger, error) {
	anchored, err := savedHead(folder)
	if err != nil {
		return nil, err
	}
	l := &ledger{now: config.Trust.Now, state: newState(config.replayWindow())}
	l.state.assurance = assurance
	var first, last uint64
	var start record.Head // the entry before the first, until a pruning vouches for it
	l.journal, err = journal.Open(filepath.Join(config.Dir, "log"), config.SegmentSize, func(e *warrant.LogEntry) error {
		c, err := record.Parse(e.Context)
		if err != nil {
			return err
		}
		if last = e.SequenceNumber; first == 0 {
			first, start = last, record.Head{EntryHash: e.PreviousHash.String(), SequenceNumber: last - 1}
		}
		if c.Pruned != nil && c.Pruned.Last == start {
			start = record.Head{}
		}
		if last == anchored.SequenceNumber && record.HeadOf(e) != anchored {
			return errors.New("it is not the entry that was anchored")
		}
		l.state.apply(e, &c)
		return nil
	})
	switch {
	case err != nil:
	case last < anchored.SequenceNumber:
		err = fmt.Errorf("%w: it ends at entry %d, but entry %d was anchored", journal.ErrDamaged, last, anchored.SequenceNumber)
	case start.SequenceNumber != 0:
		err = fmt.Errorf("%w: it starts at entry %d, and retention did not delete those before", journal.ErrDamaged, first)
	case l.journal.Torn() > 0:
		config.Logger.Warn("cut a torn tail off the log; it held nothing that was delivered", "bytes", l.journal.Torn())
		err = l.commit(&entry{context: record.Context{Event: record.Mended, TornBytes: uint64(l.journal.Torn())}}, nil)
	}
	if errors.Is(err, journal.ErrDamaged) {
		err = fmt.Errorf("%w; keep %s as evidence, and restore it or start a new folder", err, config.Dir)
	}
	if err != nil && l.journal != nil {
		err = errors.Join(err, l.journal.Close())
	}
	return l, err
}

const headFile = "head.cose"

// savedHead returns the last head that was anchored, or the zero Head.
func savedHead(folder *os.Root) (head record.Head, _ error) {
	data, err := folder.ReadFile(headFile)
	if errors.Is(err, fs.ErrNotExist) {
		return head, nil
	}
	if err == nil {
		_, head, err = record.ParseHead(data)
	}
	if err != nil {
		return head, fmt.Errorf("%s: %w", filepath.Join(folder.Name(), headFile), err)
	}
	return head, nil
}

// append writes an entry. If decide is not nil it sees the state that all earlier
// entries have made, and may complete the entry or call it off.
func (l *ledger) append(e *entry, decide func(*state) error) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e.context.LoggedAt = l.now().UTC().Truncate(time.Microsecond)
	if decide != nil {
		if err := decide(&l.state); err != nil {
			return err
		}
	}
	if e.Context, err = json.Marshal(&e.context); err == nil {
		err = l.journal.Append(&e.LogEntry)
	}
	if err != nil {
		return refuse(LogUnavailable, err)
	}
	l.state.apply(&e.LogEntry, &e.context)
	return nil
}

// commit is append, and returns once the entry and all before it are on disk.
func (l *ledger) commit(e *entry, decide func(*state) error) error {
	if err := l.append(e, decide); err != nil {
		return err
	}
	if err := l.journal.Sync(e.SequenceNumber); err != nil {
		return refuse(LogUnavailable, err)
	}
	return nil
}

// view shows the state to f, which must not keep or change it.
func (l *ledger) view(f func(*state)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f(&l.state)
}
