package keystore

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"testing"
)

// Neither test opens a connection, whether or not the guard holds.

func TestVaultHasNoDefaultAddress(t *testing.T) {
	_, err := newVaultConn(URI{kind: Vault}, Options{Getenv: func(string) string { return "" }})
	if err == nil || !strings.Contains(err.Error(), "set VAULT_ADDR") {
		t.Errorf("got %v, want to be asked for an address", err)
	}
}

func TestPlainHTTPGoesOnlyToThisMachine(t *testing.T) {
	errDialled := errors.New("dialled")
	transport := guardedTransport{&http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) { return nil, errDialled },
	}}
	for address, want := range map[string]error{
		"http://127.0.0.1":         errDialled,
		"http://[::1]":             errDialled,
		"http://localhost":         errDialled,
		"https://vault.invalid":    errDialled,
		"http://vault.invalid":     errPlainHTTP,
		"http://localhost.invalid": errPlainHTTP,
		"http://127.0.0.1.invalid": errPlainHTTP,
	} {
		resp, err := (&http.Client{Transport: transport}).Get(address)
		if err == nil {
			defer resp.Body.Close()
		}
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", address, err, want)
		}
	}
}
