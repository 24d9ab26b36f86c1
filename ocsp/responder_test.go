package ocsp

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	xocsp "golang.org/x/crypto/ocsp"

	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func (s *site) request(serial warrant.Serial, nonce []byte) []byte {
	return marshalRequest(newIssuerRef(crypto.SHA1, s.health.JSON.ID, s.health.JSON.PublicKey), serial, nonce)
}

func (s *site) post(der []byte) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	s.responder.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/ocsp", bytes.NewReader(der)))
	return w
}

// ask has golang.org/x/crypto/ocsp read the answer: a status, or the refusal negated.
func (s *site) ask(serial warrant.Serial) int {
	return s.read(s.post(s.request(serial, nil)).Body.Bytes())
}

func (s *site) read(body []byte) int {
	r, err := xocsp.ParseResponse(body, s.health.X509)
	if refused, ok := err.(xocsp.ResponseError); ok { //nolint:errorlint // it is never wrapped
		return -int(refused.Status)
	}
	return Must(r, err).Status
}

func wantStatus(t *testing.T, when string, got, want int) {
	t.Helper()
	if got != want {
		t.Errorf("%s: status %d, want %d", when, got, want)
	}
}

func TestOpenSSLVerifiesAnswersWithNoncesHashesAndLists(t *testing.T) {
	s := newSite(t)
	other := s.health.NewSource("other", NewKey())
	s.revoke(other.JSON.Serial())
	dir := t.TempDir()
	for name, der := range map[string][]byte{"root": s.root.X509.Raw, "health": s.health.X509.Raw, "drugs": s.source.X509.Raw, "other": other.X509.Raw} {
		Check(t, os.WriteFile(filepath.Join(dir, name), pki.PEM(der), 0o600))
	}
	for args, want := range map[string][]string{
		"-issuer health -cert drugs":                           {"drugs: good"},
		"-issuer health -sha256 -cert drugs -no_nonce":         {"drugs: good"},
		"-issuer health -sha512 -cert drugs":                   {"drugs: good"},
		"-issuer health -cert drugs -cert other -serial 0x123": {"drugs: good", "other: revoked", "Reason: keyCompromise", "0x123: unknown"},
		"-issuer root -cert health":                            {"health: good"},
	} {
		cmd := exec.Command("openssl", append([]string{"ocsp", "-url", s.url + "/ocsp", "-CAfile", "root"}, strings.Fields(args)...)...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		for _, line := range append(want, "Response verify OK") {
			if err != nil || !strings.Contains(string(out), line) || strings.Contains(string(out), "WARNING") {
				t.Errorf("%s: want %q in: %s (%v)", args, line, out, err)
			}
		}
	}
}

func TestGETTakesBase64HoweverItIsSpelt(t *testing.T) {
	s := newSite(t)
	serial := warrant.Serial{0x40, 0, 0xff, 0xff, 0xff, 0xfb, 0xef, 0xbe}
	s.set(serial, Record{Status: Good})
	text := base64.StdEncoding.EncodeToString(s.request(serial, nil))
	if !strings.Contains(text, "//") || !strings.Contains(text, "+") || !strings.Contains(text, "=") {
		t.Fatalf("%s lacks the awkward characters", text)
	}
	for _, path := range []string{
		text, "/" + text, url.QueryEscape(text), url.PathEscape(text), strings.TrimRight(text, "="),
		strings.ReplaceAll(text, "+", "%20"), base64.URLEncoding.EncodeToString(s.request(serial, nil)),
	} {
		response := Must(http.Get(s.url + "/ocsp/" + path)) //nolint:bodyclose // closed below
		wantStatus(t, path, s.read(Must(io.ReadAll(response.Body))), xocsp.Good)
		Check(t, response.Body.Close())
	}
}

func TestOnlyReusableAnswersCarryCacheHeaders(t *testing.T) {
	s := newSite(t)
	get := func(der []byte, etag string) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/ocsp/"+base64.URLEncoding.EncodeToString(der), nil)
		r.Header.Set("If-None-Match", etag)
		s.responder.ServeHTTP(w, r)
		return w
	}
	good := s.request(s.links[0].Serial, nil)
	header := get(good, "").Header()
	if !strings.HasPrefix(header.Get("Cache-Control"), "max-age=60, public") ||
		!Must(http.ParseTime(header.Get("Expires"))).Equal(s.now().Add(time.Hour)) ||
		!Must(http.ParseTime(header.Get("Last-Modified"))).Equal(s.now()) {
		t.Errorf("headers: %v", header)
	}
	if code := get(good, header.Get("ETag")).Code; code != http.StatusNotModified {
		t.Errorf("with its ETag: %d", code)
	}
	for name, der := range map[string][]byte{
		"nonce": s.request(s.links[0].Serial, []byte("\x04\x01a")), "unknown": s.request(warrant.Serial{0x40}, nil), "refused": {1},
	} {
		if got := get(der, "").Header().Get("Cache-Control"); got != "no-store" {
			t.Errorf("%s: Cache-Control: %s", name, got)
		}
	}
}

func TestAnswerIsSignedOnceAndDroppedOnRevocation(t *testing.T) {
	s := newSite(t)
	serial := s.links[0].Serial
	var askers sync.WaitGroup
	for range 20 {
		askers.Go(func() { wantStatus(t, "before", s.ask(serial), xocsp.Good) })
	}
	askers.Wait()
	if n := s.signatures.Load(); n != 1 {
		t.Errorf("%d signatures for one answer", n)
	}
	s.revoke(serial)
	wantStatus(t, "after", s.ask(serial), xocsp.Revoked)
}

func TestRevocationWhileGoodIsBeingSignedIsNotLost(t *testing.T) {
	s := newSite(t)
	serial := s.links[0].Serial
	s.beforeSign.Store(new(func() { s.revoke(serial) }))
	wantStatus(t, "the racing request", s.ask(serial), xocsp.Good)
	wantStatus(t, "the next", s.ask(serial), xocsp.Revoked)
}

func TestNewCertificateIsGoodAtOnce(t *testing.T) {
	s := newSite(t)
	serial := warrant.Serial{0x41}
	wantStatus(t, "before issuance", s.ask(serial), xocsp.Unknown)
	s.set(serial, Record{Status: Good})
	wantStatus(t, "after", s.ask(serial), xocsp.Good)
}

func TestCachedAnswerOutlastsAnOutageButNeverItsNextUpdate(t *testing.T) {
	s := newSite(t)
	serial := s.links[0].Serial
	s.ask(serial)
	s.advance(31 * time.Minute)
	s.ask(serial)
	if n := s.signatures.Load(); n != 2 {
		t.Errorf("%d signatures; an answer is renewed at half its validity", n)
	}
	s.keyAway.Store(true)
	s.advance(time.Hour - time.Second)
	wantStatus(t, "just inside", s.ask(serial), xocsp.Good)
	s.advance(time.Second)
	wantStatus(t, "at nextUpdate", s.ask(serial), -int(xocsp.TryLater))
}

func TestNothingIsServedWhenCutOffOrForADroppedIssuer(t *testing.T) {
	s := newSite(t)
	serial := s.links[0].Serial
	s.ask(serial)
	s.cutOff.Store(true)
	if w := s.post(s.request(serial, nil)); w.Code != http.StatusServiceUnavailable || s.read(w.Body.Bytes()) != -int(xocsp.TryLater) {
		t.Errorf("cut off: %d %x", w.Code, w.Body)
	}
	s.cutOff.Store(false)
	Check(t, s.responder.SetIssuers(nil))
	wantStatus(t, "issuer dropped", s.ask(serial), -int(xocsp.Unauthorized))
}

func TestFloodOfNoncesIsShedAndLeavesCacheableAnswersAlone(t *testing.T) {
	s := newSite(t)
	serial := s.links[0].Serial
	withNonce := s.request(serial, []byte("\x04\x01a"))
	s.responder.oneOff.enter(t.Context()) // its only slot: as if a signature were slow
	var flood sync.WaitGroup
	for range maxWaiting {
		flood.Go(func() { s.post(withNonce) })
	}
	eventually(t, "a full queue", func() bool { return s.responder.oneOff.waiting.Load() == maxWaiting })
	wantStatus(t, "one nonce more", s.read(s.post(withNonce).Body.Bytes()), -int(xocsp.TryLater))
	wantStatus(t, "an unknown serial", s.ask(warrant.Serial{0x42}), -int(xocsp.TryLater))
	wantStatus(t, "a verifier", s.ask(serial), xocsp.Good)
	s.responder.oneOff.leave()
	flood.Wait()
	if n := s.responder.singles.Len(); n != 1 {
		t.Errorf("%d answers were cached, want the verifier's alone", n)
	}
}

func TestMalformedRequestsAreRefusedUnsigned(t *testing.T) {
	s := newSite(t)
	good := s.request(s.links[0].Serial, nil)
	for name, der := range map[string][]byte{
		"empty": nil, "cut short": good[:len(good)-1], "trailing byte": append(good[:len(good):len(good)], 0),
		"no CertID": {0x30, 4, 0x30, 2, 0x30, 0}, "huge": make([]byte, 1<<20),
		"empty nonce": s.request(s.links[0].Serial, []byte{4, 0}), "long nonce": s.request(s.links[0].Serial, make([]byte, 132)),
	} {
		wantStatus(t, name, s.read(s.post(der).Body.Bytes()), -int(xocsp.Malformed))
	}
	if s.signatures.Load() != 0 {
		t.Error("a malformed request cost a signature")
	}
}
