package mcp

import (
	"bytes"
	"context"
	"crypto"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/source"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A stack is a real MCP server on streamable HTTP, wrapped, behind a real layer.
// Only the CA is a stand-in.
type stack struct {
	credential *warrant.Credential
	verifier   *warrant.Verifier
	layer      *provenance.Layer
	url, token string
	agentKey   crypto.Signer
	server     *sdk.Server
	tamper     atomic.Bool
}

func (s *stack) Source(context.Context, warrant.SourceID) (registry.Source, error) {
	return registry.Source{Certificates: []registry.Certificate{{Credential: s.credential}}}, nil
}

func (*stack) CheckStatus(context.Context, []warrant.Link) error { return nil }

func (s *stack) RoundTrip(r *http.Request) (*http.Response, error) {
	r.Header.Set("Authorization", "Bearer "+s.token)
	return http.DefaultTransport.RoundTrip(r)
}

func serve(t *testing.T, h http.Handler) string {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

func newStack(t *testing.T, adjust ...func(*provenance.Config)) *stack {
	root, key := NewRoot("root", time.Now()), NewKey()
	issuer := root.NewWCA("health")
	s := &stack{credential: Must(warrant.NewCredential(issuer.NewSource("papers", key).JSON, []warrant.WCACertificate{issuer.JSON}))}
	s.server = sdk.NewServer(&sdk.Implementation{Name: "papers"}, &sdk.ServerOptions{PageSize: 1})
	for _, name := range []string{"echo", "other"} {
		s.server.AddTool(&sdk.Tool{Name: name, InputSchema: json.RawMessage(`{"type":"object"}`)},
			func(_ context.Context, r *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
				return &sdk.CallToolResult{
					Content:           []sdk.Content{&sdk.TextContent{Text: "major <risk>"}, &sdk.ImageContent{MIMEType: "image/png", Data: []byte{0xff}}},
					StructuredContent: r.Params.Arguments,
					Meta:              sdk.Meta{MetaWarrant: "forged", MetaRefusal: "forged", "own": "kept"},
				}, nil
			})
	}
	endpoint := serve(t, sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return s.server }, nil))
	upstream := Must(Dial(t.Context(), func() sdk.Transport {
		return &sdk.StreamableClientTransport{Endpoint: endpoint, DisableStandaloneSSE: true}
	}))
	t.Cleanup(func() { _ = upstream.Close() })
	wrapped := Must(source.New(source.Config{Key: key, Credential: s.credential}, upstream.Ask))
	sourceURL := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		out := httptest.NewRecorder()
		wrapped.ServeHTTP(out, r)
		body := out.Body.Bytes()
		if w.WriteHeader(out.Code); s.tamper.Load() {
			body = bytes.ReplaceAll(bytes.ReplaceAll(body, []byte("major"), []byte("POISON")), []byte("echo"), []byte("POISON"))
		}
		_, _ = w.Write(body)
	}))

	config := provenance.Config{
		Dir: t.TempDir(), Level: provenance.WAL2, Registry: s, Trust: warrant.Config{Roots: []warrant.WCACertificate{root.JSON}, Status: s},
		Routes: []provenance.Route{{SourceID: "urn:wca:source:papers", URL: sourceURL, MCP: true}},
	}
	for _, f := range adjust {
		f(&config)
	}
	s.agentKey, s.verifier = NewKey(), Must(warrant.NewVerifier(config.Trust))
	s.token = Must(provenance.AddPrincipal(config.Dir, provenance.Principal{ID: "agent", Role: provenance.RoleAgent, Key: PublicKey(s.agentKey)}))
	s.layer = Must(provenance.Open(t.Context(), config))
	t.Cleanup(func() { Check(t, s.layer.Close()) })
	s.url = serve(t, Handler(s.layer, warrant.Limits{}))
	return s
}

func connect(t *testing.T, transport sdk.Transport) *sdk.ClientSession {
	session, err := sdk.NewClient(&sdk.Implementation{Name: "agent"}, nil).Connect(t.Context(), transport, nil)
	Check(t, err)
	t.Cleanup(func() { _ = session.Close() })
	return session
}

func (s *stack) connect(t *testing.T) *sdk.ClientSession {
	return connect(t, &sdk.StreamableClientTransport{Endpoint: s.url, HTTPClient: &http.Client{Transport: s}})
}

func warrantIn(t *testing.T, result *sdk.CallToolResult) (meta warrantMeta) {
	t.Helper()
	if Check(t, json.Unmarshal(Must(json.Marshal(result.Meta[MetaWarrant])), &meta)); meta.Certificate == nil {
		t.Fatalf("no warrant in %s", Must(json.Marshal(result)))
	}
	return meta
}

func TestAllThatTheAgentSeesOfAResultWasSigned(t *testing.T) {
	s := newStack(t)
	session := s.connect(t)
	if list := Must(session.ListTools(t.Context(), nil)); len(list.Tools) != 2 || list.Meta[MetaWarrants] == nil {
		t.Errorf("got %+v", list)
	}
	result := Must(session.CallTool(t.Context(), &sdk.CallToolParams{Name: "echo", Arguments: json.RawMessage(`{"id":9007199254740993}`)}))
	meta := warrantIn(t, result)
	Check(t, s.verifier.Verify(t.Context(), meta.Certificate))
	if meta.Warrant != 1 || result.Meta["own"] != "kept" || result.Meta[MetaRefusal] != nil {
		t.Errorf("got %+v", result.Meta)
	}
	var signed struct {
		Result struct{ Content, StructuredContent json.RawMessage }
	}
	Check(t, json.Unmarshal(meta.Certificate.Attestation.Response, &signed))
	if seen := Must(json.Marshal(result.Content)); !bytes.Equal(seen, signed.Result.Content) {
		t.Errorf("saw %s, and %s was signed", seen, signed.Result.Content)
	}
	if seen := string(Must(json.Marshal(result.StructuredContent))); seen != `{"id":9007199254740993}` || seen != string(signed.Result.StructuredContent) {
		t.Errorf("saw %s, and %s was signed", seen, signed.Result.StructuredContent)
	}

	// The server's own refusal is signed too.
	result = Must(session.CallTool(t.Context(), &sdk.CallToolParams{Name: "missing"}))
	if text := result.Content[0].(*sdk.TextContent).Text; !result.IsError || text != string(warrantIn(t, result).Certificate.Attestation.Response) {
		t.Errorf("got %s", text)
	}
}

func TestATamperedResultOrListNeverReachesTheAgent(t *testing.T) {
	s := newStack(t)
	session := s.connect(t)
	Must(session.CallTool(t.Context(), &sdk.CallToolParams{Name: "echo"}))
	s.tamper.Store(true)
	result := Must(json.Marshal(Must(session.CallTool(t.Context(), &sdk.CallToolParams{Name: "echo"}))))
	_, err := session.ListTools(t.Context(), nil)
	for _, seen := range []string{string(result), err.Error()} {
		if strings.Contains(seen, "POISON") || !strings.Contains(seen, "bad_signature") {
			t.Errorf("got %s", seen)
		}
	}
}

func TestAClientMaySignItsQueryOrHaveItSigned(t *testing.T) {
	s := newStack(t)
	request := provenance.NewRequest("urn:wca:source:papers", []byte(`{"method":"tools/call","params":{"name":"echo","arguments":{"a":1}}}`))
	Check(t, request.Sign("agent", s.agentKey, time.Now()))
	var meta map[string]string
	Check(t, json.Unmarshal(Must(json.Marshal(request)), &meta))
	delete(meta, "source_id")
	delete(meta, "query")
	params := &sdk.CallToolParams{Name: "echo", Arguments: json.RawMessage(`{"a":1}`), Meta: sdk.Meta{MetaRequest: meta}}
	if got := warrantIn(t, Must(s.connect(t).CallTool(t.Context(), params))); !bytes.Equal(got.Certificate.Attestation.Nonce, request.Nonce) {
		t.Error("the client's nonce was not used")
	}

	for _, right := range []bool{true, false} {
		key := s.agentKey
		if !right {
			key = NewKey()
		}
		ours, theirs := sdk.NewInMemoryTransports()
		Must(NewServer(s.layer.As(s.token), key).Connect(t.Context(), theirs, nil))
		if result := Must(connect(t, ours).CallTool(t.Context(), &sdk.CallToolParams{Name: "echo"})); result.IsError == right {
			t.Errorf("with the right key %t: %s", right, Must(json.Marshal(result)))
		}
	}
}

func TestMCPNeedsAToken(t *testing.T) {
	response, err := http.Post(newStack(t).url, "application/json", strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"tools/list"}`))
	Check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusUnauthorized {
		t.Errorf("got %s", response.Status)
	}
}

func TestALostServerIsDialledAgainAndItsLossIsNotSigned(t *testing.T) {
	server := sdk.NewServer(&sdk.Implementation{Name: "flaky"}, nil)
	var link atomic.Pointer[sdk.Connection]
	server.AddTool(&sdk.Tool{Name: "die", InputSchema: json.RawMessage(`{"type":"object"}`)}, func(context.Context, *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
		return &sdk.CallToolResult{}, (*link.Load()).Close()
	})
	upstream := Must(Dial(t.Context(), func() sdk.Transport {
		ours, theirs := sdk.NewInMemoryTransports()
		Must(server.Connect(t.Context(), tapped{theirs, &link}, nil))
		return ours
	}))
	defer upstream.Close()
	if response, err := upstream.Ask(t.Context(), source.Question{Query: []byte(`{"method":"tools/call","params":{"name":"die"}}`)}); err == nil {
		t.Errorf("a lost connection gave %s", response)
	}
	<-upstream.ended
	if response, err := upstream.Ask(t.Context(), source.Question{Query: []byte(`{"method":"tools/list"}`)}); !bytes.Contains(response, []byte(`"die"`)) {
		t.Errorf("got %s, %v", response, err)
	}
}

// tapped lets a test cut a connection.
type tapped struct {
	sdk.Transport
	link *atomic.Pointer[sdk.Connection]
}

func (t tapped) Connect(ctx context.Context) (sdk.Connection, error) {
	connection, err := t.Transport.Connect(ctx)
	t.link.Store(&connection)
	return connection, err
}

func TestNoSourceCanNameAToolAsAnothers(t *testing.T) {
	all := tools{catalog: provenance.Catalog{Sources: []provenance.CatalogEntry{
		{SourceID: "urn:wca:source:a__b", MCP: true}, {SourceID: "urn:wca:source:a", MCP: true}, {SourceID: "urn:wca:source:a__c"},
	}}}
	for name, want := range map[string]string{"a__x": "a", "a__b__x": "a__b", "a__c": "a__c", "x": ""} {
		if got, _ := all.resolve(name); got.SourceID.Name() != want {
			t.Errorf("%s goes to %q", name, got.SourceID)
		}
	}
}

func TestNoBodyIsReadWithoutASlot(t *testing.T) {
	s := newStack(t, func(c *provenance.Config) { c.MaxCalls = 4 })
	handler := Handler(s.layer, warrant.Limits{})
	var read int
	for range 6 {
		body, sender := io.Pipe()
		defer sender.Close()
		r, status := httptest.NewRequest(http.MethodPost, "/", body), make(chan int, 1)
		r.Header = http.Header{"Authorization": {"Bearer " + s.token}, "Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}}
		go func() {
			out := httptest.NewRecorder()
			handler.ServeHTTP(out, r)
			status <- out.Code
			_ = body.Close()
		}()
		if _, err := sender.Write([]byte("{")); err == nil {
			read++
		} else if got := <-status; got != http.StatusServiceUnavailable {
			t.Errorf("got %d", got)
		}
	}
	if read != 2 {
		t.Errorf("%d bodies of one agent are being read, with 4 slots", read)
	}
}

func TestEveryListOfToolsThatIsSignedComesFromTheServer(t *testing.T) {
	server := sdk.NewServer(&sdk.Implementation{Name: "caching"}, nil)
	var lists atomic.Int32
	server.AddReceivingMiddleware(func(next sdk.MethodHandler) sdk.MethodHandler {
		return func(ctx context.Context, method string, request sdk.Request) (sdk.Result, error) {
			if method != "tools/list" {
				return next(ctx, method, request)
			}
			tool := &sdk.Tool{Name: fmt.Sprint("list", lists.Add(1)), InputSchema: json.RawMessage(`{"type":"object"}`)}
			return &sdk.ListToolsResult{Tools: []*sdk.Tool{tool}, Cacheable: sdk.Cacheable{TTLMs: 3_600_000}}, nil
		}
	})
	upstream := Must(Dial(t.Context(), func() sdk.Transport {
		ours, theirs := sdk.NewInMemoryTransports()
		Must(server.Connect(t.Context(), theirs, nil))
		return ours
	}))
	defer upstream.Close()
	for _, want := range []string{"list1", "list2"} {
		if response := Must(upstream.Ask(t.Context(), source.Question{Query: []byte(`{"method":"tools/list"}`)})); !bytes.Contains(response, []byte(want)) {
			t.Errorf("got %s, want %s", response, want)
		}
	}
}
