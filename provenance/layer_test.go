package provenance

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/attestlog"
	"github.com/warrant-ca/wcad/provenance/internal/journal"
	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

func TestStrangersAreRefusedAndLeaveNoEntry(t *testing.T) {
	w := newWorld(t)
	body := Must(json.Marshal(NewRequest(wiki, []byte("GET /page"))))
	for token, want := range map[string]int{"": 401, "guess": 401, w.token("editor", RoleReviewer): 403} {
		if out := w.post("/v1/call", token, body); out.Code != want {
			t.Errorf("got %d, want %d", out.Code, want)
		}
	}
	if out := w.post("/v1/reviews", w.token(alice, RoleAgent), []byte(`{"through":1,"evidence":"trust me"}`)); out.Code != 403 {
		t.Errorf("an agent's review got %d", out.Code)
	}
	if len(w.export()) != 0 || w.asked != 0 {
		t.Error("a stranger reached the log or a source")
	}
}

func TestAnAgentsBadRequestIsNamedAndLogged(t *testing.T) {
	w := newWorld(t, func(c *Config) { c.Trust.Limits.MaxQuery = 10 })
	const nonce = `"nonce":"000102030405060708090a0b0c0d0e0f"`
	cases := map[string]string{
		`not JSON`:                         `400 malformed`,
		`{"source_id":"wiki","query":"x"}`: `400 malformed`,
		`{"source_id":"wiki","query":"x","query":"y",` + nonce + `}`:        `400 malformed`,
		`{"source_id":"wiki","query":"x","query_b64":"eA==",` + nonce + `}`: `400 malformed`,
		`{"source_id":"a b","query":"x",` + nonce + `}`:                     `400 malformed`,
		`{"source_id":"wiki","query":"eleven bytes",` + nonce + `}`:         `413 too_large`,
		strings.Repeat(" ", 1<<20):                                          `413 too_large`,
		`{"source_id":"nobody","query":"x",` + nonce + `}`:                  `404 unknown_source`,
	}
	for body, want := range cases {
		out := w.post("/v1/call", w.token(alice, RoleAgent), []byte(body))
		if status, reason, _ := strings.Cut(want, " "); !strings.Contains(out.Body.String(), `"status":`+status) || !strings.Contains(out.Body.String(), reason) {
			t.Errorf("%.80s: got %s, want %s", body, out.Body, want)
		}
	}
	if report := w.verified(); int(report.Rejected) != len(cases) {
		t.Errorf("the log shows %+v", report)
	}
}

func TestNoFreshStatusMeansNoCall(t *testing.T) {
	w := newWorld(t)
	w.read(alice, wiki, 0.6)
	w.caAway = true
	w.refused(wiki, warrant.StatusUnavailable)
	w.refused(search, RegistryUnavailable)
	w.caAway = false
	w.read(alice, search, 0.9)
	w.advance(400 * 24 * time.Hour)
	w.refused(wiki, warrant.Expired)
	if w.asked != 2 {
		t.Errorf("the sources were asked %d times", w.asked)
	}
	if report := w.verified(); !report.OK() || report.Warranted != 2 { // as of each entry's time
		t.Errorf("the log shows %+v", report)
	}
}

func TestAWarrantLoggedAfterItsCertificateEndedIsABadEntry(t *testing.T) {
	w := newWorld(t)
	w.read(alice, wiki, 0.6)
	wantFault(t, verifyLines(rechain(w.export(), func(e *warrant.LogEntry) {
		e.Context = []byte(strings.Replace(string(e.Context), `"logged_at":"2`, `"logged_at":"3`, 1))
	}), w.options()), warrant.Expired, 2)
}

func TestARevocationDuringTheCallStopsItsDelivery(t *testing.T) {
	w := newWorld(t)
	w.onPath = func(q wire.Question, ask asker) []byte { defer w.revokeWiki(); return ask(q) }
	w.refused(wiki, warrant.Revoked)
}

func TestNothingIsDeliveredThatTheLogDidNotTake(t *testing.T) {
	w := newWorld(t)
	w.onPath = func(q wire.Question, ask asker) []byte { Check(t, w.layer.ledger.journal.Close()); return ask(q) }
	w.refused(wiki, LogUnavailable)
	w.refused(wiki, LogUnavailable)
	if w.asked != 1 {
		t.Error("a call left that was not recorded")
	}
}

func TestContextsAreWrittenInCanonicalForm(t *testing.T) {
	w := newWorld(t, anchored(t), mitigated(Reviewed))
	Must(w.write(alice))
	w.reviewAll()
	w.refused("urn:wca:source:nobody", UnknownSource)
	w.restart()
	for _, line := range w.export() {
		if context := parseLine(line).Context; !strictjson.IsCanonical(context) {
			t.Errorf("slow to hash: %s", context)
		}
	}
}

func TestAReviewCoversOnlyWhatItsReviewerSaw(t *testing.T) {
	w := newWorld(t, mitigated(Reviewed))
	Must(w.write(alice))
	w.read(bob, search, 0)
	seen := w.layer.unreviewed()[0].SequenceNumber
	Must(w.write(alice))
	for _, through := range []uint64{seen, 0, 1 << 50} {
		_, err := w.layer.review(Principal{ID: "editor"}, Review{through, "peer review"})
		wantReason(t, outward(err), NothingToReview)
	}
	// Nor does it cover an answer that the source gave before it.
	w.onPath = func(q wire.Question, ask asker) []byte { defer w.reviewAll(); return ask(q) }
	w.read(bob, wiki, 0)
	w.restart()
	w.read(bob, wiki, 0.6)
}

func TestNoReviewReleasesAWriteThatIsStillOut(t *testing.T) {
	w := newWorld(t, mitigated(ZeroWarrant))
	unreleasable := func() {
		t.Helper()
		for through := range w.layer.ledger.journal.Head() {
			if _, err := w.layer.review(Principal{ID: "editor"}, Review{through + 1, "the page looks fine"}); err == nil {
				t.Errorf("entry %d was released", through+1)
			}
		}
		if listed := w.layer.unreviewed(); len(listed) != 0 {
			t.Errorf("%v is offered for review", listed)
		}
	}
	w.onPath = func(q wire.Question, ask asker) []byte {
		w.onPath = nil
		unreleasable()
		Must(w.write(alice)) // nor does a later write that has landed make it so
		unreleasable()
		return ask(q)
	}
	Must(w.write(alice))
	w.read(alice, wiki, 0)
	w.reviewAll()
	w.read(alice, wiki, 0.6)
}

func TestAnAgentThatHangsUpDoesNotEndItsWrite(t *testing.T) {
	ctx, hangUp := context.WithCancel(t.Context())
	var w *world
	w = newWorld(t, mitigated(ZeroWarrant), func(c *Config) {
		c.transport = roundTripper(func(r *http.Request) (*http.Response, error) {
			if hangUp(); r.Context().Err() != nil {
				t.Error("the layer stopped waiting for a write that the source still has")
			}
			return w.RoundTrip(r)
		})
	})
	Must(w.layer.As(w.token(alice, RoleAgent)).Call(ctx, NewRequest(wiki, []byte("PUT /page\n\nmine"))))
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestARunningLayerKeepsItsFolderWhenAnotherTakesThePath(t *testing.T) {
	parent := filepath.Join(t.TempDir(), "parent")
	w := newWorld(t, anchored(t), func(c *Config) { c.Dir, c.SegmentSize = filepath.Join(parent, "layer"), 1 })
	w.read(alice, wiki, 0.6)
	Check(t, os.Rename(parent, parent+"-moved"))
	planted := Must(AddPrincipal(w.config.Dir, Principal{ID: "planted", Role: RoleAgent}))
	Check(t, os.Mkdir(filepath.Join(w.config.Dir, "log"), 0o700))

	_, err := w.layer.As(planted).Catalog(t.Context())
	wantReason(t, err, Unauthenticated)
	w.read(alice, wiki, 0.6)
	Check(t, w.layer.upkeep(t.Context()))
	if strays := slices.Concat(Must(filepath.Glob(w.config.Dir+"/log/*")), Must(filepath.Glob(w.config.Dir+"/*.cose"))); len(strays) != 0 {
		t.Errorf("the layer wrote %v", strays)
	}
	w.config.Dir = filepath.Join(parent+"-moved", "layer")
	if report := w.verified(); report.Warranted != 2 || get(w.layer, "/v1/head").Code != http.StatusOK {
		t.Errorf("the log shows %+v", report)
	}
}

func TestEveryDeliveryMustAnswerARequestOfItsOwn(t *testing.T) {
	logged := WAL1
	w := newWorld(t, func(c *Config) { c.Routes[1].Level = &logged })
	w.read(alice, wiki, 0.6)
	w.read(alice, search, 0)
	w.refused("urn:wca:source:nobody", UnknownSource)
	lines := w.export()
	edited := func(line int, from, to string) []string {
		changed := slices.Clone(lines)
		changed[line-1] = strings.ReplaceAll(changed[line-1], from, to)
		return changed
	}
	nonce := hex.EncodeToString(parseLine(lines[1]).Warrant.Attestation.Nonce)
	for name, tc := range map[string]struct {
		lines []string
		entry uint64
	}{
		"no request":              {lines[1:], 1},
		"delivered twice":         {append(lines[:6:6], lines[1]), 7},
		"twice, with no number":   {append(lines[:6:6], edited(2, `"request":1,`, "")[1]), 7},
		"after its refusal":       {[]string{lines[0], edited(6, `"request":5`, `"request":1`)[5], lines[1]}, 3},
		"another query":           {edited(1, "GET /page", "GET /innocent"), 2},
		"another agent":           {edited(1, alice, bob), 2},
		"another source":          {edited(1, string(wiki), string(search)), 2},
		"another nonce":           {edited(1, nonce, strings.Repeat("0", len(nonce))), 2},
		"unsigned, another query": {edited(3, "GET /page", "GET /innocent"), 4},
	} {
		t.Run(name, func(t *testing.T) {
			wantFault(t, verifyLines(rechain(tc.lines, func(*warrant.LogEntry) {}), w.options()), attestlog.Unrequested, tc.entry)
		})
	}
	wantFault(t, verifyLines(rechain(edited(2, `"wal":2`, `"wal":3`), func(*warrant.LogEntry) {}), w.options()), attestlog.BadQuerySignature, 2)
}

func TestAWriteCountsWhateverTheSourceSays(t *testing.T) {
	w := newWorld(t) // the mitigation comes later
	w.onPath = func(q wire.Question, ask asker) []byte { ask(q); return nil }
	_, err := w.write(alice)
	wantReason(t, err, warrant.Malformed)
	w.onPath = nil
	mitigated(ZeroWarrant)(&w.config)
	w.restart()
	w.read(alice, wiki, 0)

	// A write that lands while a read is out taints that read.
	w.onPath = func(q wire.Question, ask asker) []byte {
		w.onPath = nil
		Must(w.write(bob))
		return ask(q)
	}
	w.read(bob, search, 0)
}

func TestOnlyWhatIsDeclaredIsARead(t *testing.T) {
	const tools = `{"result":{"tools":[{"name":"get","annotations":{"readOnlyHint":true}},{"name":"put","annotations":{"readOnlyHint":false}},{"name":"plain"}]}}`
	tool := func(name string) string { return string(query.ToolCall{Name: name}.JSON()) }
	for _, tc := range []struct {
		route         Route
		reads, writes []string
	}{
		{Route{}, []string{"GET /a", "HEAD /a"}, []string{"POST /a", "get /a", "GET /a\nX-HTTP-Method-Override: PUT", "anything else", ""}},
		{Route{Reads: []string{"POST /search*"}}, []string{"POST /search?q=1\n\nbody"}, []string{"GET /a", "PUT /a\nPOST /search"}},
		{Route{Reads: []string{}}, nil, []string{"GET /a"}},
		{Route{MCP: true}, []string{tool("get"), query.ListTools}, []string{tool("put"), tool("plain"), tool("unlisted"), "GET /a",
			`{"method":"tools/call","params":{"name":"get","name":"put"}}`, `{"method":"tools/call","params":{"name":"get","Name":"put"}}`}},
		{Route{MCP: true, Reads: []string{"pl*"}}, []string{tool("plain")}, []string{tool("get")}},
	} {
		w := newWorld(t, func(c *Config) {
			c.Level, c.Routes = WAL1, []Route{{SourceID: wiki, URL: "http://wiki", Mitigation: ReadOnly, MCP: tc.route.MCP, Reads: tc.route.Reads}}
		})
		w.onPath = func(wire.Question, asker) []byte { return wire.Answer{Response: []byte(tools)}.JSON() }
		for _, q := range tc.reads {
			_, err := w.call(alice, wiki, q)
			Check(t, err)
		}
		for _, q := range tc.writes {
			_, err := w.call(alice, wiki, q)
			wantReason(t, err, WriteRefused)
		}
	}
}

func TestRetentionKeepsTheLogVerifiableAndWritesRemembered(t *testing.T) {
	w := newWorld(t, anchored(t), mitigated(ZeroWarrant), func(c *Config) { c.Retention, c.SegmentSize = time.Hour, 5000 })
	Must(w.write(alice))
	var first uint64
	for range 4 {
		for range 5 {
			w.read(bob, wiki, 0.6)
		}
		Check(t, w.layer.upkeep(context.Background()))
		if got := w.verified().First; got < first || first == 0 && got != 1 {
			t.Fatalf("the log starts at %d", got)
		}
		first = w.verified().First
		w.advance(2 * time.Hour)
		w.restart()
	}
	if first < 20 {
		t.Fatalf("the log still starts at %d", first)
	}
	w.read(alice, wiki, 0)
	w.reviewAll()
	w.read(alice, wiki, 0.6)

	// A segment that someone else deleted is a cut.
	Check(t, w.layer.Close())
	Check(t, os.Remove(Must(filepath.Glob(filepath.Join(w.config.Dir, "log", "*.jsonl")))[0]))
	wantFault(t, verifyLines(w.export(), w.options()), attestlog.Cut, 0)
	if _, err := Open(context.Background(), w.config); err == nil || !strings.Contains(err.Error(), journal.ErrDamaged.Error()) {
		t.Errorf("the layer starts: %v", err)
	}
}

func TestATornTailIsMendedAndRecorded(t *testing.T) {
	w := newWorld(t)
	w.read(alice, wiki, 0.6)
	Check(t, w.layer.Close())
	segment := Must(filepath.Glob(filepath.Join(w.config.Dir, "log", "*.jsonl")))[0]
	Check(t, os.WriteFile(segment, append(Must(os.ReadFile(segment)), `{"sequence_nu`...), 0o600))
	w.open()
	w.read(alice, wiki, 0.6)
	if w.verified().Warranted != 2 || !strings.Contains(w.export()[2], `"torn_bytes":13`) {
		t.Errorf("the log is %s", w.export())
	}
}

func TestOnlyAnAnchorShowsThatADeliveryCameBeforeARevocation(t *testing.T) {
	w := newWorld(t, anchored(t))
	w.read(alice, wiki, 0.6)
	w.read(alice, wiki, 0.6)
	w.read(alice, search, 0.9)
	Check(t, w.layer.upkeep(context.Background()))
	early := w.export()
	w.read(alice, wiki, 0.6)
	w.advance(time.Minute)
	w.revokeWiki()
	report := w.verified()
	if r := report.Revocations; report.OK() || len(r) != 1 || r[0].Entries != 3 || r[0].Proven != 2 || r[0].First != 2 || r[0].Last != 10 {
		t.Errorf("got %+v", report)
	}
	if report := verifyLines(early, w.options()); !report.OK() || len(report.Revocations) != 1 {
		t.Errorf("with all anchored: %+v", report)
	}
	w.advance(-time.Hour)
	if w.revokeWiki(); verifyLines(early, w.options()).Unproven() != 2 {
		t.Error("an anchor made after the revocation counts")
	}
	w.advance(-25 * time.Hour)
	w.revokeWiki()
	wantFault(t, verifyLines(early, w.options()), warrant.Revoked, 2)
}

func selfSigned(key crypto.Signer) tls.Certificate {
	certificate := Must(pki.NewAccessCA(key, time.Now().Add(-time.Hour), time.Now().Add(time.Hour))).Certificate
	return tls.Certificate{Certificate: [][]byte{certificate.Raw}, PrivateKey: key, Leaf: certificate}
}

// wal3 returns a WAL-3 world whose one source serves real TLS as server says, and alice's key.
func wal3(t *testing.T, server *tls.Config) (*world, crypto.Signer) {
	w, key, client := unopened(t, t.TempDir()), NewKey(), selfSigned(NewKey())
	source := httptest.NewUnstartedServer(w.handlers["search"])
	source.TLS, source.Config.ErrorLog = server, log.New(io.Discard, "", 0)
	source.StartTLS()
	t.Cleanup(source.Close)
	w.tokens[alice] = Must(AddPrincipal(w.config.Dir, Principal{ID: alice, Role: RoleAgent, Key: PublicKey(key)}))
	w.config.Level, w.config.transport, w.config.SourceCAs = WAL3, nil, x509.NewCertPool()
	w.config.Routes = []Route{{SourceID: search, URL: source.URL, Mitigation: ReadOnly}}
	w.config.ClientCertificate = func() (*tls.Certificate, error) { return &client, nil }
	anchored(t)(&w.config)
	w.open()
	t.Cleanup(func() { Check(t, w.layer.Close()) })
	return w, key
}

func mutualTLS(key crypto.Signer, auth tls.ClientAuthType) *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{selfSigned(key)}, ClientAuth: auth}
}

func (w *world) signed(key crypto.Signer, change func(*Request)) error {
	request := NewRequest(search, []byte("GET /page"))
	Check(w.t, request.Sign(alice, key, w.now()))
	change(&request)
	_, err := w.send(alice, request)
	return err
}

func unchanged(*Request) {}

func TestWAL3TakesOnlyFreshQueriesThatTheAgentSigned(t *testing.T) {
	w, key := wal3(t, mutualTLS(sharedHierarchy().sources[search].Key, tls.RequireAnyClientCert))
	Check(t, w.signed(key, unchanged))
	w.refused(search, UnsignedQuery)
	wantReason(t, w.signed(NewKey(), unchanged), BadQuerySignature)
	wantReason(t, w.signed(key, func(r *Request) { r.Query = []byte("GET /other") }), BadQuerySignature)
	wantReason(t, w.signed(key, func(r *Request) { r.Nonce[0]++ }), BadQuerySignature)
	wantReason(t, w.signed(key, func(r *Request) { r.DerivedFrom = []uint64{2} }), BadQuerySignature)
	wantReason(t, w.signed(key, func(*Request) { w.advance(6 * time.Minute) }), StaleQuery)
	if report := w.verified(); report.SignedQueries != 2 {
		t.Errorf("the log shows %+v", report)
	}
	wantFault(t, verifyLines(rechain(w.export()[:3], func(e *warrant.LogEntry) {
		if e.Query != nil {
			e.Query = []byte("GET /other")
		}
	}), w.options()), attestlog.BadQuerySignature, 3)
}

func TestWAL3TalksOnlyToTheSourceAndOnlyOverMutualTLS(t *testing.T) {
	for name, server := range map[string]*tls.Config{
		"no client certificate asked for": mutualTLS(sharedHierarchy().sources[search].Key, tls.NoClientCert),
		"a key that is not the source's":  mutualTLS(NewKey(), tls.RequireAnyClientCert),
	} {
		w, key := wal3(t, server)
		if wantReason(t, w.signed(key, unchanged), SourceUnavailable); w.asked != 0 {
			t.Errorf("%s: the query left", name)
		}
	}
}

func TestWAL3StopsWhenAnchoringHasFailedForTooLong(t *testing.T) {
	w, key := wal3(t, mutualTLS(sharedHierarchy().sources[search].Key, tls.RequireAnyClientCert))
	away := httptest.NewServer(http.NotFoundHandler())
	defer away.Close()
	anchoring, service := w.layer.config.Anchoring, w.config.Anchoring.URL
	anchoring.URL, w.layer.anchorer.client = away.URL, nil
	for range 3 {
		Check(t, w.signed(key, unchanged))
		if w.layer.upkeep(context.Background()) == nil {
			t.Fatal("anchored with no service")
		}
	}
	w.advance(16 * time.Minute)
	wantReason(t, w.signed(key, unchanged), AnchorOverdue)
	anchoring.URL = service
	Check(t, w.layer.upkeep(context.Background()))
	if report := w.verified(); report.Anchors != 3 || report.AnchoredThrough != report.Last-1 {
		t.Errorf("the log shows %+v", report)
	}
	Check(t, w.signed(key, unchanged))
}

func TestASetUpThatCannotKeepItsWordDoesNotStart(t *testing.T) {
	passes := WAL0
	for want, adjust := range map[string]func(*Config){
		"a CA's public address": func(c *Config) { c.Trust.Status, c.Trust.Offline = nil, true },
		"two routes":            func(c *Config) { c.Routes[1].SourceID = wiki },
		"between 0 and 1":       func(c *Config) { c.Routes[0].Standing[Domain] = 1.5 },
		"not a mitigation":      mitigated("readonly"),
		"would not be seen":     func(c *Config) { c.Routes[0].Level = &passes },
		"retention must":        func(c *Config) { c.Retention = time.Minute },
		"cannot be WAL-0": func(c *Config) {
			c.Level, c.Routes = WAL3, []Route{{SourceID: wiki, URL: "http://wiki", Level: &passes}}
		},
	} {
		w := unopened(t, t.TempDir())
		adjust(&w.config)
		if _, err := Open(context.Background(), w.config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRecentForgetsNothingThatMustBeKept(t *testing.T) {
	r, now := recent[int, bool]{keep: time.Minute}, time.Now()
	fill := func(from int) {
		for i := range generationSize + 1 {
			r.add(from+i, true, now)
		}
	}
	fill(0)
	fill(1 << 24)
	if kept, _ := r.get(0); !kept {
		t.Error("a key was forgotten too soon")
	}
	r.add(-1, true, now.Add(time.Minute))
	if kept, _ := r.get(0); kept {
		t.Error("the old generation is never forgotten")
	}
}
