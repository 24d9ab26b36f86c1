package vaulttest

import (
	"crypto/rand"
	"encoding/json"
	"encoding/pem"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// Config chooses what a real dev server would not offer.
type Config struct {
	Namespace string // the only one in which anything exists
	TLS       bool
}

// A standIn imitates Vault in memory, as its API documentation and source describe it.
type standIn struct {
	namespace string
	now       func() time.Time
	mux       *http.ServeMux

	mu       sync.Mutex
	sealed   bool
	failWith int
	requests map[string]int
	tokens   map[string]*token
	role     role
	keys     map[string]*transitKey
	kv1      map[string]json.RawMessage
	kv2      map[string][]json.RawMessage
}

// StandIn starts a stand-in that lasts until the test ends.
func StandIn(t testing.TB, config Config) *Server {
	t.Helper()
	s := &Server{RootToken: "hvs." + rand.Text(), Namespace: config.Namespace, t: t}
	s.standIn = &standIn{
		namespace: config.Namespace,
		now:       s.Now,
		mux:       http.NewServeMux(),
		requests:  map[string]int{},
		tokens:    map[string]*token{s.RootToken: {root: true}},
		role:      role{id: rand.Text(), secrets: map[string]bool{}},
		keys:      map[string]*transitKey{},
		kv1:       map[string]json.RawMessage{},
		kv2:       map[string][]json.RawMessage{},
	}
	s.standIn.routeSystem()
	s.standIn.routeAuth()
	s.standIn.routeTransit()
	s.standIn.routeKV()

	server := httptest.NewUnstartedServer(s.standIn)
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // tests fail handshakes on purpose
	t.Cleanup(server.Close)
	if config.TLS {
		server.StartTLS()
		s.CAFile = filepath.Join(t.TempDir(), "ca.pem")
		if err := os.WriteFile(s.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
			t.Fatal(err)
		}
	} else {
		server.Start()
	}
	s.Address, s.client = server.URL, server.Client()
	return s
}

// FailWith has a stand-in answer every request with status, or normally again if it is 0.
func (s *Server) FailWith(status int) {
	s.standIn.mu.Lock()
	defer s.standIn.mu.Unlock()
	s.standIn.failWith = status
}

// Requests returns how many requests a stand-in has had for a path below /v1/.
func (s *Server) Requests(path string) int {
	s.standIn.mu.Lock()
	defer s.standIn.mu.Unlock()
	return s.standIn.requests[path]
}

var (
	// policyPaths is Policy, with the default policy, as "METHOD path".
	policyPaths  = regexp.MustCompile(`^((GET|POST) transit/keys/[^/]+|POST transit/sign/[^/]+|GET (secret/data|kv)/wcad/.+|\w+ auth/token/\w+-self|GET sys/internal/ui/mounts/.+)$`)
	noTokenPaths = map[string]bool{"sys/seal-status": true, "sys/unseal": true, "auth/approle/login": true}
)

func (v *standIn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if r.Method == http.MethodPut { // Vault does not tell the two apart
		r.Method = http.MethodPost
	}
	path := strings.TrimPrefix(r.URL.Path, "/v1/")
	v.requests[path]++
	maps.DeleteFunc(v.tokens, func(_ string, t *token) bool { return !t.root && !v.now().Before(t.expires) })

	caller := v.tokens[r.Header.Get("X-Vault-Token")]
	allowed := noTokenPaths[path] || caller != nil && (caller.root || policyPaths.MatchString(r.Method+" "+path))
	switch {
	case v.failWith != 0:
		failure(v.failWith, http.StatusText(v.failWith)).write(w)
	case path == "sys/seal-status" || path == "sys/unseal":
		v.mux.ServeHTTP(w, r)
	case v.sealed:
		failure(http.StatusServiceUnavailable, "Vault is sealed").write(w)
	case !allowed || strings.Trim(r.Header.Get("X-Vault-Namespace"), "/") != v.namespace:
		failure(http.StatusForbidden, "permission denied").write(w)
	default:
		v.mux.ServeHTTP(w, r)
	}
}

// An object is JSON to be sent. Answers are spelt out in place, rather than
// sharing types with the client, so that a misspelling there shows.
type object = map[string]any

type reply struct {
	status int
	body   object
}

func (r reply) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(r.status)
	if r.body != nil {
		_ = json.NewEncoder(w).Encode(r.body) // the client may have gone
	}
}

func success(data any) reply { return reply{http.StatusOK, object{"data": data}} }
func noContent() reply       { return reply{status: http.StatusNoContent} }

func failure(status int, messages ...string) reply {
	return reply{status, object{"errors": append([]string{}, messages...)}}
}

// none is the body of a request whose body does not matter.
type none struct{}

// handle routes "METHOD path" to a function that takes the decoded body.
func handle[Body any](v *standIn, route string, f func(*http.Request, Body) reply) {
	v.mux.HandleFunc(strings.Replace(route, " ", " /v1/", 1), func(w http.ResponseWriter, r *http.Request) {
		var body Body
		if r.Method == http.MethodPost && json.NewDecoder(r.Body).Decode(&body) != nil {
			failure(http.StatusBadRequest, "failed to parse JSON input").write(w)
			return
		}
		f(r, body).write(w)
	})
}

func (v *standIn) routeSystem() {
	v.mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		failure(http.StatusNotFound, "no handler for route").write(w)
	})
	status := func(*http.Request, none) reply {
		return reply{http.StatusOK, object{"initialized": true, "sealed": v.sealed, "version": "stand-in"}}
	}
	handle(v, "GET sys/seal-status", status)
	handle(v, "POST sys/seal", func(*http.Request, none) reply {
		v.sealed = true
		return noContent()
	})
	handle(v, "POST sys/unseal", func(r *http.Request, body none) reply {
		v.sealed = false
		return status(r, body)
	})
	handle(v, "GET sys/internal/ui/mounts/{path...}", func(r *http.Request, _ none) reply {
		switch mount, _, _ := strings.Cut(r.PathValue("path"), "/"); mount {
		case "transit":
			return success(object{"path": "transit/", "type": "transit", "options": nil})
		case "secret":
			return success(object{"path": "secret/", "type": "kv", "options": object{"version": "2"}})
		case "kv":
			return success(object{"path": "kv/", "type": "kv", "options": object{"version": "1"}})
		}
		return failure(http.StatusForbidden, "preflight capability check returned 403")
	})
}

func (v *standIn) routeKV() {
	handle(v, "POST kv/{name...}", func(r *http.Request, body json.RawMessage) reply {
		v.kv1[r.PathValue("name")] = body
		return noContent()
	})
	handle(v, "GET kv/{name...}", func(r *http.Request, _ none) reply {
		if secret, ok := v.kv1[r.PathValue("name")]; ok {
			return success(secret)
		}
		return failure(http.StatusNotFound)
	})
	handle(v, "POST secret/data/{name...}", func(r *http.Request, body struct{ Data json.RawMessage }) reply {
		name := r.PathValue("name")
		v.kv2[name] = append(v.kv2[name], body.Data)
		return success(object{"version": len(v.kv2[name])})
	})
	handle(v, "GET secret/data/{name...}", func(r *http.Request, _ none) reply {
		versions := v.kv2[r.PathValue("name")]
		version, err := strconv.Atoi(r.FormValue("version"))
		if err != nil || version == 0 {
			version = len(versions)
		}
		if version < 1 || version > len(versions) {
			return failure(http.StatusNotFound)
		}
		return success(object{"data": versions[version-1], "metadata": object{"version": version}})
	})
}
