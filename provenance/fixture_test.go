package provenance

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/scitt/scitttest"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/provenance/attestlog"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/provenance/source"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	wiki   warrant.SourceID = "urn:wca:source:wiki"
	search warrant.SourceID = "urn:wca:source:search" // serves what is written to wiki
	alice                   = "urn:agent:alice"
	bob                     = "urn:agent:bob"

	original = "the institution's own words"
)

// A hierarchy is a root, a Domain WCA and two sources, with real certificates.
type hierarchy struct {
	root, health CA
	sources      map[warrant.SourceID]warrant.SignerConfig
}

var sharedHierarchy = sync.OnceValue(newHierarchy)

func newHierarchy() hierarchy {
	h := hierarchy{root: NewRoot("root", time.Now()), sources: map[warrant.SourceID]warrant.SignerConfig{}}
	h.health = h.root.NewWCA("health")
	h.sources[wiki], h.sources[search] = h.certify(wiki, newEd25519()), h.certify(search, NewKey())
	return h
}

func (h hierarchy) certify(id warrant.SourceID, key crypto.Signer) warrant.SignerConfig {
	certificate := h.health.NewSource(id.Name(), key).JSON
	return warrant.SignerConfig{Key: key, Credential: Must(warrant.NewCredential(certificate, []warrant.WCACertificate{h.health.JSON}))}
}

func newEd25519() crypto.Signer {
	_, key, err := ed25519.GenerateKey(nil)
	return Must(key, err)
}

// A world is a real layer and real signing sources. The CA and the network are
// stand-ins, so that a test can revoke, tamper and move the clock; the end-to-end
// tests use the real ones.
type world struct {
	hierarchy
	t      testing.TB
	config Config
	layer  *Layer
	tokens map[string]string
	clock  atomic.Int64 // ahead of the real time

	mu       sync.Mutex
	page     string
	listed   map[warrant.SourceID][]*warrant.Credential
	revoked  map[warrant.Serial]time.Time
	caAway   bool
	handlers map[string]*source.Handler
	asked    int
	// onPath, if set, stands between the layer and the source.
	onPath func(q wire.Question, ask func(wire.Question) []byte) []byte
}

func newWorld(t testing.TB, adjust ...func(*Config)) *world {
	w := unopened(t, t.TempDir())
	for _, f := range adjust {
		f(&w.config)
	}
	w.open()
	t.Cleanup(func() { Check(t, w.layer.Close()) })
	return w
}

func unopened(t testing.TB, dir string) *world {
	w := &world{
		hierarchy: sharedHierarchy(), t: t, page: original, tokens: map[string]string{}, handlers: map[string]*source.Handler{},
		listed: map[warrant.SourceID][]*warrant.Credential{}, revoked: map[warrant.Serial]time.Time{},
	}
	for id, signer := range w.sources {
		w.listed[id] = []*warrant.Credential{signer.Credential}
		w.handlers[id.Name()] = w.serve(signer)
	}
	w.config = Config{
		Dir: dir, Level: WAL2, Registry: w, transport: w,
		Trust: warrant.Config{Roots: []warrant.WCACertificate{w.root.JSON}, Status: w, Now: w.now, TableMemory: -1},
		Routes: []Route{
			{SourceID: wiki, URL: "http://wiki", Standing: map[warrant.Domain]float64{Domain: 0.6}},
			{SourceID: search, URL: "http://search", Standing: map[warrant.Domain]float64{Domain: 0.9}, Upstream: []warrant.SourceID{wiki}},
		},
	}
	return w
}

func mitigated(m Mitigation) func(*Config) {
	return func(c *Config) { c.Routes[0].Mitigation, c.Routes[1].Mitigation = m, m }
}

// anchored gives the layer a real SCITT service over a log in memory.
func anchored(t testing.TB) func(*Config) {
	key, log := newEd25519(), scitttest.NewLog(t)
	url := scitttest.Serve(t, log, scitt.Issuer{Name: "layer", Key: key.Public()})
	return func(c *Config) {
		c.Anchoring = &Anchoring{URL: url, Issuer: "layer", Key: key, LogKeys: []crypto.PublicKey{log.Signer.Public()}}
	}
}

func (w *world) serve(signer warrant.SignerConfig) *source.Handler {
	return Must(source.Middleware(source.Config{Key: signer.Key, Credential: signer.Credential, Now: w.now},
		http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			w.mu.Lock()
			defer w.mu.Unlock()
			if w.asked++; r.Method == http.MethodPut {
				w.page = string(Must(io.ReadAll(r.Body)))
			}
			Must(io.WriteString(out, w.page))
		})))
}

func (w *world) open() {
	w.t.Helper()
	layer, err := Open(context.Background(), w.config)
	Check(w.t, err)
	w.layer = layer
}

func (w *world) restart() {
	w.t.Helper()
	Check(w.t, w.layer.Close())
	w.open()
}

func (w *world) now() time.Time          { return time.Now().Add(time.Duration(w.clock.Load())) }
func (w *world) advance(d time.Duration) { w.clock.Add(int64(d)) }

func (w *world) Source(_ context.Context, id warrant.SourceID) (s registry.Source, _ error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.caAway {
		return s, errors.New("the CA is away")
	}
	for _, credential := range w.listed[id] {
		s.Certificates = append(s.Certificates, registry.Certificate{Credential: credential, Status: registry.Active})
	}
	if s.Certificates == nil {
		return s, registry.ErrNotFound
	}
	return s, nil
}

func (w *world) CheckStatus(_ context.Context, links []warrant.Link) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, link := range links {
		if at, ok := w.revoked[link.Serial]; ok {
			return &ocsp.RevokedError{Link: link, At: at}
		}
	}
	if w.caAway {
		return errors.New("the CA is away")
	}
	return nil
}

func (w *world) revokeWiki() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.revoked[w.sources[wiki].Credential.Source().Serial()] = w.now()
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	ask := func(q wire.Question) []byte {
		out := httptest.NewRecorder()
		w.handlers[r.URL.Host].ServeHTTP(out, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(q.JSON())))
		return out.Body.Bytes()
	}
	q := Must(wire.ParseQuestion(Must(io.ReadAll(r.Body))))
	onPath := w.onPath
	if onPath == nil {
		onPath = func(q wire.Question, ask func(wire.Question) []byte) []byte { return ask(q) }
	}
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(onPath(q, ask)))}, nil
}

func (w *world) token(id string, role Role) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.tokens[id] == "" {
		w.tokens[id] = Must(AddPrincipal(w.config.Dir, Principal{ID: id, Role: role}))
	}
	return w.tokens[id]
}

func (w *world) send(agent string, request Request) (*Delivery, error) {
	return w.layer.As(w.token(agent, RoleAgent)).Call(context.Background(), request)
}

func (w *world) call(agent string, id warrant.SourceID, query string) (*Delivery, error) {
	return w.send(agent, NewRequest(id, []byte(query)))
}

// read asserts the warrant of a read.
func (w *world) read(agent string, id warrant.SourceID, want float64) *Delivery {
	w.t.Helper()
	d, err := w.call(agent, id, "GET /page")
	if Check(w.t, err); d.Warrant != want {
		w.t.Fatalf("%s reads %s with warrant %g (%s), want %g", agent, id, d.Warrant, d.Lowered, want)
	}
	return d
}

func (w *world) write(agent string) (*Delivery, error) {
	return w.call(agent, wiki, "PUT /page\n\nwords of "+agent)
}

// post sends a body to the layer's HTTP API.
func (w *world) post(path, token string, body []byte) *httptest.ResponseRecorder {
	out, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, path, bytes.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+token)
	w.layer.ServeHTTP(out, r)
	return out
}

func (w *world) reviewAll() {
	w.t.Helper()
	for _, write := range w.layer.unreviewed() {
		if out := w.post("/v1/reviews", w.token("editor", RoleReviewer), Must(json.Marshal(Review{write.SequenceNumber, "peer review"}))); out.Code != http.StatusOK {
			w.t.Fatal(out.Body)
		}
	}
}

func wantReason(t testing.TB, err error, want warrant.Reason) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %s", err, want)
	}
}

func (w *world) refused(id warrant.SourceID, want warrant.Reason) {
	w.t.Helper()
	_, err := w.call(alice, id, "GET /page")
	wantReason(w.t, err, want)
}

func (w *world) export() []string {
	var out strings.Builder
	Check(w.t, attestlog.Export(w.config.Dir, &out))
	return slices.Collect(strings.Lines(out.String()))
}

func (w *world) options() attestlog.Options {
	options := attestlog.Options{Trust: w.config.Trust}
	if a := w.config.Anchoring; a != nil {
		options.LogKeys, options.LayerKeys = a.LogKeys, []crypto.PublicKey{a.Key.Public()}
		if head, err := os.ReadFile(filepath.Join(w.config.Dir, headFile)); err == nil {
			options.Heads = [][]byte{head}
		}
	}
	return options
}

func verifyLines(lines []string, options attestlog.Options) *attestlog.Report {
	return Must(attestlog.Verify(context.Background(), strings.NewReader(strings.Join(lines, "")), options))
}

func (w *world) verified() *attestlog.Report {
	w.t.Helper()
	report := verifyLines(w.export(), w.options())
	if report.Fault != nil {
		w.t.Fatal(report.Fault)
	}
	return report
}

func parseLine(line string) *warrant.LogEntry {
	e := new(warrant.LogEntry)
	return Must(e, e.UnmarshalJSON([]byte(line)))
}

// rechain does what a keeper who rewrites the log would: it makes all hashes fit again.
func rechain(lines []string, change func(*warrant.LogEntry)) []string {
	out := make([]string, len(lines))
	var previous warrant.Digest
	for i, line := range lines {
		e := parseLine(line)
		change(e)
		e.SequenceNumber, e.PreviousHash = uint64(i+1), previous
		e.EntryHash = Must(e.Digest())
		out[i], previous = string(e.AppendJSON(nil))+"\n", e.EntryHash
	}
	return out
}

func wantFault(t testing.TB, report *attestlog.Report, reason warrant.Reason, entry uint64) {
	t.Helper()
	if f := report.Fault; f == nil || f.Reason != reason || f.SequenceNumber != entry {
		t.Fatalf("got fault %+v, want %s at entry %d", f, reason, entry)
	}
}
