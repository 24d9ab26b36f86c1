// Package softhsmtest gives tests throw-away tokens on the real SoftHSM2.
//
// A process sees one token directory at a time, so a test that calls New may
// not be parallel, nor have a parallel parent; the testing package enforces
// that. Its subtests may run in parallel, if every token is made before any
// keystore is opened. Other packages' tests are other processes, and never clash.
package softhsmtest

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/softhsm"
	"github.com/warrant-ca/wcad/internal/softhsm/tokendir"
)

// An HSM is a private token directory, with the fields Module, Conf and Tokens.
// Child processes inherit it, or can be given Env.
type HSM struct {
	*softhsm.Dir
	t testing.TB
}

// New makes an empty token directory and points the process at it until the
// test ends. It fails the test if SoftHSM2 is not installed.
func New(t testing.TB) *HSM {
	t.Helper()
	// t.TempDir holds the test's name, which may have characters that SoftHSM2 cannot take.
	folder, err := os.MkdirTemp("", "softhsm")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(folder); err != nil {
			t.Error(err)
		}
	})
	dir, err := softhsm.Open(folder)
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv(tokendir.ConfVariable, dir.Conf)
	return &HSM{dir, t}
}

// A Token is an initialised token with no keys.
type Token struct {
	Label   string
	PIN     string
	SOPIN   string
	PINFile string
	URI     keystore.URI // with module-path and pin-source
	Dir     string       // the token's own files

	t testing.TB
}

// Token makes a token with random PINs. No keystore may be open on SoftHSM2.
func (h *HSM) Token(label string) *Token {
	h.t.Helper()
	token := &Token{Label: label, PIN: rand.Text(), SOPIN: rand.Text(), PINFile: filepath.Join(h.t.TempDir(), "pin"), t: h.t}
	token.URI = keystore.TokenURI(h.Module, label, token.PINFile)
	before := h.tokenDirs()
	if err := h.InitToken(label, token.PIN, token.SOPIN); err != nil {
		h.t.Fatal(err)
	}
	for dir := range h.tokenDirs() {
		if !before[dir] {
			token.Dir = dir
		}
	}
	if err := os.WriteFile(token.PINFile, []byte(token.PIN+"\n"), 0o600); err != nil {
		h.t.Fatal(err)
	}
	return token
}

func (h *HSM) tokenDirs() map[string]bool {
	h.t.Helper()
	entries, err := os.ReadDir(h.Tokens)
	if err != nil {
		h.t.Fatal(err)
	}
	dirs := map[string]bool{}
	for _, entry := range entries {
		dirs[filepath.Join(h.Tokens, entry.Name())] = true
	}
	return dirs
}

// Store opens the token until the test ends.
func (k *Token) Store() keystore.Store {
	k.t.Helper()
	store, err := keystore.OpenStore(k.t.Context(), k.URI, keystore.Options{})
	if err != nil {
		k.t.Fatal(err)
	}
	k.t.Cleanup(func() {
		if err := store.Close(); err != nil {
			k.t.Error(err)
		}
	})
	return store
}

// Remove takes the token away from every process, until putBack is called.
func (k *Token) Remove() (putBack func()) {
	k.t.Helper()
	aside := filepath.Join(filepath.Dir(filepath.Dir(k.Dir)), filepath.Base(k.Dir))
	if err := os.Rename(k.Dir, aside); err != nil {
		k.t.Fatal(err)
	}
	return func() {
		k.t.Helper()
		if err := os.Rename(aside, k.Dir); err != nil {
			k.t.Fatal(err)
		}
	}
}
