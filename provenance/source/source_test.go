package source

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

func certified(name string) Config {
	issuer, key := NewRoot("root", time.Now()).NewWCA("health"), NewKey()
	return Config{Key: key, Credential: Must(warrant.NewCredential(issuer.NewSource(name, key).JSON, []warrant.WCACertificate{issuer.JSON}))}
}

var nonce = make([]byte, 16)

func ask(h *Handler, query string) (status int, _ wire.Answer) {
	out := httptest.NewRecorder()
	h.ServeHTTP(out, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(wire.Question{Query: []byte(query), Nonce: nonce, AgentID: "agent"}.JSON())))
	answer, _ := wire.ParseAnswer(out.Body.Bytes())
	return out.Code, answer
}

func service(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Set-Cookie", "session=secret")
	switch r.URL.Path {
	case "/missing":
		w.WriteHeader(http.StatusNotFound)
	case "/moved":
		w.Header().Set("Location", "/echo")
		w.WriteHeader(http.StatusFound)
	case "/huge":
		_, _ = w.Write(make([]byte, 2000))
	case "/short":
		w.Header().Set("Content-Length", "14")
		fmt.Fprint(w, "half an ans")
	case "/long":
		w.Header().Set("Content-Length", "14")
		fmt.Fprint(w, "half an ans")
		fmt.Fprint(w, "wer, and more")
	case "/unchanged":
		w.Header().Del("Content-Type")
		w.Header().Set("Content-Length", "14")
		w.WriteHeader(http.StatusNotModified)
	case "/broken":
		fmt.Fprint(w, "half an ans")
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	default:
		fmt.Fprintf(w, "%s %s %s %s %s", r.Method, r.RequestURI, r.Header.Get(AgentHeader), r.Header.Get("Content-Type"), Must(io.ReadAll(r.Body)))
	}
}

func TestWhatIsSignedIsTheServicesWholeAnswerWithItsStatus(t *testing.T) {
	config := certified("drugs")
	config.Limits.MaxResponse = 1000
	server := httptest.NewServer(http.HandlerFunc(service))
	defer server.Close()
	for kind, h := range map[string]*Handler{
		"wrapped":    Must(New(config, Must(HTTP(server.URL, nil, nil)))),
		"middleware": Must(Middleware(config, http.HandlerFunc(service))),
	} {
		for query, want := range map[string]string{
			"GET /echo?a=b%20c":                           "HTTP 200\nContent-Type: text/plain\n\nGET /echo?a=b%20c agent  ",
			"POST /echo\r\nContent-Type: a/b\r\n\r\n\xff": "HTTP 200\nContent-Type: text/plain\n\nPOST /echo agent a/b \xff",
			"HEAD /short":                                 "HTTP 200\nContent-Type: text/plain\n\n",
			"GET /unchanged":                              "HTTP 304\n\n",
			"GET /missing":                                "HTTP 404\nContent-Type: text/plain\n\n",
			"GET /moved":                                  "HTTP 302\nContent-Type: text/plain\nLocation: /echo\n\n",
		} {
			_, a := ask(h, query)
			digest := warrant.Hash([]byte(query), []byte(want), []byte(a.Timestamp.String()), nonce, []byte("agent"))
			if string(a.Response) != want || !PublicKey(config.Key).Verify(digest, a.Signature) {
				t.Errorf("%s, %q: got %q", kind, query, a.Response)
			}
		}
		for _, query := range []string{"GET /huge", "GET /broken", "GET /short", "GET /long"} {
			if status, a := ask(h, query); status != http.StatusBadGateway || a.Signature != nil {
				t.Errorf("%s, %q: got %d %q", kind, query, status, a.Response)
			}
		}
	}
}

func TestAQueryCannotSteerToAnotherHostOrAboveTheBase(t *testing.T) {
	var strays atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strays.Add(1) }))
	defer other.Close()
	elsewhere := Must(url.Parse(other.URL)).Host
	own := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(path.Clean(r.URL.Path)+"/", "/base/") || r.Host == elsewhere {
			strays.Add(1)
		}
		http.Redirect(w, r, other.URL, http.StatusTemporaryRedirect)
	}))
	defer own.Close()
	h := Must(New(Config{Unsigned: true}, Must(HTTP(own.URL+"/base/", nil, nil))))

	for _, query := range []string{
		"GET " + other.URL, "GET //" + elsewhere, "GET @" + elsewhere, "CONNECT " + elsewhere, "GET /a\nHost: " + elsewhere, "GET *", "GET ",
		"GET /../x", "GET /%2e%2e/x", "GET /a/..%2f..%2fx", "GET /%252e%252e/x", "GET /..;/x", `GET /\` + elsewhere, "GET /a HTTP/1.1", "GET /a\rb",
	} {
		if status, _ := ask(h, query); status != http.StatusBadRequest {
			t.Errorf("%q: got %d", query, status)
		}
	}
	pieces := rapid.SampledFrom([]string{"/", "//", ".", "..", "%2e", "%2F", "%", "?", "#", "@", ":", ";", `\`, "a", "http://", elsewhere, "\n"})
	rapid.Check(t, func(t *rapid.T) { ask(h, "GET /"+strings.Join(rapid.SliceOfN(pieces, 0, 6).Draw(t, "target"), "")) })
	if status, _ := ask(h, "GET /a"); status != http.StatusOK || strays.Load() != 0 {
		t.Errorf("got %d, and %d stray requests", status, strays.Load())
	}
}

func TestTheRateLimitHoldsAndABurstShowsAsUnusual(t *testing.T) {
	config, now := certified("drugs"), time.Now()
	config.Now, config.Rate = func() time.Time { return now }, 100
	h := Must(Middleware(config, http.HandlerFunc(service)))
	for range 10 {
		for range 12 {
			ask(h, "GET /")
		}
		if now = now.Add(time.Minute); h.Stats().Unusual {
			t.Fatalf("a steady load is unusual: %+v", h.Stats())
		}
	}
	for range 110 {
		ask(h, "GET /")
	}
	now = now.Add(time.Minute)
	if s := h.Stats(); s.Signed != 220 || s.Limited != 10 || !s.Unusual || s.VolumeRatio != 100.0/12 {
		t.Errorf("got %+v", s)
	}
	if now = now.Add(time.Minute); h.Stats().Unusual {
		t.Error("it stays unusual")
	}
}

func TestARenewalThatDoesNotFitChangesNothing(t *testing.T) {
	first, next, foreign := certified("drugs"), certified("drugs"), certified("other")
	h := Must(Middleware(first, http.HandlerFunc(service)))
	signsWith := func(c Config) {
		t.Helper()
		_, a := ask(h, "GET /")
		if !PublicKey(c.Key).Verify(warrant.Hash([]byte("GET /"), a.Response, []byte(a.Timestamp.String()), nonce, []byte("agent")), a.Signature) {
			t.Error("another key signs")
		}
	}
	if h.Renew(first.Key, next.Credential) == nil || h.Renew(foreign.Key, foreign.Credential) == nil {
		t.Error("a misfit was taken up")
	}
	signsWith(first)
	Check(t, h.Renew(next.Key, next.Credential))
	signsWith(next)
}
