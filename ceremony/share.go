package ceremony

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/ceremony/internal/sharing"
	"github.com/warrant-ca/wcad/warrant"
)

// A shareFile is what a custodian keeps: their share, sealed to their SSH key.
type shareFile struct {
	Format    format `json:"format"`
	Custodian string `json:"custodian"`
	Quorum    quorum `json:"quorum"`
	Sealed    []byte `json:"sealed_share"`
}

// deal makes a new secret for the plan's new custodians, and keeps no copy.
func deal(p *plan) ([]shareFile, error) {
	shares, commitments := sharing.Deal(p.NewQuorum.Threshold, len(p.NewQuorum.Custodians))
	q := quorum{p.subject(), p.id(), *p.NewQuorum, commitments}
	var files []shareFile
	for i, m := range q.Custodians {
		sealed, err := sealTo(q.pack(shares[i]), m.Key)
		if err != nil {
			return nil, err
		}
		files = append(files, shareFile{shareFormat, m.Name, q, sealed})
	}
	return files, nil
}

// pack ties a share to its quorum inside the encryption. Otherwise an old share
// could be passed off as newly dealt, and its holder would "confirm" it into
// the hands of whoever wrote the plan.
func (q quorum) pack(share sharing.Share) []byte {
	id := q.id()
	return slices.Concat(id[:], share.Value[:])
}

// unpack reverses pack, and checks the share against the commitments.
func (q quorum) unpack(custodian string, packed []byte) (sharing.Share, error) {
	id, share := q.id(), sharing.Share{Number: q.number(custodian)}
	value, ok := bytes.CutPrefix(packed, id[:])
	if !ok || copy(share.Value[:], value) != len(value) || !q.Commitments.Verify(share) {
		return sharing.Share{}, refuse("the share of %s does not match the commitments of %s", custodian, q.Root.Name())
	}
	return share, nil
}

func (f shareFile) open(key *Key) (sharing.Share, error) {
	owner, err := f.Quorum.owner(key)
	if err != nil {
		return sharing.Share{}, err
	}
	if owner.Name != f.Custodian {
		return sharing.Share{}, refuse("this is the share of %.32s, and the SSH key is that of %s", f.Custodian, owner.Name)
	}
	packed, err := unseal(f.Sealed, key.private)
	if err != nil {
		return sharing.Share{}, refuse("the share of %s is damaged and does not decrypt; use another copy", owner.Name)
	}
	defer clear(packed)
	return f.Quorum.unpack(owner.Name, packed)
}

func readShareFile(path string) (f shareFile, err error) {
	if err := load(path, shareFormat, &f); err != nil {
		return f, err
	}
	if err := f.Quorum.check(); err != nil {
		return f, refuse("%s is damaged: %w", path, err)
	}
	return f, nil
}

// findShare reads the share file at path, which must fit; or, if path is a
// folder, the custodian's share in it that fits.
func findShare(path, custodian string, fits func(quorum) error) (shareFile, error) {
	entries, err := os.ReadDir(path)
	if err != nil {
		f, err := readShareFile(path)
		if err == nil {
			if err = fits(f.Quorum); err != nil {
				err = refuse("%s: %w", path, err)
			}
		}
		return f, err
	}
	faults := []error{refuse("no share of %s for this plan is in the folder %q; name the share's file", custodian, path)}
	for _, entry := range entries {
		if entry.IsDir() || !strings.HasSuffix(entry.Name(), ".share") {
			continue
		}
		f, err := findShare(filepath.Join(path, entry.Name()), custodian, fits)
		if err == nil && f.Custodian == custodian {
			return f, nil
		}
		faults = append(faults, err)
	}
	return shareFile{}, errors.Join(faults...)
}

// A Share is a custodian's share in the clear.
type Share struct {
	// A function keeps the value out of anything that prints a Share.
	value func() sharing.Share
	tag   sharing.Tag
	file  *shareFile // nil if it came from paper
}

// OpenShare decrypts a share file, and checks it against its own commitments.
// [Share.Check] compares it with the published ones.
func OpenShare(path string, key *Key) (*Share, error) {
	f, err := readShareFile(path)
	if err != nil {
		return nil, err
	}
	value, err := f.open(key)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &Share{func() sharing.Share { return value }, f.Quorum.tag(), &f}, nil
}

// ParsePaper reads what [Share.Paper] wrote, as typed back. Spacing, case and
// the lines that begin with # do not matter, and a typo is an error.
func ParsePaper(text string) (*Share, error) {
	value, tag, err := sharing.ParsePaper(text)
	if err != nil {
		return nil, refused(err)
	}
	return &Share{value: func() sharing.Share { return value }, tag: tag}, nil
}

// Paper returns the share, unencrypted, as a sheet to print or copy by hand.
func (s *Share) Paper() string {
	heading := "# A share of a wcad root. SECRET: this sheet alone counts as its holder's approval.\n"
	if f := s.file; f != nil {
		heading += fmt.Sprintf("# Root %s, custodian %s, share %d of %d; any %d open the root.\n# Quorum %s\n",
			f.Quorum.Root.Name(), f.Custodian, s.value().Number, len(f.Quorum.Custodians), f.Quorum.Threshold, f.Quorum.id().fingerprint())
	}
	return heading + "# Try it with: wcad ceremony share check --paper - --transcript transcript.json\n\n" + s.value().Paper(s.tag)
}

// A Holding says whose share of which root a share is.
type Holding struct {
	Root       warrant.AuthorityID `json:"root"`
	Custodian  string              `json:"custodian"`
	Threshold  int                 `json:"threshold"`
	Custodians int                 `json:"custodians"`
	Quorum     string              `json:"quorum"` // a fingerprint, the same for all its shares
}

// Check checks the share against the commitments that t publishes. With a nil
// t it can only use those in the share's own file.
func (s *Share) Check(t *Transcript) (Holding, error) {
	switch {
	case t != nil:
		for _, root := range t.record.After {
			if holding, err := s.holding(root.Quorum); err == nil {
				return holding, nil
			}
		}
		return Holding{}, refuse("share %d does not match the commitments in the transcript of ceremony %d: it is another root's, or from before or after a reshare", s.value().Number, t.Sequence)
	case s.file != nil:
		return s.holding(s.file.Quorum)
	}
	return Holding{}, errors.New("a paper share holds no commitments; check it against a transcript")
}

func (s *Share) holding(q quorum) (Holding, error) {
	value := s.value()
	if s.tag != q.tag() || int(value.Number) > len(q.Custodians) || !q.Commitments.Verify(value) {
		return Holding{}, refuse("share %d is not a current share of %s: it is another root's, or a reshare has replaced it", value.Number, q.Root.Name())
	}
	return Holding{q.Root, q.Custodians[value.Number-1].Name, q.Threshold, len(q.Custodians), q.id().fingerprint()}, nil
}
