package keystore_test

import (
	"crypto"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/keystore/vaulttest"
)

const (
	roleLogin = "auth/approle/login"
	renewSelf = "auth/token/renew-self"
)

func roleURI(t *testing.T, v *vaulttest.Server, ttl, maxTTL time.Duration) (u keystore.URI, secretFile string) {
	t.Helper()
	roleID, secretID := v.AppRole(ttl, maxTTL)
	secretFile = tempFile(t, secretID+"\r\n")
	return uri("vault:transit?role-id=" + roleID + "&secret-id-file=" + secretFile), secretFile
}

func newTransitSigner(t *testing.T, u keystore.URI, opts keystore.Options) crypto.Signer {
	t.Helper()
	return must(open(t, u, opts).Generate(t.Context(), "key"))
}

func TestVaultTokenIsRenewedPastItsTTL(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		signer := newTransitSigner(t, uri("vault:transit"), on(v, "VAULT_TOKEN="+v.Token(4*time.Second)))
		for range 6 {
			v.Advance(time.Second)
			ok(t, signAndVerify(signer))
		}
	})
}

func TestAppRoleLogsInAgainPastItsMaxTTL(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		u, _ := roleURI(t, v, 4*time.Second, 6*time.Second)
		signer := newTransitSigner(t, u, on(v))
		for range 8 {
			v.Advance(time.Second)
			ok(t, signAndVerify(signer))
		}
	})
}

func TestAppRoleLogsInAgainAfterRevocation(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		roleID, secretID := v.AppRole(time.Hour, time.Hour)
		signer := newTransitSigner(t, uri("vault:transit"), on(v, "VAULT_TOKEN=", "VAULT_ROLE_ID="+roleID, "BAO_SECRET_ID="+secretID))
		v.Write("sys/leases/revoke-prefix/auth/approle", "{}")
		signTogether(t, signer, nil)
	})
}

func TestRevokedTokenIsAnOutageUntilItsFileIsReplaced(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		token := v.Token(time.Hour)
		file := tempFile(t, token+"\n")
		u := uri("vault:transit?token-file=" + file)
		signer := newTransitSigner(t, u, on(v))
		v.Write("auth/token/revoke", `{"token":"`+token+`"}`)
		signTogether(t, signer, keystore.ErrUnavailable)

		_, err := keystore.OpenStore(t.Context(), u, on(v))
		wantText(t, err, "token was refused")
		if errors.Is(err, keystore.ErrUnavailable) || strings.Contains(err.Error(), token) {
			t.Errorf("at start-up the error invites a retry or holds the token: %v", err)
		}

		ok(t, os.WriteFile(file, []byte(v.Token(time.Hour)), 0o600))
		v.Advance(2 * time.Second)
		signTogether(t, signer, nil)
	})
}

func TestSealedVaultIsUnavailableUntilUnsealed(t *testing.T) {
	vaulttest.Each(t, func(t *testing.T, v *vaulttest.Server) {
		opts := asUser(v)
		store := open(t, uri("vault:transit"), opts)
		signer := must(store.Generate(t.Context(), "key"))
		v.Seal()
		signTogether(t, signer, keystore.ErrUnavailable)
		wantIs(t, store.Check(t.Context()), keystore.ErrUnavailable)
		_, err := keystore.OpenStore(t.Context(), uri("vault:transit"), opts)
		wantIs(t, err, keystore.ErrUnavailable)
		v.Unseal()
		ok(t, store.Check(t.Context()))
		signTogether(t, signer, nil)
	})
}

// The tests below count requests or inject faults, so they need the stand-in.

func TestIdleStoreRenewsItsToken(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{})
	signer := newTransitSigner(t, uri("vault:transit"), asUser(v))
	v.Advance(40 * time.Minute)
	poll, deadline := time.Tick(10*time.Millisecond), time.After(time.Minute)
	for v.Requests(renewSelf) == 0 {
		select {
		case <-poll:
		case <-deadline:
			t.Fatal("the token was not renewed")
		}
	}
	v.Advance(25 * time.Minute)
	ok(t, signAndVerify(signer))
}

func TestManySignersShareOneRenewalAndOneLogin(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{})
	u, _ := roleURI(t, v, time.Hour, 24*time.Hour)
	store := open(t, u, on(v))
	signer := must(store.Generate(t.Context(), "key"))
	v.Advance(40 * time.Minute)
	signTogether(t, signer, nil)
	v.Advance(2 * time.Hour)
	signTogether(t, signer, nil)
	ok(t, store.Close())
	if renewals, logins, logouts := v.Requests(renewSelf), v.Requests(roleLogin), v.Requests("auth/token/revoke-self"); renewals != 1 || logins != 2 || logouts != 1 {
		t.Errorf("%d renewals, %d logins and %d logouts, want 1, 2 and 1", renewals, logins, logouts)
	}
}

func TestRefusedSecretIDIsNotOfferedAgain(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{})
	u, secretFile := roleURI(t, v, time.Minute, time.Minute)
	signer := newTransitSigner(t, u, on(v))
	ok(t, os.WriteFile(secretFile, []byte("stale"), 0o600))
	v.Advance(40 * time.Second)
	signTogether(t, signer, nil) // on the token it still has
	for range 10 {
		v.Advance(time.Minute)
		signTogether(t, signer, keystore.ErrUnavailable)
	}
	if logins := v.Requests(roleLogin); logins != 2 {
		t.Errorf("%d logins, want the first and one refused", logins)
	}
	_, secretID := v.AppRole(time.Minute, time.Minute)
	ok(t, os.WriteFile(secretFile, []byte(secretID), 0o600))
	v.Advance(2 * time.Second)
	signTogether(t, signer, nil)
}

func TestWhichStatusesAreOutages(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{})
	signer := newTransitSigner(t, uri("vault:transit"), on(v))
	statuses := map[int]bool{400: false, 412: true, 429: true, 500: false, 502: true, 503: true, 504: true}
	for status, outage := range statuses {
		v.FailWith(status)
		if err := signAndVerify(signer); err == nil || errors.Is(err, keystore.ErrUnavailable) != outage {
			t.Errorf("status %d gave %v", status, err)
		}
	}
	if n := v.Requests("transit/sign/key"); n != len(statuses) {
		t.Errorf("%d requests for %d signatures; none should be repeated", n, len(statuses))
	}
	v.FailWith(0)
	ok(t, signAndVerify(signer))
}

func TestNamespaceComesFromTheURIOrTheEnvironment(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{Namespace: "org/ca"})
	u, _ := roleURI(t, v, time.Hour, time.Hour)
	ok(t, signAndVerify(newTransitSigner(t, u, on(v))))
	open(t, uri(u.String()+"&namespace=org/ca"), on(v, "VAULT_NAMESPACE=other"))
	_, err := keystore.OpenStore(t.Context(), u, on(v, "VAULT_NAMESPACE="))
	wantText(t, err, "namespace")
}

func TestVaultsCertificateIsAlwaysChecked(t *testing.T) {
	t.Setenv("VAULT_SKIP_VERIFY", "true")
	v := vaulttest.StandIn(t, vaulttest.Config{TLS: true})
	open(t, uri("vault:transit"), on(v))
	open(t, uri("vault:transit?ca-file="+v.CAFile+"&address="+v.Address), on(v, "VAULT_CACERT=", "VAULT_ADDR="))
	_, err := keystore.OpenStore(t.Context(), uri("vault:transit"), on(v, "VAULT_CACERT=", "VAULT_SKIP_VERIFY=true"))
	wantText(t, err, "ca-file or VAULT_CACERT")
}

func TestMissingVaultSettingsAreNamed(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{})
	for want, settings := range map[string][]string{
		"VAULT_ADDR must be a URL":  {"VAULT_ADDR=" + strings.TrimPrefix(v.Address, "http://")},
		"must not hold a user name": {"VAULT_ADDR=" + strings.Replace(v.Address, "//", "//me:pw@", 1)},
		"set VAULT_TOKEN":           {"VAULT_TOKEN="},
		"set VAULT_SECRET_ID":       {"VAULT_TOKEN=", "VAULT_ROLE_ID=role"},
		"not printable":             {"VAULT_TOKEN=a\x01b"},
	} {
		_, err := keystore.OpenStore(t.Context(), uri("vault:transit"), on(v, settings...))
		wantText(t, err, want)
	}
}

func TestStandbysRedirectIsFollowed(t *testing.T) {
	v := vaulttest.StandIn(t, vaulttest.Config{})
	standby := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", v.Address+r.URL.Path)
		w.WriteHeader(http.StatusTemporaryRedirect)
	}))
	defer standby.Close()
	ok(t, signAndVerify(newTransitSigner(t, uri("vault:transit?address="+standby.URL), on(v))))
}

func TestServerThatIsNotVault(t *testing.T) {
	const token = "hvs.secret"
	for want, handler := range map[string]http.HandlerFunc{
		"is not Vault's": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") },
		"is larger than": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 5<<20)) },
		"not from Vault": func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "bad header "+token, http.StatusBadRequest)
		},
		"unavailable": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		server := httptest.NewServer(handler)
		_, err := keystore.OpenStore(t.Context(), uri("vault:transit?address="+server.URL+"&token-file="+tempFile(t, token)), keystore.Options{})
		server.Close()
		wantText(t, err, want)
		if strings.Contains(err.Error(), token) {
			t.Errorf("the error holds the token: %v", err)
		}
	}
}

func TestSilentServerIsUnavailable(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	defer server.Close()
	u := uri("vault:transit?address=" + server.URL + "&token-file=" + tempFile(t, "token"))
	_, err := keystore.OpenStore(t.Context(), u, keystore.Options{Timeout: 20 * time.Millisecond})
	wantIs(t, err, keystore.ErrUnavailable)
}
