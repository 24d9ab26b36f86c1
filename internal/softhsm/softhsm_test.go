package softhsm_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/softhsm"
	"github.com/warrant-ca/wcad/internal/softhsm/tokendir"
)

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func use(t *testing.T, folder string) *softhsm.Dir {
	t.Helper()
	dir, err := softhsm.Open(folder)
	ok(t, err)
	restore, err := dir.Use()
	ok(t, err)
	t.Cleanup(restore)
	return dir
}

func logIn(dir *softhsm.Dir, user uint, pin string) error {
	return keystore.WithModule(dir.Module, func(lib *pkcs11.Ctx) error {
		token, err := keystore.FindToken(lib, "online", "")
		if err != nil {
			return err
		}
		session, err := lib.OpenSession(token.Slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
		if err != nil {
			return err
		}
		return lib.Login(session, user, pin)
	})
}

func TestTokenHasItsPINsAndIsNeverInitialisedTwice(t *testing.T) {
	dir := use(t, t.TempDir())
	ok(t, dir.InitToken("online", "user-pin", "so-pin"))
	if err := dir.InitToken("online", "other-pin", "so-pin"); !errors.Is(err, keystore.ErrExists) {
		t.Errorf("got %v, want ErrExists", err)
	}
	ok(t, logIn(dir, pkcs11.CKU_USER, "user-pin"))
	ok(t, logIn(dir, pkcs11.CKU_SO, "so-pin"))

	out, err := exec.Command("softhsm2-util", "--show-slots").CombinedOutput()
	if err != nil || strings.Count(string(out), "online") != 1 {
		t.Errorf("softhsm2-util does not list the token once: %v\n%s", err, out)
	}
}

func TestHalfMadeTokenIsFinished(t *testing.T) {
	dir := use(t, t.TempDir())
	ok(t, keystore.WithModule(dir.Module, func(lib *pkcs11.Ctx) error { return lib.InitToken(0, "so-pin", "online") }))
	ok(t, dir.InitToken("online", "user-pin", "so-pin"))
	ok(t, logIn(dir, pkcs11.CKU_USER, "user-pin"))
}

func TestMovedFolderKeepsItsTokens(t *testing.T) {
	before, after := filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "with space")
	ok(t, use(t, before).InitToken("online", "user-pin", "so-pin"))
	ok(t, os.Rename(before, after))
	ok(t, logIn(use(t, after), pkcs11.CKU_USER, "user-pin"))
}

func TestUseSwitchesDirectoryUntilRestored(t *testing.T) {
	first := use(t, t.TempDir())
	ok(t, first.InitToken("online", "user-pin", "so-pin"))
	second, err := softhsm.Open(t.TempDir())
	ok(t, err)
	if second.InitToken("stray", "user-pin", "so-pin") == nil {
		t.Error("a directory not in use made a token, which went to another")
	}

	restore, err := second.Use()
	ok(t, err)
	if err := logIn(second, pkcs11.CKU_USER, "user-pin"); !errors.Is(err, keystore.ErrNoToken) {
		t.Errorf("got %v, want ErrNoToken", err)
	}
	restore()
	ok(t, logIn(first, pkcs11.CKU_USER, "user-pin"))
}

func TestBadInputMakesNothing(t *testing.T) {
	parent := t.TempDir()
	for _, name := range []string{"a#b", "a=b"} {
		if _, err := softhsm.Open(filepath.Join(parent, name)); err == nil {
			t.Errorf("folder %q was accepted", name)
		}
	}
	dir := use(t, t.TempDir())
	for label, pin := range map[string]string{"": "user-pin", strings.Repeat("x", 33): "user-pin", "short": "123"} {
		if dir.InitToken(label, pin, "so-pin") == nil {
			t.Errorf("label %q with PIN %q was accepted", label, pin)
		}
	}
	for _, folder := range []string{parent, dir.Tokens} {
		if entries, err := os.ReadDir(folder); err != nil || len(entries) > 0 {
			t.Errorf("%s holds %v, %v", folder, entries, err)
		}
	}
}

func TestModuleVariableIsNotSilentlyIgnored(t *testing.T) {
	path := filepath.Join(t.TempDir(), "libsofthsm2.so")
	t.Setenv("WCAD_SOFTHSM_MODULE", path)
	if _, err := softhsm.FindModule(); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v for a missing file", err)
	}
	ok(t, os.WriteFile(path, nil, 0o600))
	if got, err := softhsm.FindModule(); got != path {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestSyncFollowsTheActiveConfiguration(t *testing.T) {
	conf, tokens := filepath.Join(t.TempDir(), "conf"), filepath.Join(t.TempDir(), "tokens")
	ok(t, os.WriteFile(conf, []byte("# directories.tokendir = /old\r\n directories.tokendir="+tokens+" # here\r\n"), 0o600))
	t.Setenv(tokendir.ConfVariable, conf)
	if err := tokendir.SyncActive(); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v for a missing directory", err)
	}
	ok(t, os.Mkdir(tokens, 0o700))
	ok(t, tokendir.SyncActive())
}
