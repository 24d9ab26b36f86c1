package ceremony

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/warrant-ca/wcad/ceremony/internal/sshkey"
	"github.com/warrant-ca/wcad/internal/durable"
)

// A Trial holds real ceremonies in which one process plays the operator and
// every custodian. Their keys lie unprotected side by side, so its root is fit
// for trying things out and for nothing else.
type Trial struct {
	Archive Archive
	People  string // a folder, for each person's throw-away key and shares
	Module  string // the PKCS#11 module
}

// trialOperator cannot be a custodian's name.
const trialOperator = "_operator"

// Hold plans a ceremony and takes it to its end. It supplies the operator and
// each custodian's key, and gives a root 2 of 3 custodians unless r names some.
//
// If an earlier call was interrupted, Hold finishes that ceremony, which must be
// of the same kind, in place of r. [Archive.Latest] tells which are complete.
func (t Trial) Hold(r Request) (*Transcript, error) {
	t.Archive.verified = cmp.Or(t.Archive.verified, new(verifier))
	operator, err := t.key(trialOperator)
	if err != nil {
		return nil, err
	}
	progress, err := t.open(r, operator)
	if err != nil {
		return nil, err
	}
	for progress.Transcript == nil {
		opts := RunOptions{Module: t.Module, Operator: operator}
		for _, name := range progress.Missing[:progress.Needed] {
			path, err := t.answer(name, progress)
			if err != nil {
				return nil, err
			}
			opts.Approvals = append(opts.Approvals, path)
		}
		if progress, err = t.Archive.Run(opts); err != nil {
			return nil, err
		}
	}
	return progress.Transcript, nil
}

// open plans r, unless an interrupted ceremony can go on. Then its progress
// asks nothing of anyone: only a run can tell what is missing.
func (t Trial) open(r Request, operator *Key) (*Progress, error) {
	switch s, err := t.Archive.sit(RunOptions{}); {
	case errors.Is(err, errNoneOpen):
	case err != nil:
		return nil, err
	case s.plan.Kind != r.Kind:
		return nil, refuse("the ceremony %s is open; finish it first", s.folder.path)
	case s.folder.has(transcriptFile), !s.journal.Begun.IsZero(), s.plan.checkTime(t.Archive.now()) == nil:
		return new(Progress), nil
	default:
		if _, err := t.Archive.Cancel(false); err != nil {
			return nil, err
		}
	}
	if r.Kind == Root && len(r.Custodians) == 0 {
		r.Custodians, r.Threshold = []Custodian{{Name: "custodian-1"}, {Name: "custodian-2"}, {Name: "custodian-3"}}, cmp.Or(r.Threshold, 2)
	}
	named := r.Custodians
	r.Operator, r.Custodians = operator.private.Public().String(), nil
	for _, c := range named {
		if !custodianName.MatchString(c.Name) {
			return nil, refuse("%.40q is not a custodian's name", c.Name)
		}
		key, err := t.key(c.Name)
		if err != nil {
			return nil, err
		}
		r.Custodians = append(r.Custodians, Custodian{c.Name, key.private.Public().String()})
	}
	p, err := t.Archive.Plan(r)
	if err != nil {
		return nil, err
	}
	return (&sitting{plan: p.plan, folder: folder{path: filepath.Join(t.Archive.Dir, p.Name())}}).progress(), nil
}

// key returns a person's key, which it makes on first use.
func (t Trial) key(name string) (*Key, error) {
	path := filepath.Join(t.People, name, "id_ed25519")
	if key, err := ReadKey(path, nil); !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	text, err := sshkey.Generate("throw-away")
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if err := errors.Join(durable.Create(path, text, 0o600), durable.Sync(t.People)); err != nil {
		return nil, err
	}
	return ReadKey(path, nil)
}

// answer has a custodian approve or confirm, and returns the file.
func (t Trial) answer(name string, progress *Progress) (string, error) {
	key, err := t.key(name)
	if err != nil {
		return "", err
	}
	home, act := folder{path: filepath.Join(t.People, name)}, progress.Plan.Approve
	if dealt := progress.Shares[name]; dealt != "" {
		share, err := os.ReadFile(dealt)
		if err == nil {
			err = home.put(filepath.Base(dealt), share, 0o600)
		}
		if err != nil {
			return "", fmt.Errorf("handing %s their share: %w", name, err)
		}
		act = progress.Plan.Confirm
	}
	answer, err := act(key, home.path, t.Archive.now())
	if err != nil {
		return "", err
	}
	return home.file(answer.FileName), durable.Replace(home.file(answer.FileName), answer.Data, 0o600)
}
