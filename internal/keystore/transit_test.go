package keystore_test

import (
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/keystore/vaulttest"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

// on returns options for v, whose environment is changed by NAME=value settings.
func on(v *vaulttest.Server, settings ...string) keystore.Options {
	return keystore.Options{Now: v.Now, Getenv: func(name string) string {
		for _, setting := range settings {
			if value, found := strings.CutPrefix(setting, name+"="); found {
				return value
			}
		}
		return v.Getenv(name)
	}}
}

// asUser returns options with a token that has only the documented policy.
func asUser(v *vaulttest.Server) keystore.Options { return on(v, "VAULT_TOKEN="+v.Token(time.Hour)) }

func TestTransitStoreMakesAndFindsKeys(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		store := open(t, uri("vault:transit"), asUser(v))
		made := must(store.Generate(t.Context(), "ca"))
		signTogether(t, made, nil)
		if !sameKey(made, must(store.Signer(t.Context(), "ca", nil))) || store.Kind() != keystore.Vault {
			t.Error("found another key, or another kind of store")
		}
		ok(t, must(store.Attributes(t.Context(), "ca", made.Public())).CheckCA())

		_, err := store.Generate(t.Context(), "ca")
		wantIs(t, err, keystore.ErrExists)
		_, err = store.Signer(t.Context(), "other", nil)
		wantIs(t, err, keystore.ErrNotFound)
		_, err = store.Generate(t.Context(), "ca/rotate")
		wantText(t, err, "cannot name a key")
		ok(t, store.Close())
		wantText(t, signAndVerify(made), "closed")
	})
}

func TestRotationInVaultDoesNotMoveASigner(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		opts := asUser(v)
		store := open(t, uri("vault:transit"), opts)
		first := must(store.Generate(t.Context(), "ca"))
		v.Write("transit/keys/ca/rotate", "{}")
		ok(t, signAndVerify(first))

		again := must(store.Signer(t.Context(), "ca", first.Public()))
		ok(t, signAndVerify(again))
		second := must(keystore.OpenKey(t.Context(), uri("vault:transit/ca?version=2"), opts))
		defer second.Close()
		ok(t, signAndVerify(second.Signer()))
		if !sameKey(first, again) || sameKey(first, second.Signer()) {
			t.Error("a signer has the wrong version")
		}
		_, err := keystore.OpenKey(t.Context(), uri("vault:transit/ca"), opts)
		wantText(t, err, "?version=N")
		_, err = keystore.OpenKeyMatching(t.Context(), uri("vault:transit/ca?version=2"), first.Public(), opts)
		wantIs(t, err, keystore.ErrNotFound)

		v.Write("transit/keys/ca/config", `{"min_encryption_version":2}`)
		if err := signAndVerify(first); err == nil || errors.Is(err, keystore.ErrUnavailable) {
			t.Errorf("a retired version gave %v, want a lasting error", err)
		}
		_, err = store.Signer(t.Context(), "ca", first.Public())
		wantText(t, err, "min_encryption_version")
	})
}

func TestRemadeTransitKeyGivesNoSignature(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		store := open(t, uri("vault:transit"), asUser(v))
		old := must(store.Generate(t.Context(), "ca"))
		v.Write("transit/keys/ca/config", `{"deletion_allowed":true}`)
		v.Delete("transit/keys/ca")
		must(store.Generate(t.Context(), "ca"))
		wantText(t, signAndVerify(old), "deleted and made again")
	})
}

func TestTransitKeysUnfitForACA(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		store := open(t, uri("vault:transit"), asUser(v))
		for _, setting := range []string{"exportable", "allow_plaintext_backup"} {
			v.Write("transit/keys/"+setting, fmt.Sprintf(`{"type":"ecdsa-p256",%q:true}`, setting))
			if faults := must(store.Attributes(t.Context(), setting, nil)).Unfit(); !slices.Contains(faults, "is extractable") {
				t.Errorf("with %s the faults are %q", setting, faults)
			}
		}
		for _, keyType := range []string{"ed25519", "aes256-gcm96"} {
			v.Write("transit/keys/"+keyType, fmt.Sprintf(`{"type":%q}`, keyType))
			_, err := store.Signer(t.Context(), keyType, nil)
			wantText(t, err, "is of type "+keyType)
		}
	})
}

func TestSourceKeysInTransit(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		opts := asUser(v)
		for _, algorithm := range []keystore.Algorithm{keystore.Ed25519, keystore.P256} {
			u := uri("vault:transit").WithKey(string(algorithm))
			ok(t, must(keystore.GenerateKey(t.Context(), u, algorithm, opts)).Close())
			key := must(keystore.OpenKey(t.Context(), u, opts))
			ok(t, signAndVerify(key.Signer()))
			if _, isEd := key.Signer().Public().(ed25519.PublicKey); isEd != (algorithm == keystore.Ed25519) {
				t.Errorf("asked for %s and got %T", algorithm, key.Signer().Public())
			}
			_, err := key.Signer().Sign(nil, make([]byte, 64), crypto.SHA512)
			wantText(t, err, "only")
			ok(t, key.Close())
		}
	})
}

func TestWrongVaultPathSaysWhatItIs(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		opts := asUser(v)
		for text, want := range map[string]string{
			"vault:nowhere":           "check that the path exists",
			"vault:secret":            "is a kv engine",
			"vault:transit/key":       "is not a mount",
			"vault:transit?version=1": "a whole transit mount",
		} {
			_, err := keystore.OpenStore(t.Context(), uri(text), opts)
			wantText(t, err, want)
		}
		_, err := keystore.OpenKey(t.Context(), uri("vault:transit"), opts)
		wantText(t, err, "vault:MOUNT/NAME")
	})
}

func TestSecretsFromBothKVVersions(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		opts := asUser(v)
		v.Write("secret/data/wcad/db", `{"data":{"password":"old"}}`)
		v.Write("secret/data/wcad/db", `{"data":{"password":"new one\n"}}`)
		v.Write("secret/data/private", `{"data":{"password":"hunter2"}}`)
		v.Write("kv/wcad/hsm", `{"data":"not nested","pin":123456,"blank":"","list":["hunter2"]}`)
		for ref, want := range map[string]string{
			"vault:secret/wcad/db#password":           "new one",
			"vault:secret/wcad/db?version=1#password": "old",
			"vault:secret/wcad/db#password?version=1": "old",
			"vault:kv/wcad/hsm#data":                  "not nested",
			"vault:kv/wcad/hsm#pin":                   "123456",
		} {
			if got, err := keystore.ReadSecret(t.Context(), ref, opts); got != want || err != nil {
				t.Errorf("%s: got %q, %v, want %q", ref, got, err, want)
			}
		}
		for ref, want := range map[string]string{
			"vault:secret/wcad/db":            "needs a field",
			"vault:secret/wcad/db#pin":        `not found in secret/wcad/db, which has ["password"]`,
			"vault:secret/wcad/none#pin":      "secret/wcad/none not found",
			"vault:secret/private#password":   "policy allows it",
			"vault:kv/wcad/hsm#blank":         "is empty",
			"vault:kv/wcad/hsm#list":          "is not text",
			"vault:kv/wcad/hsm?version=1#pin": "keeps no versions",
			"vault:transit/key#pin":           "is a transit engine",
		} {
			_, err := keystore.ReadSecret(t.Context(), ref, opts)
			wantText(t, err, want)
			if strings.Contains(err.Error(), "hunter2") || errors.Is(err, keystore.ErrUnavailable) {
				t.Errorf("%s: the error holds a secret or invites a retry: %v", ref, err)
			}
		}
	})
}

func TestTokensPINComesFromVault(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		hsm := softhsmtest.New(t)
		token := hsm.Token("ca")
		v.Write("secret/data/wcad/hsm", fmt.Sprintf(`{"data":{"pin":%q}}`, token.PIN))
		store := open(t, uri("pkcs11:token=ca?module-path="+hsm.Module+"&pin-source=vault:secret/wcad/hsm#pin"), asUser(v))
		signer := must(store.Generate(t.Context(), "key"))

		v.Seal()
		meddle(t, token, closeSessions)
		ok(t, signAndVerify(signer))
	})
}
