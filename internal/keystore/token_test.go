package keystore_test

import (
	"testing"

	"github.com/miekg/pkcs11"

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
