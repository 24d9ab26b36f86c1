package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestCreateKeepsAnExistingFileAndReplaceDoesNot(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	holds := func(want string) {
		t.Helper()
		if got, err := os.ReadFile(path); err != nil || string(got) != want {
			t.Fatalf("file holds %q, %v; want %q", got, err, want)
		}
		if entries, _ := os.ReadDir(dir); len(entries) != 1 {
			t.Fatalf("a temporary file was left: %v", entries)
		}
	}
	if err := Create(path, []byte("first"), 0o640); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o640 {
		t.Fatalf("stat: %v, %v", info, err)
	}
	if err := Create(path, []byte("second"), 0o640); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("second Create: %v", err)
	}
	holds("first")
	if err := Replace(path, []byte("third"), 0o640); err != nil {
		t.Fatal(err)
	}
	holds("third")
}
