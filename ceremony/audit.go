package ceremony

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

// Audit verifies transcripts, and that each follows the one before. They may be
// given in any order, and come back oldest first. If they lie in an archive it
// also checks the files beside them, and adds the earlier transcripts.
//
// Unless root is nil, they must be the work of that root or its successors. The
// chain is whole if the first Sequence is 1.
func Audit(root *warrant.WCACertificate, paths ...string) ([]*Transcript, error) {
	if len(paths) == 0 {
		return nil, errors.New("no transcript was given")
	}
	var chain []*Transcript
	where := map[*Transcript]string{}
	for _, path := range paths {
		t, err := auditFile(path)
		if err != nil {
			return nil, err
		}
		chain, where[t] = append(chain, t), path
	}
	slices.SortStableFunc(chain, func(a, b *Transcript) int { return a.Sequence - b.Sequence })
	chain = slices.CompactFunc(chain, func(a, b *Transcript) bool { return a.Hash == b.Hash })

	for path := where[chain[0]]; ; {
		var err error
		if path, err = predecessor(path, chain[0]); err != nil {
			return nil, err
		} else if path == "" {
			break
		}
		t, err := auditFile(path)
		if err != nil {
			return nil, err
		}
		if err := chain[0].follows(t); err != nil {
			return nil, err
		}
		chain = slices.Insert(chain, 0, t)
	}
	for i := range chain[1:] {
		if err := chain[i+1].follows(chain[i]); err != nil {
			return nil, err
		}
	}
	if root != nil && !vouches(*root, chain) {
		return nil, refuse("%s was not signed by the root %s with the key %s, nor by a root that it vouches for",
			chain[len(chain)-1].Name(), root.ID.Name(), root.PublicKey.ID())
	}
	return chain, nil
}

// ReadTranscript is [Verify] on the named file.
func ReadTranscript(path string) (*Transcript, error) { return new(verifier).read(path) }

func (v *verifier) read(path string) (*Transcript, error) {
	data, err := textfile.Read(path, maxDocumentSize)
	if err != nil {
		return nil, err
	}
	t, err := v.verify(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

func auditFile(path string) (*Transcript, error) {
	t, err := ReadTranscript(path)
	if err != nil || archiveOf(path, t) == "" {
		return t, err
	}
	for _, name := range slices.Sorted(maps.Keys(t.record.Outputs)) {
		output := filepath.Join(filepath.Dir(path), name)
		text, err := textfile.Read(output, maxDocumentSize)
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return nil, err
		case sha256.Sum256(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))) != t.record.Outputs[name]:
			return nil, refuse("%s is not the file that the ceremony wrote", output)
		}
	}
	return t, nil
}

// archiveOf returns the archive that holds the transcript at path, if one does.
func archiveOf(path string, t *Transcript) string {
	folder, err := filepath.Abs(filepath.Dir(path))
	if err != nil || filepath.Base(folder) != t.Name() {
		return ""
	}
	return filepath.Join(filepath.Dir(path), "..")
}

// predecessor returns the path of the transcript before t, if its archive has it.
func predecessor(path string, t *Transcript) (string, error) {
	dir := archiveOf(path, t)
	if dir == "" {
		return "", nil
	}
	folders, err := Archive{Dir: dir}.folders()
	for _, f := range folders {
		if f.sequence == t.Sequence-1 && f.has(transcriptFile) {
			return f.file(transcriptFile), nil
		}
	}
	return "", err
}

func (t *Transcript) follows(before *Transcript) error {
	switch {
	case t.Sequence > before.Sequence+1:
		return refuse("the transcripts between %s and %s are missing", before.Name(), t.Name())
	case !t.record.Plan.follows(before):
		return refuse("%s does not follow %s: they are of different archives, or one was replaced", t.Name(), before.Name())
	}
	return nil
}

// vouches reports whether a trusted root stands behind the end of a chain.
//
// A root vouches for the successor that it certified and has not revoked. It
// vouches for the work of those before it only in a chain that holds a transcript
// of its own, or of a successor.
func vouches(root warrant.WCACertificate, chain []*Transcript) bool {
	last := chain[len(chain)-1].record
	pinned := slices.IndexFunc(last.After, func(r rootState) bool { return r.Root.JSON.Digest() == root.Digest() })
	if pinned < 0 {
		return false
	}
	for i := pinned; i < last.After.index(last.Plan.subject()); i++ {
		if len(last.After[i].issued(hasKey(last.After[i+1].key()))) == 0 {
			return false
		}
	}
	return slices.ContainsFunc(chain, func(t *Transcript) bool { return t.record.After.index(t.record.Plan.subject()) >= pinned })
}
