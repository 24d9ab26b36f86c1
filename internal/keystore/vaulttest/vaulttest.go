// Package vaulttest gives tests a Vault server on loopback: a stand-in for the
// parts of its HTTP API that wcad uses, or a real dev server.
//
// Either has a transit engine at transit/, KV version 2 at secret/, KV version
// 1 at kv/, and AppRole. Tokens other than the root's have Policy.
package vaulttest

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// Policy is what the tokens from Token and AppRole may do.
const Policy = `
path "transit/keys/+"      { capabilities = ["read", "update"] }
path "transit/sign/+"      { capabilities = ["update"] }
path "secret/data/wcad/*"  { capabilities = ["read"] }
path "kv/wcad/*"           { capabilities = ["read"] }
`

// A Server is a running Vault. Its methods act as root, over HTTP, and fail the test on an error.
type Server struct {
	Address   string
	RootToken string
	Namespace string // of a stand-in made with one
	CAFile    string // of a stand-in made with TLS

	t         testing.TB
	client    *http.Client
	unsealKey string
	standIn   *standIn     // nil for a real server
	elapsed   atomic.Int64 // on the stand-in's clock
}

// Each runs test as a subtest on the stand-in, and on `vault` and `bao` if they are on PATH.
func Each(t *testing.T, test func(*testing.T, *Server)) {
	t.Helper()
	t.Run("stand-in", func(t *testing.T) { test(t, StandIn(t, Config{})) })
	for _, name := range []string{"vault", "bao"} {
		if program, err := exec.LookPath(name); err == nil {
			t.Run(name, func(t *testing.T) { test(t, startDevServer(t, program)) })
		}
	}
}

// Env returns the NAME=value settings that make a process root on s.
func (s *Server) Env() []string {
	return []string{"VAULT_ADDR=" + s.Address, "VAULT_TOKEN=" + s.RootToken, "VAULT_NAMESPACE=" + s.Namespace, "VAULT_CACERT=" + s.CAFile}
}

// Getenv looks a variable up in Env.
func (s *Server) Getenv(name string) string {
	for _, setting := range s.Env() {
		if value, ok := strings.CutPrefix(setting, name+"="); ok {
			return value
		}
	}
	return ""
}

// Now returns the time by which tokens expire. On a stand-in only Advance moves it.
func (s *Server) Now() time.Time {
	if s.standIn == nil {
		return time.Now()
	}
	return time.Unix(1_800_000_000, s.elapsed.Load())
}

// Advance lets d pass, which on a real server takes that long.
func (s *Server) Advance(d time.Duration) {
	if s.standIn == nil {
		time.Sleep(d)
	}
	s.elapsed.Add(int64(d))
}

type answer struct {
	Auth struct {
		Token string `json:"client_token"`
	} `json:"auth"`
	Data struct {
		RoleID   string `json:"role_id"`
		SecretID string `json:"secret_id"`
	} `json:"data"`
}

func (s *Server) do(method, path, body string) (a answer) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), method, s.Address+"/v1/"+path, strings.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	request.Header.Set("X-Vault-Token", s.RootToken)
	if s.Namespace != "" {
		request.Header.Set("X-Vault-Namespace", s.Namespace)
	}
	resp, err := s.client.Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err == nil && len(text) > 0 {
		err = json.Unmarshal(text, &a)
	}
	if err != nil || resp.StatusCode >= 300 {
		s.t.Fatalf("%s %s: %s %s: %v", method, path, resp.Status, text, err)
	}
	return a
}

// Write posts JSON to a path below /v1/.
func (s *Server) Write(path, body string) {
	s.t.Helper()
	s.do(http.MethodPost, path, body)
}

// Delete deletes a path below /v1/.
func (s *Server) Delete(path string) {
	s.t.Helper()
	s.do(http.MethodDelete, path, "")
}

// Token returns a renewable token.
func (s *Server) Token(ttl time.Duration) string {
	s.t.Helper()
	return s.do(http.MethodPost, "auth/token/create", fmt.Sprintf(`{"policies":["wcad"],"ttl":%q}`, ttl)).Auth.Token
}

// AppRole sets up the server's one role, and returns its ID and a new secret ID.
func (s *Server) AppRole(ttl, maxTTL time.Duration) (roleID, secretID string) {
	s.t.Helper()
	const role = "auth/approle/role/wcad"
	s.Write(role, fmt.Sprintf(`{"token_policies":["wcad"],"token_ttl":%q,"token_max_ttl":%q}`, ttl, maxTTL))
	return s.do(http.MethodGet, role+"/role-id", "").Data.RoleID, s.do(http.MethodPost, role+"/secret-id", "{}").Data.SecretID
}

// Seal seals the server.
func (s *Server) Seal() {
	s.t.Helper()
	s.Write("sys/seal", "{}")
}

// Unseal undoes Seal.
func (s *Server) Unseal() {
	s.t.Helper()
	s.Write("sys/unseal", fmt.Sprintf(`{"key":%q}`, s.unsealKey))
}
