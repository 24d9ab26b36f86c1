package keystore_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/warrant-ca/wcad/internal/keystore"
)

// must returns v. An error in setting a test up ends the run, with the stack.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantIs(t *testing.T, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}

func uri(s string) keystore.URI { return must(keystore.ParseURI(s)) }

func tempFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	ok(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// signAndVerify checks a signature of a fresh message with the standard library.
func signAndVerify(signer crypto.Signer) error {
	digest := sha256.Sum256([]byte(rand.Text()))
	if pub, isEd := signer.Public().(ed25519.PublicKey); isEd {
		signature, err := signer.Sign(rand.Reader, digest[:], crypto.Hash(0))
		if err == nil && !ed25519.Verify(pub, digest[:], signature) {
			return errors.New("bad Ed25519 signature")
		}
		return err
	}
	signature, err := signer.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err == nil && !ecdsa.VerifyASN1(signer.Public().(*ecdsa.PublicKey), digest[:], signature) {
		return errors.New("bad ECDSA signature")
	}
	return err
}

func sameKey(a, b crypto.Signer) bool {
	return a.Public().(interface{ Equal(crypto.PublicKey) bool }).Equal(b.Public())
}

// A clock moves only when told to.
type clock struct{ elapsed atomic.Int64 }

func (c *clock) Now() time.Time          { return time.Unix(1_800_000_000, c.elapsed.Load()) }
func (c *clock) Advance(d time.Duration) { c.elapsed.Add(int64(d)) }

func open(t *testing.T, u keystore.URI, opts keystore.Options) keystore.Store {
	t.Helper()
	store, err := keystore.OpenStore(t.Context(), u, opts)
	ok(t, err)
	t.Cleanup(func() { ok(t, store.Close()) })
	return store
}

const signers = 32

// signTogether has each of many goroutines sign a few times, and checks that
// every outcome matches want.
func signTogether(t *testing.T, signer crypto.Signer, want error) {
	t.Helper()
	var group errgroup.Group
	for range signers {
		group.Go(func() error {
			for range 4 {
				if err := signAndVerify(signer); !errors.Is(err, want) {
					return errors.Join(errors.New("unexpected outcome of signing"), err)
				}
			}
			return nil
		})
	}
	ok(t, group.Wait())
}
