package keystore_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/internal/keystore"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

// A spy is SoftHSM2 behind testdata/spy.c, which counts calls.
type spy struct{ module, log string }

func newSpy(t *testing.T, hsm *softhsmtest.HSM) spy {
	t.Helper()
	dir := t.TempDir()
	s := spy{filepath.Join(dir, "spy.so"), filepath.Join(dir, "log")}
	ok(t, os.WriteFile(s.log, nil, 0o600))
	out, err := exec.Command("cc", "-shared", "-fPIC", "-o", s.module, fmt.Sprintf("-DREAL=%q", hsm.Module),
		fmt.Sprintf("-DLOG=%q", s.log), "testdata/spy.c", "-ldl").CombinedOutput()
	if err != nil {
		t.Fatalf("cc: %v\n%s", err, out)
	}
	return s
}

func (s spy) uri(token *softhsmtest.Token) keystore.URI {
	return keystore.TokenURI(s.module, token.Label, token.PINFile)
}

func (s spy) starts() int { return bytes.Count(must(os.ReadFile(s.log)), []byte("I")) }

func (s spy) wantLogins(t *testing.T, want int) {
	t.Helper()
	if got := bytes.Count(must(os.ReadFile(s.log)), []byte("L")); got != want {
		t.Fatalf("the token has been offered a PIN %d times, want %d", got, want)
	}
}

// meddle calls f with a session on an open token, behind its store's back.
// SoftHSM2 cannot close a session in use, so nothing may be signing.
func meddle(t *testing.T, token *softhsmtest.Token, f func(*pkcs11.Ctx, uint, pkcs11.SessionHandle) error) {
	t.Helper()
	lib := pkcs11.New(token.URI.ModulePath())
	defer lib.Destroy()
	slot := must(keystore.FindToken(lib, token.Label, "")).Slot
	session := must(lib.OpenSession(slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION))
	ok(t, f(lib, slot, session))
	_ = lib.CloseSession(session) // f may have closed it
}

func closeSessions(lib *pkcs11.Ctx, slot uint, _ pkcs11.SessionHandle) error {
	return lib.CloseAllSessions(slot)
}

// The DER of curves' object identifiers.
const (
	p256    = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"
	p384    = "\x06\x05\x2b\x81\x04\x00\x22"
	edwards = "\x06\x03\x2b\x65\x70"
)

// plantKey makes a key on an open token as another program might, leaving its
// attributes to the token.
func plantKey(t *testing.T, token *softhsmtest.Token, curve, label, id string) {
	t.Helper()
	mechanism := uint(pkcs11.CKM_EC_KEY_PAIR_GEN)
	if curve == edwards {
		mechanism = 0x1055 // CKM_EC_EDWARDS_KEY_PAIR_GEN
	}
	template := []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true),
		pkcs11.NewAttribute(pkcs11.CKA_LABEL, label),
		pkcs11.NewAttribute(pkcs11.CKA_ID, id),
	}
	meddle(t, token, func(lib *pkcs11.Ctx, _ uint, session pkcs11.SessionHandle) error {
		_, _, err := lib.GenerateKeyPair(session, []*pkcs11.Mechanism{pkcs11.NewMechanism(mechanism, nil)},
			append(template, pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, curve)), template)
		return err
	})
}
