package witness

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/source"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	agent                   = "urn:agent:advisor"
	drugs  warrant.SourceID = "urn:wca:source:drugs"
	mail   warrant.SourceID = "urn:wca:source:mail"
	gossip warrant.SourceID = "urn:wca:source:gossip" // at WAL-1

	noMail = "schema_version = 1\n[[rules]]\nid = 'no-mail'\ntool_pattern = 'mail'\nverdict = 'block'\nreason = 'not in tests'\n"
)

// A site is a real layer with real signing sources, on loopback. Only the CA's
// registry and status are stand-ins.
type site struct {
	t           *testing.T
	dir         string
	root        CA
	credentials map[warrant.SourceID]*warrant.Credential
	client      *provenance.Client
	asked       atomic.Int64
}

func (s *site) Source(_ context.Context, id warrant.SourceID) (registry.Source, error) {
	return registry.Source{Certificates: []registry.Certificate{{Credential: s.credentials[id]}}}, nil
}

func (*site) CheckStatus(context.Context, []warrant.Link) error { return nil }

func newSite(t *testing.T, rules provenance.Rules) *site {
	s := &site{t: t, dir: t.TempDir(), root: NewRoot("root", time.Now()), credentials: map[warrant.SourceID]*warrant.Credential{}}
	wca := s.root.NewWCA("health")
	config := provenance.Config{
		Dir: s.dir, Level: provenance.WAL2, Rules: rules, Registry: s, Trust: warrant.Config{Roots: []warrant.WCACertificate{s.root.JSON}, Status: s, TableMemory: -1},
	}
	for _, id := range []warrant.SourceID{drugs, mail, gossip} {
		key := NewKey()
		s.credentials[id] = Must(warrant.NewCredential(wca.NewSource(id.Name(), key).JSON, []warrant.WCACertificate{wca.JSON}))
		server := httptest.NewServer(Must(source.Middleware(source.Config{Key: key, Credential: s.credentials[id]},
			http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				fmt.Fprintf(w, "answer %d <é\u2028> to %q%s", s.asked.Add(1), r.URL.Path, map[string]string{"/binary": "\xff"}[r.URL.Path])
			}))))
		t.Cleanup(server.Close)
		config.Routes = append(config.Routes, provenance.Route{SourceID: id, URL: server.URL})
	}
	config.Routes[2].Level = new(provenance.WAL1)
	layer := Must(provenance.Open(t.Context(), config))
	server := httptest.NewServer(layer)
	t.Cleanup(func() { server.Close(); Check(t, layer.Close()) })
	token := Must(provenance.AddPrincipal(s.dir, provenance.Principal{ID: agent, Role: provenance.RoleAgent}))
	s.client = &provenance.Client{URL: server.URL, Token: token, Run: "r1"}
	return s
}

// ask returns what the agent sees of a call.
func ask(c *provenance.Client, id warrant.SourceID, query string) string {
	d, err := c.Call(context.Background(), provenance.NewRequest(id, []byte(query)))
	if err != nil {
		return err.Error()
	}
	return string(d.Response)
}

// advise is an agent. It returns all that it saw.
func advise(t *testing.T, c *provenance.Client, drug string) []string {
	seen := []string{ask(c, drugs, "GET /binary")}
	Check(t, c.Step(t.Context(), provenance.Step{Thought: "look it up", Action: "ask"}))
	seen = append(seen, ask(c, mail, "POST /send"), ask(c, drugs, "GET /"+drug))
	Check(t, c.Step(t.Context(), provenance.Step{Action: "done", Final: true}))
	return seen
}

func (s *site) export() (dir string, _ Summary) {
	dir = filepath.Join(s.t.TempDir(), "bundle")
	summary, _, err := Export(s.dir, Must(Runs(s.dir))[0], dir)
	Check(s.t, err)
	return dir, summary
}

func (s *site) warrants() Options {
	return Options{Warrants: Must(warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{s.root.JSON}, Offline: true, TableMemory: -1}))}
}

// advised returns the bundle of one run of the agent.
func advised(t *testing.T) (*site, string) {
	s := newSite(t, provenance.Rules{Policy: []byte(noMail)})
	advise(t, s.client, "aspirin")
	dir, _ := s.export()
	return s, dir
}

func read(dir, name string) []byte { return Must(os.ReadFile(filepath.Join(dir, name))) }

func write(t *testing.T, dir, name string, data []byte) {
	Check(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
}

// edited returns a copy of a bundle, with the first of a text replaced in one file.
func edited(t *testing.T, dir, name, old, replacement string) string {
	t.Helper()
	duplicate := t.TempDir()
	Check(t, os.CopyFS(duplicate, os.DirFS(dir)))
	if !bytes.Contains(read(dir, name), []byte(old)) {
		t.Fatalf("%s has no %s", name, old)
	}
	write(t, duplicate, name, bytes.Replace(read(dir, name), []byte(old), []byte(replacement), 1))
	return duplicate
}

// wantProblem asserts that a bundle fails, and on what first.
func wantProblem(t *testing.T, dir string, options Options, words string) {
	t.Helper()
	report := Must(Verify(t.Context(), dir, options))
	if report.OK || !strings.Contains(report.Problems[0].Error(), words) {
		t.Errorf("got %v, want %q first", report.Problems, words)
	}
}
