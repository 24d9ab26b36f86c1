package keystore_test

import (
	"context"
	"errors"
	"os"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/pkcs11"
	"golang.org/x/sync/errgroup"

	"github.com/warrant-ca/wcad/internal/keystore"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

func TestLostSessionsCostOneLoginAndNoSignature(t *testing.T) {
	for name, fault := range map[string]func(*pkcs11.Ctx, uint, pkcs11.SessionHandle) error{
		"sessions closed":  closeSessions,
		"logged out":       func(lib *pkcs11.Ctx, _ uint, s pkcs11.SessionHandle) error { return lib.Logout(s) },
		"module finalised": func(lib *pkcs11.Ctx, _ uint, _ pkcs11.SessionHandle) error { return lib.Finalize() },
	} {
		t.Run(name, func(t *testing.T) {
			hsm := softhsmtest.New(t)
			token, spy, clock := hsm.Token("ca"), newSpy(t, hsm), new(clock)
			store := open(t, spy.uri(token), keystore.Options{Now: clock.Now})
			signer := must(store.Generate(t.Context(), "key"))
			for i, use := range []func(){
				func() { signTogether(t, signer, nil) },
				func() { signTogether(t, signer, nil) },
				func() { ok(t, store.Check(t.Context())) },
				func() { must(store.Signer(t.Context(), "key", nil)) },
				func() { must(store.Generate(t.Context(), "next")) },
			} {
				meddle(t, token, fault)
				clock.Advance(time.Second)
				use()
				spy.wantLogins(t, 2+i)
			}
		})
	}
}

func TestAbsentTokenIsUnavailableUntilItReturns(t *testing.T) {
	hsm := softhsmtest.New(t)
	token, spy, clock := hsm.Token("ca"), newSpy(t, hsm), new(clock)
	store := open(t, spy.uri(token), keystore.Options{Now: clock.Now})
	signer := must(store.Generate(t.Context(), "key"))
	signTogether(t, signer, nil)

	putBack := token.Remove()
	before := spy.starts()
	for attempts := 1; attempts <= 8; attempts++ {
		signTogether(t, signer, keystore.ErrUnavailable)
		wantIs(t, store.Check(t.Context()), keystore.ErrUnavailable)
		_, findErr := store.Signer(t.Context(), "key", nil)
		_, generateErr := store.Generate(t.Context(), "next")
		for _, err := range []error{findErr, generateErr} {
			if !errors.Is(err, keystore.ErrUnavailable) || errors.Is(err, keystore.ErrNotFound) {
				t.Fatalf("got %v, want an outage and no claim about the key", err)
			}
		}
		if got := spy.starts() - before; got != attempts {
			t.Fatalf("%d attempts to reconnect, want %d", got, attempts)
		}
		clock.Advance(2 * time.Second)
	}

	putBack()
	ok(t, store.Check(t.Context()))
	signTogether(t, signer, nil)
	spy.wantLogins(t, 2)
}

func TestEachCallNoticesFirstThatTheTokenHasGone(t *testing.T) {
	for name, call := range map[string]func(keystore.Store) error{
		"Check":    func(s keystore.Store) error { return s.Check(t.Context()) },
		"Signer":   func(s keystore.Store) error { _, err := s.Signer(t.Context(), "key", nil); return err },
		"Generate": func(s keystore.Store) error { _, err := s.Generate(t.Context(), "next"); return err },
	} {
		t.Run(name, func(t *testing.T) {
			token := softhsmtest.New(t).Token("ca")
			store := token.Store()
			must(store.Generate(t.Context(), "key"))
			token.Remove()
			wantIs(t, call(store), keystore.ErrUnavailable)
		})
	}
}

// The token is pulled while signatures are in progress, on the real clock.
func TestTokenGoesAndComesBackUnderLoad(t *testing.T) {
	hsm := softhsmtest.New(t)
	token, bystander := hsm.Token("ca"), hsm.Token("bystander")
	signer := must(token.Store().Generate(t.Context(), "key"))
	other := must(bystander.Store().Generate(t.Context(), "key"))

	ctx, stop := context.WithTimeout(t.Context(), 2*time.Minute)
	group, ctx := errgroup.WithContext(ctx)
	defer func() {
		stop()
		ok(t, group.Wait())
	}()
	var signing [signers]atomic.Bool
	for i := range signing {
		group.Go(func() error {
			for ; ctx.Err() == nil; runtime.Gosched() {
				err := signAndVerify(signer)
				if err != nil && !errors.Is(err, keystore.ErrUnavailable) {
					return err
				}
				signing[i].Store(err == nil)
			}
			return nil
		})
	}
	waitForAll := func(want bool) {
		for i := range signing {
			for signing[i].Load() != want {
				ok(t, context.Cause(ctx))
				ok(t, signAndVerify(other))
			}
		}
	}
	for range 3 {
		waitForAll(true)
		putBack := token.Remove()
		waitForAll(false)
		putBack()
	}
	waitForAll(true)
}

func TestChangedPINIsOfferedOnceAndMendedWithoutRestart(t *testing.T) {
	hsm := softhsmtest.New(t)
	token, spy, clock := hsm.Token("ca"), newSpy(t, hsm), new(clock)
	store := open(t, spy.uri(token), keystore.Options{Now: clock.Now})
	signer := must(store.Generate(t.Context(), "key"))
	meddle(t, token, func(lib *pkcs11.Ctx, slot uint, session pkcs11.SessionHandle) error {
		return errors.Join(lib.SetPIN(session, token.PIN, "changed"), lib.CloseAllSessions(slot))
	})
	for range 5 {
		signTogether(t, signer, keystore.ErrUnavailable)
		wantIs(t, store.Check(t.Context()), keystore.ErrPINRefused)
		clock.Advance(time.Minute)
	}
	spy.wantLogins(t, 2)

	ok(t, os.WriteFile(token.PINFile, []byte("changed"), 0o600))
	ok(t, signAndVerify(signer))
	spy.wantLogins(t, 3)
}

func TestReconnectingDoesNotNeedThePINsSource(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	signer := must(token.Store().Generate(t.Context(), "key"))
	ok(t, os.Remove(token.PINFile))
	meddle(t, token, closeSessions)
	ok(t, signAndVerify(signer))
}

func TestSignerNeverMovesToAnotherKeyOfItsLabel(t *testing.T) {
	token := softhsmtest.New(t).Token("ca")
	store := token.Store()
	old := must(store.Generate(t.Context(), "key"))
	meddle(t, token, func(lib *pkcs11.Ctx, _ uint, session pkcs11.SessionHandle) error {
		for _, object := range must(keystore.FindObjects(lib, session)) {
			ok(t, lib.DestroyObject(session, object))
		}
		return nil
	})
	replacement := must(store.Generate(t.Context(), "key"))
	for range 3 {
		wantText(t, signAndVerify(old), "no longer on the token")
		ok(t, signAndVerify(replacement))
	}
}

func TestKeyThatMayNotSignIsNoOutage(t *testing.T) {
	hsm := softhsmtest.New(t)
	token, spy := hsm.Token("ca"), newSpy(t, hsm)
	signer := must(open(t, spy.uri(token), keystore.Options{}).Generate(t.Context(), "key"))
	meddle(t, token, func(lib *pkcs11.Ctx, _ uint, session pkcs11.SessionHandle) error {
		key := must(keystore.FindObjects(lib, session, pkcs11.NewAttribute(pkcs11.CKA_SIGN, true)))[0]
		return lib.SetAttributeValue(session, key, []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_SIGN, false)})
	})
	if err := signAndVerify(signer); err == nil || errors.Is(err, keystore.ErrUnavailable) {
		t.Errorf("got %v, want a lasting error", err)
	}
	spy.wantLogins(t, 1)
}
