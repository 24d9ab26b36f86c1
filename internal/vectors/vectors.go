// Package vectors finds the known-answer files for tests. They live beside the
// checkout, in ../shared/vectors, and are read in place.
package vectors

import (
	"os"
	"path/filepath"
	"testing"
)

// Path returns the path of a vector such as "wca/cases.json". Where the folder
// is absent it skips the test, or fails it in CI.
func Path(t testing.TB, name string) string {
	t.Helper()
	dir := filepath.Join(checkout(t), "..", "shared", "vectors")
	if _, err := os.Stat(dir); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatalf("CI needs the test vectors: %v", err)
		}
		t.Skipf("no test vectors in %s", dir)
	}
	return filepath.Join(dir, filepath.FromSlash(name))
}

// Read returns the content of the vector that Path finds.
func Read(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(Path(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// checkout returns the top of the repository, above the test's directory.
func checkout(t testing.TB) string {
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "internal", "vectors")); err == nil {
			return dir
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			t.Fatal("the test does not run inside the checkout")
		}
		dir = parent
	}
}
