package ocsp

import (
	"context"
	"crypto"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/feed"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

// A site is a real Responder and feed over a table in memory, with a clock
// and faults that the test controls. The daemon's tests use the real registry.
type site struct {
	root, health pkitest.CA
	source       pki.Source
	links        []warrant.Link
	responder    *Responder
	url          string

	clock      atomic.Int64 // Unix seconds
	signatures atomic.Int32
	requests   atomic.Int32
	keyAway    atomic.Bool
	cutOff     atomic.Bool
	feedAway   atomic.Bool
	beforeSign atomic.Pointer[func()]
	ocsp       atomic.Pointer[[]byte] // if set, the body of every OCSP answer

	mu      sync.Mutex
	records map[warrant.Serial]Record
	revoked []warrant.Serial
	news    chan struct{}
	crls    map[string][]byte
}

func newSite(t *testing.T) *site {
	s := &site{news: make(chan struct{}), crls: map[string][]byte{}}
	s.clock.Store(time.Now().Unix())
	s.root = pkitest.NewRoot("root", s.now())
	s.health = s.root.NewWCA("health")
	s.source = s.health.NewSource("drugs", pkitest.NewKey())
	s.links = []warrant.Link{
		{Subject: "urn:wca:source:drugs", Serial: s.source.JSON.Serial(), Issuer: s.health.JSON.ID, IssuerKey: s.health.JSON.PublicKey},
		{Subject: "urn:wca:authority:health", Serial: s.health.JSON.Serial(), Issuer: s.root.JSON.ID, IssuerKey: s.root.JSON.PublicKey},
	}
	s.records = map[warrant.Serial]Record{s.links[0].Serial: {Status: Good}, s.links[1].Serial: {Status: Good}}
	s.responder = pkitest.Must(NewResponder(ResponderConfig{Backend: s, Now: s.now, Signers: 1}))
	delegateKey := pkitest.NewKey()
	rootIssuer := issuerOf(s.root, siteKey{delegateKey, s})
	rootIssuer.Delegate = s.root.Delegate(pkitest.PublicKey(delegateKey), s.now().AddDate(0, 6, 0))
	pkitest.Check(t, s.responder.SetIssuers([]Issuer{issuerOf(s.health, siteKey{s.health.Key, s}), rootIssuer}))

	server := httptest.NewServer(s)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func issuerOf(ca pkitest.CA, key crypto.Signer) Issuer {
	return Issuer{ID: ca.JSON.ID, PublicKey: ca.JSON.PublicKey, Signer: key, NotAfter: ca.X509.NotAfter}
}

func (s *site) now() time.Time { return time.Unix(s.clock.Load(), 0) }

func (s *site) advance(d time.Duration) { s.clock.Add(int64(d / time.Second)) }

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/revocations" {
		feed.Handler(s, nil)(w, r)
		return
	}
	s.requests.Add(1)
	s.mu.Lock()
	crl := s.crls[r.URL.Path]
	s.mu.Unlock()
	switch canned := s.ocsp.Load(); {
	case crl != nil:
		_, _ = w.Write(crl)
	case !strings.HasPrefix(r.URL.Path, "/ocsp"):
		http.NotFound(w, r)
	case canned != nil:
		_, _ = w.Write(*canned)
	default:
		s.responder.ServeHTTP(w, r)
	}
}

func (s *site) publishCRL(of pkitest.CA, der []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crls["/crl/"+of.JSON.PublicKey.ID()+".crl"] = der
}

func (s *site) set(serial warrant.Serial, record Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records[serial] = record
}

// announce puts a serial on the feed.
func (s *site) announce(serial warrant.Serial) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.revoked = append(s.revoked, serial)
	close(s.news)
	s.news = make(chan struct{})
}

func (s *site) revoke(serial warrant.Serial) {
	s.set(serial, Record{Revoked, s.now(), 1})
	s.responder.Forget(serial)
	s.announce(serial)
}

var errInjected = errors.New("injected fault")

func (s *site) Status(ctx context.Context, _ warrant.PublicKey, serial warrant.Serial) (Record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.records[serial], s.Current(ctx)
}

func (s *site) Current(context.Context) error {
	if s.cutOff.Load() {
		return errInjected
	}
	return nil
}

func (s *site) RevocationsAfter(_ context.Context, cursor int64) (feed.Page, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.feedAway.Load() {
		return feed.Page{}, errInjected
	}
	return feed.Page{Serials: s.revoked[max(cursor, 0):], Next: int64(len(s.revoked))}, nil
}

func (s *site) NextRevocation() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.news
}

// siteKey counts signatures and injects the site's faults.
type siteKey struct {
	crypto.Signer
	site *site
}

func (k siteKey) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if hook := k.site.beforeSign.Swap(nil); hook != nil {
		(*hook)()
	}
	if k.site.keyAway.Load() {
		return nil, errInjected
	}
	k.site.signatures.Add(1)
	return k.Signer.Sign(rand, digest, opts)
}

// eventually waits for a condition that another goroutine brings about.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never happened:", what)
		}
	}
}
