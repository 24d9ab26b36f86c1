package keystore_test

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/pkcs11"
	"golang.org/x/sync/errgroup"

	"github.com/warrant-ca/wcad/internal/keystore"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

func TestGeneratedKeyIsFoundAgainAndItsLabelIsTaken(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	first := token.Store()
	made := must(first.Generate(t.Context(), "key"))
	ok(t, first.Close())
	wantText(t, signAndVerify(made), "closed")

	store := token.Store()
	found := must(store.Signer(t.Context(), "key", nil))
	ok(t, signAndVerify(found))
	if !sameKey(made, found) {
		t.Error("found another key")
	}
	_, err := store.Generate(t.Context(), "key")
	wantIs(t, err, keystore.ErrExists)
	_, err = store.Signer(t.Context(), "other", nil)
	wantIs(t, err, keystore.ErrNotFound)
}

func TestWithModuleIsRefusedWhileAStoreIsOpen(t *testing.T) {
	hsm := softhsmtest.New(t)
	store := hsm.Token("ca").Store()
	nothing := func(*pkcs11.Ctx) error { return nil }
	wantText(t, keystore.WithModule(hsm.Module, nothing), "in use")
	ok(t, store.Check(t.Context()))
	ok(t, store.Close())
	ok(t, keystore.WithModule(hsm.Module, nothing))
}

func TestACAsKeysCannotBeFiles(t *testing.T) {
	_, err := keystore.OpenStore(t.Context(), uri(tempFile(t, "")), keystore.Options{})
	wantText(t, err, "cannot be kept in files")
}

func TestGeneratedKeyOnlySignsAndCannotBeRead(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	store := token.Store()
	must(store.Generate(t.Context(), "key"))
	want := keystore.Attributes{Private: true, Sensitive: true, AlwaysSensitive: true, NeverExtractable: true, Local: true, Sign: true}
	if got := must(store.Attributes(t.Context(), "key", nil)); got != want || got.CheckCA() != nil {
		t.Errorf("the store reads %+v, want %+v", got, want)
	}
	ok(t, store.Close())

	ok(t, keystore.WithModule(hsm.Module, func(lib *pkcs11.Ctx) error {
		session := must(lib.OpenSession(must(keystore.FindToken(lib, "ca", "")).Slot, pkcs11.CKF_SERIAL_SESSION))
		ok(t, lib.Login(session, pkcs11.CKU_USER, token.PIN))
		key := must(keystore.FindObjects(lib, session, pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY)))[0]
		if got := must(keystore.ReadAttributes(lib, session, key)); got != want {
			t.Errorf("a new session reads %+v, want %+v", got, want)
		}
		_, err := lib.GetAttributeValue(session, key, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_VALUE, nil)})
		wantIs(t, err, pkcs11.Error(pkcs11.CKR_ATTRIBUTE_SENSITIVE))
		return nil
	}))
}

func TestKeyWithTheTokensDefaultsIsUnfit(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	store := token.Store()
	plantKey(t, token, p256, "lax", "1")
	attrs := must(store.Attributes(t.Context(), "lax", nil))
	for _, fault := range []string{"is not sensitive", "can decrypt", "can unwrap keys"} {
		if !slices.Contains(attrs.Unfit(), fault) {
			t.Errorf("faults %q lack %q", attrs.Unfit(), fault)
		}
	}
	wantText(t, attrs.CheckCA(), "unfit for a CA")
}

func TestPublicKeyChoosesAmongKeysOfOneLabel(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	store := token.Store()
	for _, id := range []string{"a", "b", "c"} {
		plantKey(t, token, p256, "twin", id)
	}
	for _, id := range []string{"a", "b", "c"} {
		byID := must(keystore.OpenKey(t.Context(), uri(strings.Replace(token.URI.String(), "?", ";id="+id+"?", 1)), keystore.Options{}))
		signer := must(store.Signer(t.Context(), "twin", byID.Signer().Public()))
		ok(t, signAndVerify(signer))
		if !sameKey(signer, byID.Signer()) {
			t.Errorf("asked for key %s and got another", id)
		}
		ok(t, byID.Close())
	}
	_, err := store.Signer(t.Context(), "twin", nil)
	wantText(t, err, "3 keys match")
	_, err = store.Signer(t.Context(), "twin", must(store.Generate(t.Context(), "other")).Public())
	wantIs(t, err, keystore.ErrNotFound)
}

func TestKeysOfOtherTypesDoNoHarm(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	store := token.Store()
	plantKey(t, token, edwards, "ed", "1")
	must(store.Generate(t.Context(), "key"))
	plantKey(t, token, edwards, "key", "2")
	plantKey(t, token, p384, "key", "3")

	ok(t, signAndVerify(must(store.Signer(t.Context(), "key", nil))))
	_, err := store.Signer(t.Context(), "ed", nil)
	wantText(t, err, "must be a P-256 key")
	_, err = store.Generate(t.Context(), "ed")
	wantIs(t, err, keystore.ErrExists)
}

func TestConcurrentCallersTakeEachLabelOnce(t *testing.T) {
	store := softhsmtest.New(t).Token("ca").Store()
	var made atomic.Int32
	var group errgroup.Group
	for i := range signers {
		group.Go(func() error {
			label := fmt.Sprint("key", i%8)
			if _, err := store.Generate(t.Context(), label); err == nil {
				made.Add(1)
			} else if !errors.Is(err, keystore.ErrExists) {
				return err
			}
			signer, err := store.Signer(t.Context(), label, nil)
			if err != nil {
				return err
			}
			return signAndVerify(signer)
		})
	}
	ok(t, group.Wait())
	if made.Load() != 8 {
		t.Errorf("made %d keys for 8 labels", made.Load())
	}
}

func TestSourceKeyOnAToken(t *testing.T) {
	token := softhsmtest.New(t).Token("source")
	u, opts := token.URI.WithKey("feed"), keystore.Options{Sessions: 3}
	_, err := keystore.GenerateKey(t.Context(), u, keystore.Ed25519, opts)
	wantText(t, err, "must be P-256")
	_, err = keystore.OpenKey(t.Context(), token.URI, opts)
	wantText(t, err, "object=LABEL")
	_, err = keystore.OpenKey(t.Context(), u, opts)
	wantIs(t, err, keystore.ErrNotFound)
	ok(t, must(keystore.GenerateKey(t.Context(), u, "", opts)).Close())

	key := must(keystore.OpenKey(t.Context(), u, opts))
	signTogether(t, key.Signer(), nil)
	if n := key.Signer().(interface{ Concurrency() int }).Concurrency(); n != 3 {
		t.Errorf("concurrency is %d, want 3", n)
	}
	_, err = key.Signer().Sign(nil, make([]byte, 48), crypto.SHA384)
	wantText(t, err, "SHA-256 digests only")
	ok(t, key.Close())
	// The failures above left nothing open.
	ok(t, keystore.WithModule(u.ModulePath(), func(*pkcs11.Ctx) error { return nil }))
}

func TestTokensOfOneLabelNeedASerial(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("twin")
	var serial string
	ok(t, keystore.WithModule(hsm.Module, func(lib *pkcs11.Ctx) error {
		serial = must(keystore.FindToken(lib, "twin", "")).SerialNumber
		tokens := must(keystore.Tokens(lib))
		return lib.InitToken(tokens[len(tokens)-1].Slot, token.SOPIN, "twin")
	}))
	_, err := keystore.OpenStore(t.Context(), token.URI, keystore.Options{})
	wantText(t, err, "choose one with serial=")
	open(t, uri(strings.Replace(token.URI.String(), "?", ";serial="+serial+"?", 1)), keystore.Options{})
}

func TestOpeningSaysWhatIsWrong(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	for want, u := range map[string]keystore.URI{
		"cannot find the PKCS#11 module":    keystore.TokenURI(filepath.Join(t.TempDir(), "none.so"), "ca", token.PINFile),
		"does not load as a PKCS#11 module": keystore.TokenURI(tempFile(t, "text"), "ca", token.PINFile),
		`present: "ca" with serial`:         keystore.TokenURI(hsm.Module, "other", token.PINFile),
		"add &pin-source=":                  keystore.TokenURI(hsm.Module, "ca", ""),
		"is empty":                          keystore.TokenURI(hsm.Module, "ca", tempFile(t, "\n")),
	} {
		_, err := keystore.OpenStore(t.Context(), u, keystore.Options{})
		wantText(t, err, want)
		if errors.Is(err, keystore.ErrNotFound) {
			t.Errorf("%v would pass for a missing key", err)
		}
	}
}

func TestPINFileMayEndInAnyLineEnd(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	for _, text := range []string{token.PIN, token.PIN + "\n", token.PIN + "\r\n", "\ufeff" + token.PIN + "\r\n"} {
		ok(t, open(t, keystore.TokenURI(hsm.Module, "ca", "file:"+tempFile(t, text)), keystore.Options{}).Close())
	}
}

func TestWrongPINIsOfferedOnce(t *testing.T) {
	hsm := softhsmtest.New(t)
	spy := newSpy(t, hsm)
	hsm.Token("ca")
	const pin = "not-the-pin"
	for range 3 {
		_, err := keystore.OpenStore(t.Context(), keystore.TokenURI(spy.module, "ca", tempFile(t, pin)), keystore.Options{})
		wantIs(t, err, keystore.ErrPINRefused)
		if errors.Is(err, keystore.ErrUnavailable) || strings.Contains(err.Error(), pin) {
			t.Errorf("the error invites a retry or holds the PIN: %v", err)
		}
	}
	spy.wantLogins(t, 1)
}

func TestAnotherLoginVouchesForNoPIN(t *testing.T) {
	hsm := softhsmtest.New(t)
	token, other := hsm.Token("ca"), hsm.Token("other")
	other.Store() // keeps the module initialised throughout
	wrong := keystore.TokenURI(hsm.Module, "ca", tempFile(t, "not-the-pin"))

	first, second := token.Store(), token.Store()
	_, err := keystore.OpenStore(t.Context(), wrong, keystore.Options{})
	wantIs(t, err, keystore.ErrPINRefused)
	ok(t, first.Close())
	ok(t, signAndVerify(must(second.Generate(t.Context(), "key"))))
	ok(t, second.Close())
	_, err = keystore.OpenStore(t.Context(), wrong, keystore.Options{})
	wantText(t, err, "CKR_PIN_INCORRECT")
}

func TestEveryPathToAModuleHasOneOwner(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	link := filepath.Join(t.TempDir(), "link.so")
	ok(t, os.Symlink(hsm.Module, link))
	must(token.Store().Generate(t.Context(), "key"))
	must(open(t, keystore.TokenURI(link, "ca", token.PINFile), keystore.Options{}).Signer(t.Context(), "key", nil))
}

func TestWithModuleCallersQueue(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	var group errgroup.Group
	for range 8 {
		group.Go(func() error {
			// An overlap would fail as "already initialised" or "already logged in".
			return keystore.WithModule(hsm.Module, func(lib *pkcs11.Ctx) error {
				session := must(lib.OpenSession(must(keystore.FindToken(lib, "ca", "")).Slot, pkcs11.CKF_SERIAL_SESSION))
				return lib.Login(session, pkcs11.CKU_USER, token.PIN)
			})
		})
	}
	ok(t, group.Wait())
}

func TestWaitForABusyModuleEnds(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	err := keystore.WithModule(hsm.Module, func(*pkcs11.Ctx) error {
		_, err := keystore.OpenStore(t.Context(), token.URI, keystore.Options{Timeout: 1})
		return err
	})
	wantIs(t, err, keystore.ErrUnavailable)
}

const childVariable = "KEYSTORE_TEST_CHILD"

func TestMain(m *testing.M) {
	if mode := os.Getenv(childVariable); mode != "" {
		os.Exit(child(mode, uri(os.Args[1])))
	}
	m.Run()
}

// child uses a token in one of several ways, and returns an exit code of its own.
func child(mode string, u keystore.URI) int {
	store, err := keystore.OpenStore(context.Background(), u, keystore.Options{})
	if err != nil {
		return 42
	}
	if signAndVerify(must(store.Generate(context.Background(), mode))) != nil {
		return 43
	}
	if mode != "left open" && store.Close() != nil {
		return 44
	}
	if mode == "reloaded" && keystore.WithModule(u.ModulePath(), func(*pkcs11.Ctx) error { return nil }) != nil {
		return 45
	}
	return 0
}

func childCommand(mode string, u keystore.URI) *exec.Cmd {
	cmd := exec.Command(must(os.Executable()), u.String())
	cmd.Env = append(os.Environ(), childVariable+"="+mode, "GORACE=atexit_sleep_ms=0")
	return cmd
}

func TestAnotherProcessMakesKeysWhileThisOneSigns(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	store := token.Store()
	signer := must(store.Generate(t.Context(), "key"))
	for _, label := range []string{"a", "b", "c"} {
		done := make(chan error, 1)
		go func() { done <- childCommand(label, token.URI).Run() }()
		for len(done) == 0 {
			signTogether(t, signer, nil)
		}
		ok(t, <-done)
		ok(t, signAndVerify(must(store.Signer(t.Context(), label, nil))))
	}
}

func TestProcessExitsWithItsOwnCode(t *testing.T) {
	hsm := softhsmtest.New(t)
	token := hsm.Token("ca")
	for _, c := range []struct {
		mode, pinFile string
		want          int
	}{
		{"closed", token.PINFile, 0},
		{"left open", token.PINFile, 0},
		{"reloaded", token.PINFile, 0},
		{"wrong PIN", tempFile(t, "not-the-pin"), 42},
	} {
		cmd := childCommand(c.mode, keystore.TokenURI(hsm.Module, "ca", c.pinFile))
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != c.want || len(out) > 0 {
			t.Errorf("%s: %v, want exit code %d and no output\n%s", c.mode, err, c.want, out)
		}
	}
}
