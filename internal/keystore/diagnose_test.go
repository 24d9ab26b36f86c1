package keystore_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/keystore/vaulttest"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

// wantSteps compares a diagnosis with step names, a failed one marked with "!".
func wantSteps(t *testing.T, u keystore.URI, opts keystore.Options, want string) {
	t.Helper()
	steps := keystore.Diagnose(t.Context(), u, opts)
	var names []string
	for _, step := range steps {
		if step.Err != nil {
			step.Name += "!"
		}
		if (step.Err != nil) != (step.Mend != "") || (step.Err == nil) != (step.Detail != "") {
			t.Errorf("%+v should have a detail, or else an error and its mend", step)
		}
		names = append(names, step.Name)
	}
	if got := strings.Join(names, ", "); got != want {
		t.Errorf("%s: got steps %q, want %q\n%+v", u, got, want, steps)
	}
}

func TestDiagnosisOfAToken(t *testing.T) {
	hsm := softhsmtest.New(t)
	token, spy, opts := hsm.Token("ca"), newSpy(t, hsm), keystore.Options{}
	const upToPIN = "module, token, mechanisms, PIN tries, PIN"
	wantSteps(t, keystore.TokenURI(tempFile(t, "text"), "ca", token.PINFile), opts, "module!")
	wantSteps(t, keystore.TokenURI(hsm.Module, "other", token.PINFile), opts, "module, token!")
	wantSteps(t, keystore.TokenURI(spy.module, "ca", tempFile(t, "not-the-pin")).WithKey("key"), opts, upToPIN+"!")
	spy.wantLogins(t, 1)
	wantSteps(t, token.URI, opts, upToPIN)
	wantSteps(t, token.URI.WithKey("key"), opts, upToPIN+", key!")

	store := token.Store()
	signer := must(store.Generate(t.Context(), "key"))
	wantSteps(t, token.URI.WithKey("key"), opts, upToPIN+", key")
	ok(t, signAndVerify(signer))
	ok(t, store.Close())

	conf := append(must(os.ReadFile(hsm.Conf)), "slots.mechanisms = CKM_ECDSA,CKM_SHA256\n"...)
	ok(t, os.WriteFile(hsm.Conf, conf, 0o600))
	wantSteps(t, token.URI, opts, "module, token, mechanisms!")
}

func TestDiagnosisOfVault(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		opts := asUser(v)
		v.Write("transit/keys/key", `{"type":"ed25519"}`)
		v.Write("kv/wcad/hsm", `{"pin":"1234"}`)
		const upToMount = "server, seal, login, mount"
		for text, want := range map[string]string{
			"vault:transit":          upToMount,
			"vault:nowhere":          upToMount + "!",
			"vault:kv":               upToMount + "!",
			"vault:transit/key":      upToMount + ", key",
			"vault:transit/none":     upToMount + ", key!",
			"vault:kv/wcad/hsm#pin":  upToMount + ", secret",
			"vault:kv/wcad/hsm#none": upToMount + ", secret!",
		} {
			wantSteps(t, uri(text), opts, want)
		}
		wantSteps(t, uri("vault:transit"), on(v, "VAULT_ADDR="+strings.Replace(v.Address, "http:", "https:", 1)), "server!")
		wantSteps(t, uri("vault:transit"), on(v, "VAULT_TOKEN=wrong"), "server, seal, login!")
		v.Seal()
		wantSteps(t, uri("vault:transit"), opts, "server, seal!")
	})
}

func TestDiagnosisOfAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key.pem")
	u, opts := uri(path), keystore.Options{}
	wantSteps(t, u, opts, "key!")
	must(keystore.GenerateKey(t.Context(), u, keystore.Ed25519, opts))
	wantSteps(t, u, opts, "key, permissions")
	ok(t, os.Chmod(path, 0o644))
	wantSteps(t, u, opts, "key, permissions!")
}
