package ceremony

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/warrant-ca/wcad/internal/durable"
)

// The files of a ceremony's folder. The folder pendingDir exists for as long as
// the ceremony is open.
const (
	planFile       = "plan.json"
	transcriptFile = "transcript.json"
	minutesFile    = "minutes.txt"
	backupFile     = "backup.json"
	sharesDir      = "shares"
	pendingDir     = "pending"
	oneTimeKeyFile = pendingDir + "/one-time-key.age"
	journalFile    = pendingDir + "/journal.json"
)

// An Archive is the ceremony host's folder, with a folder in it for each
// ceremony of a root and its successors. One ceremony is open at a time.
// Processes that change an archive take turns.
type Archive struct {
	Dir string
	Now func() time.Time // the default is time.Now

	verified  *verifier         // set for the length of a run or a trial's ceremony
	afterStep func(name string) // lets tests kill a ceremony after each lasting change
}

func (a Archive) now() time.Time {
	if a.Now == nil {
		a.Now = time.Now
	}
	return a.Now().UTC().Truncate(time.Second)
}

func (a Archive) step(name string) {
	if a.afterStep != nil {
		a.afterStep(name)
	}
}

func (a Archive) lock() (unlock func(), err error) {
	if _, err := os.Stat(a.Dir); err != nil {
		return nil, fmt.Errorf("there is no archive of ceremonies: %w", err)
	}
	return lockedfile.MutexAt(filepath.Join(a.Dir, ".lock")).Lock()
}

// A folder holds one ceremony.
type folder struct {
	path     string
	sequence int
}

var folderPattern = regexp.MustCompile(`^(\d{3,9})-(root|domain|revoke|crl|reshare|restore|rollover)$`)

// folders lists the ceremonies in order.
func (a Archive) folders() ([]folder, error) {
	entries, err := os.ReadDir(a.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var folders []folder
	for _, entry := range entries {
		if match := folderPattern.FindStringSubmatch(entry.Name()); match != nil {
			sequence, _ := strconv.Atoi(match[1])
			folders = append(folders, folder{filepath.Join(a.Dir, entry.Name()), sequence})
		}
	}
	slices.SortFunc(folders, func(a, b folder) int { return a.sequence - b.sequence })
	return folders, nil
}

func (f folder) file(name string) string { return filepath.Join(f.path, filepath.FromSlash(name)) }

func (f folder) has(name string) bool {
	_, err := os.Stat(f.file(name))
	return !errors.Is(err, fs.ErrNotExist)
}

func (f folder) isOpen() bool { return f.has(pendingDir) || !f.has(transcriptFile) }

// put writes a file that an interrupted run may have written already. It
// replaces nothing.
func (f folder) put(name string, content []byte, perm fs.FileMode) error {
	err := durable.Create(f.file(name), content, perm)
	if errors.Is(err, fs.ErrExist) {
		if there, _ := os.ReadFile(f.file(name)); bytes.Equal(there, content) {
			return nil
		}
		return fmt.Errorf("%s is in the way, and is not overwritten; move it and run again", f.file(name))
	}
	return err
}

// forget removes the one-time key, after which no approval of the plan can be opened.
func (f folder) forget() error {
	if err := os.Remove(f.file(oneTimeKeyFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.RemoveAll(f.file(pendingDir)); err != nil {
		return err
	}
	return durable.Sync(f.path)
}

// open returns the open ceremony, or an error that matches errNoneOpen.
func (a Archive) open() (folder, error) {
	folders, err := a.folders()
	if err != nil {
		return folder{}, err
	}
	if len(folders) == 0 {
		return folder{}, refuse("%w in %s; plan one first", errNoneOpen, a.Dir)
	}
	last := folders[len(folders)-1]
	if last.has(minutesFile) && !last.has(transcriptFile) && !last.has(pendingDir) {
		return folder{}, fmt.Errorf("%s is missing; put back a copy of it", last.file(transcriptFile))
	}
	if !last.isOpen() {
		return folder{}, refuse("%w: %s is complete, and its approvals are spent; plan the next", errNoneOpen, last.path)
	}
	return last, nil
}

var errNoneOpen = errors.New("no ceremony is open")

// Latest returns the transcript of the last complete ceremony, or nil if there
// is none.
func (a Archive) Latest() (*Transcript, error) {
	folders, err := a.folders()
	if err != nil {
		return nil, err
	}
	for _, f := range slices.Backward(folders) {
		if !f.isOpen() {
			return a.verified.read(f.file(transcriptFile))
		}
	}
	return nil, nil
}

// Plan opens the next ceremony, and writes its plan to plan.json in the folder
// of the plan's name. A root ceremony begins the archive.
func (a Archive) Plan(r Request) (*Plan, error) {
	// A first try, so that a bad request leaves no folder behind.
	if _, err := os.Stat(a.Dir); errors.Is(err, fs.ErrNotExist) {
		if _, _, err := a.draft(r); err != nil {
			return nil, err
		}
		if err := os.MkdirAll(a.Dir, 0o700); err != nil {
			return nil, err
		}
	}
	unlock, err := a.lock()
	if err != nil {
		return nil, err
	}
	defer unlock()

	p, oneTimeKey, err := a.draft(r)
	if err != nil {
		return nil, err
	}
	temp, err := os.MkdirTemp(a.Dir, ".plan-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(temp) //nolint:errcheck // already gone after the rename
	f := folder{path: temp}
	if err := errors.Join(os.Mkdir(f.file(pendingDir), 0o700), f.put(oneTimeKeyFile, oneTimeKey, 0o600), f.put(planFile, encode(p), 0o644)); err != nil {
		return nil, err
	}
	a.step("plan drafted")
	if err := os.Rename(temp, filepath.Join(a.Dir, p.name())); err != nil {
		return nil, err
	}
	if err := errors.Join(durable.Sync(a.Dir), durable.Sync(filepath.Join(a.Dir, ".."))); err != nil {
		return nil, err
	}
	a.step("plan written")
	p.known = p.id()
	return &Plan{p}, nil
}

func (a Archive) draft(r Request) (p *plan, oneTimeKey []byte, err error) {
	if f, err := a.open(); err == nil {
		return nil, nil, refuse("the ceremony %s is open; run it to its end, or cancel it", f.path)
	} else if !errors.Is(err, errNoneOpen) {
		return nil, nil, err
	}
	last, err := a.Latest()
	if err != nil {
		return nil, nil, err
	}
	if p, err = r.draft(last, a.now()); err != nil {
		return nil, nil, refused(err)
	}
	if p.OneTimeKey, oneTimeKey, err = newOneTimeKey(p.Operator); err != nil {
		return nil, nil, err
	}
	return p, oneTimeKey, refused(p.check())
}

// Cancel gives up the open ceremony: its approvals and any shares it dealt are
// void. It returns where the ceremony's folder now is.
//
// Once the root has signed, the token may have changed, and the ceremony must
// be finished. Only tokenLost, for a token that will never work again, overrides that.
func (a Archive) Cancel(tokenLost bool) (string, error) {
	unlock, err := a.lock()
	if err != nil {
		return "", err
	}
	defer unlock()
	f, err := a.open()
	if err != nil {
		return "", err
	}
	if f.has(transcriptFile) {
		return "", refuse("%s has taken effect; run it again to finish", f.path)
	}
	if j, err := f.journal(); !tokenLost && err != nil {
		return "", err
	} else if !tokenLost && j.Signed != nil {
		return "", refuse("the root has signed in %s, and its token may have changed; run it again to finish, unless the token is lost", f.path)
	}
	if err := f.forget(); err != nil {
		return "", err
	}
	for n := 1; ; n++ {
		aside := folder{path: filepath.Join(a.Dir, fmt.Sprintf("cancelled-%s-%d", filepath.Base(f.path), n))}
		if _, err := os.Lstat(aside.path); err != nil {
			return aside.path, errors.Join(os.Rename(f.path, aside.path), durable.Sync(a.Dir))
		}
	}
}
