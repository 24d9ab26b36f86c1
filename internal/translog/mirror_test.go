package translog

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// smallMirror returns a closed mirror's file, its content, and where each record ends.
func smallMirror(t *testing.T, leaves [][]byte) (path string, whole []byte, ends []int) {
	dir := t.TempDir()
	path, m := filepath.Join(dir, entriesFile), must(OpenMirror(dir))
	for i := range leaves {
		check(t, m.Append(leaves[i:i+1], referenceTree(leaves[:i+1])))
		ends = append(ends, int(must(os.Stat(path)).Size()))
	}
	check(t, m.Close())
	return path, must(os.ReadFile(path)), ends
}

func TestMirrorTornAtAnyByteKeepsItsWholeRecordsAndGoesOn(t *testing.T) {
	leaves := statements("a", 0, 3)
	path, whole, ends := smallMirror(t, leaves)
	for cut := len(mirrorHeader); cut <= len(whole); cut++ {
		want, _ := slices.BinarySearch(ends, cut+1)
		// After a power cut a file may have its new length, but not all its new bytes.
		for _, zeros := range []int{0, len(whole) - cut} {
			check(t, os.WriteFile(path, slices.Concat(whole[:cut], make([]byte, zeros)), 0o600))
			m, err := OpenMirror(filepath.Dir(path))
			if err != nil || m.Tree() != referenceTree(leaves[:want]) {
				t.Fatalf("cut at %d, with %d zeros: %v, or not the first %d leaves", cut, zeros, err, want)
			}
			check(t, errors.Join(m.Append(leaves[want:], referenceTree(leaves)), m.Close()))
			if !bytes.Equal(must(os.ReadFile(path)), whole) {
				t.Fatalf("cut at %d, with %d zeros: it did not grow back", cut, zeros)
			}
		}
	}
}

func TestMirrorWithAnyByteChangedIsRefusedAndLeftAlone(t *testing.T) {
	path, whole, _ := smallMirror(t, statements("a", 0, 3))
	for i := range whole {
		damaged := bytes.Clone(whole)
		damaged[i] ^= 0x10
		check(t, os.WriteFile(path, damaged, 0o600))
		if _, err := OpenMirror(filepath.Dir(path)); err == nil || !bytes.Equal(must(os.ReadFile(path)), damaged) {
			t.Fatalf("byte %d: %v", i, err)
		}
	}
}

func TestMirrorHasOneWriterOneHistoryAndACheckpointThatOnlyGrows(t *testing.T) {
	dir, key := t.TempDir(), pkitest.NewKey()
	leaves := append(statements("a", 0, 2), bytes.Repeat([]byte{1}, maxLeafSize))
	m := must(OpenMirror(dir))
	defer m.Close()
	if _, err := OpenMirror(dir); !errors.Is(err, ErrMirrorBusy) {
		t.Errorf("a second writer: %v", err)
	}
	wantError(t, "other leaves", m.Append(statements("b", 0, 3), referenceTree(leaves)), "do not match")
	check(t, m.Append(leaves, referenceTree(leaves)))
	larger := newView(key, leaves[:2]).checkpoint
	check(t, errors.Join(m.Keep(larger), m.Keep(newView(key, leaves[:1]).checkpoint)))
	if got := must(ReadMirrorHistory(dir)); !slices.Equal(got, m.History()) || got[0] != referenceTree(leaves) || got[1] != larger.Tree {
		t.Errorf("the history is %v", got)
	}
}
