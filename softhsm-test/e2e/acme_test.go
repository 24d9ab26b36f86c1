package e2e

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/crypto/acme"

	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/warrant"
)

func TestACMEWithLegoAndCertbot(t *testing.T) {
	t.Parallel()
	commands := scriptCommands()
	maps.Copy(commands, map[string]func(*testscript.TestScript, bool, []string){
		"api": serveAPI, "certify": certify, "ready": ready, "call": callLayer, "webroot": webroot,
	})
	testscript.Run(t, testscript.Params{
		Dir: "testdata/acme", RequireExplicitExec: true, Cmds: commands,
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
			return nil
		},
	})
}

// webroot serves a new folder on loopback, and puts the port in a variable.
func webroot(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 2, "webroot VARIABLE FOLDER")
	ts.Check(os.Mkdir(ts.MkAbs(args[1]), 0o700))
	server := httptest.NewServer(http.FileServer(http.Dir(ts.MkAbs(args[1]))))
	ts.Defer(server.Close)
	ts.Setenv(args[0], portOf(server))
}

func portOf(s *httptest.Server) string { return fmt.Sprint(s.Listener.Addr().(*net.TCPAddr).Port) }

// An acmeSite is two replicas on PostgreSQL, which take a client's requests in
// turn, and a host on loopback that answers challenges.
type acmeSite struct {
	replicas  []*trialtest.Daemon
	transport *http.Transport
	turn      atomic.Int64
	last      atomic.Pointer[[2]string] // the URL and body of the last POST

	answers sync.Map // by token, an http.HandlerFunc
	asked   atomic.Int64
	alpn    atomic.Pointer[tls.Certificate]
}

func newACMESite(t *testing.T) *acmeSite {
	s, ca := new(acmeSite), newTrial(t, postgres.Database(t))
	host := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.asked.Add(1)
		if answer, ok := s.answers.Load(path.Base(r.URL.Path)); ok {
			answer.(http.HandlerFunc)(w, r)
		} else {
			http.NotFound(w, r)
		}
	})
	plain, secure := httptest.NewServer(host), httptest.NewUnstartedServer(host)
	secure.TLS = &tls.Config{NextProtos: []string{acme.ALPNProto}, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.alpn.Load(), nil }}
	secure.StartTLS()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(Must(os.ReadFile(ca.Path("admin/" + api.CAFile))))
	s.transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}
	t.Cleanup(func() { plain.Close(); secure.Close(); s.transport.CloseIdleConnections() })
	for _, mirror := range []string{"log-mirror", "other-mirror"} {
		s.replicas = append(s.replicas, ca.serve(mirror, "WCAD_ACME=true", "WCAD_ACME_HTTP_PORT="+portOf(plain), "WCAD_ACME_TLS_PORT="+portOf(secure)))
	}
	return s
}

// RoundTrip is a load balancer.
func (s *acmeSite) RoundTrip(r *http.Request) (*http.Response, error) {
	if r = r.Clone(r.Context()); r.Method == http.MethodPost {
		body := Must(io.ReadAll(r.Body))
		s.last.Store(&[2]string{r.URL.String(), string(body)})
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
	r.Host, r.URL.Host = r.URL.Host, strings.Split(s.replicas[s.turn.Add(1)%2].Admin.ACMEDirectory(), "/")[2]
	return s.transport.RoundTrip(r)
}

// An acmeSource is a certified source, with golang.org/x/crypto/acme as its client.
type acmeSource struct {
	*acme.Client
	t           *testing.T
	site        *acmeSite
	key         crypto.Signer
	certificate warrant.SourceCertificate
}

func (s *acmeSite) newSource(t *testing.T, hosts ...string) *acmeSource {
	name, key, admin := strings.ToLower(rand.Text()), NewKey(), s.replicas[0].Admin
	a := Must(trialtest.Application(name))
	a.CSR, a.Hosts = Must(pki.NewCSR(key, name)), hosts
	Must(admin.Approve(t.Context(), Must(admin.Enrol(t.Context(), a)).Enrolment.ID, "checked"))
	source := &acmeSource{s.newClient(), t, s, key, Must(admin.Enrol(t.Context(), a)).Certificate.Credential.Source()}
	Must(source.Register(t.Context(), source.binding(), acme.AcceptTOS))
	return source
}

func (s *acmeSite) newClient() *acme.Client {
	return &acme.Client{
		Key: NewKey(), DirectoryURL: s.replicas[0].Admin.ACMEDirectory(), HTTPClient: &http.Client{Transport: s},
		RetryBackoff: func(int, *http.Request, *http.Response) time.Duration { return 0 }, // never
	}
}

func (s *acmeSource) binding() *acme.Account {
	c := Must(s.site.replicas[1].Admin.GrantACME(s.t.Context(), Must(backend.NewRequest(s.certificate, s.key, time.Now(), false))))
	return &acme.Account{ExternalAccountBinding: &acme.ExternalAccountBinding{KID: c.KeyID, Key: Must(base64.RawURLEncoding.DecodeString(c.HMACKey))}}
}

func (s *acmeSource) challenge(authorization, kind string) *acme.Challenge {
	offered := Must(s.GetAuthorization(s.t.Context(), authorization)).Challenges
	return offered[slices.IndexFunc(offered, func(c *acme.Challenge) bool { return c.Type == kind })]
}

// try has the host answer an http-01 challenge in some way, and returns how that ended.
func (s *acmeSource) try(authorization string, answer func(w http.ResponseWriter, r *http.Request, right string)) error {
	c := s.challenge(authorization, "http-01")
	right := Must(s.HTTP01ChallengeResponse(c.Token))
	s.site.answers.Store(c.Token, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { answer(w, r, right) }))
	Must(s.Accept(s.t.Context(), c))
	_, err := s.WaitAuthorization(s.t.Context(), authorization)
	return err
}

func rightly(w http.ResponseWriter, _ *http.Request, right string) { fmt.Fprint(w, right) }

func (s *acmeSource) order() *acme.Order {
	return Must(s.AuthorizeOrder(s.t.Context(), acme.DomainIDs("localhost")))
}

func (s *acmeSource) finalize(o *acme.Order, key crypto.Signer, names ...string) ([][]byte, error) {
	request := new(x509.CertificateRequest)
	for _, name := range names {
		if address := net.ParseIP(name); address != nil {
			request.IPAddresses = append(request.IPAddresses, address)
		} else {
			request.DNSNames = append(request.DNSNames, name)
		}
	}
	chain, _, err := s.CreateOrderCert(s.t.Context(), o.FinalizeURL, Must(x509.CreateCertificateRequest(rand.Reader, request, key)), true)
	return chain, err
}

func (s *acmeSource) obtain(key crypto.Signer) []byte {
	o := s.order()
	Check(s.t, s.try(o.AuthzURLs[0], rightly))
	return Must(s.finalize(o, key, "localhost"))[0]
}

func wantProblem(t *testing.T, err error, kind, detail string) {
	t.Helper()
	if failed, ok := errors.AsType[*acme.AuthorizationError](err); ok && len(failed.Errors) == 1 {
		err = failed.Errors[0]
	}
	if p, ok := errors.AsType[*acme.Error](err); !ok || p.ProblemType != "urn:ietf:params:acme:error:"+kind || !strings.Contains(p.Detail, detail) {
		t.Errorf("got %v, want %s with %q", err, kind, detail)
	}
}

func TestACMEOnTwoReplicas(t *testing.T) {
	t.Parallel()
	site := newACMESite(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T, *acmeSource)
	}{
		{"both challenges yield a certificate for a name and an address", testBothChallenges},
		{"credentials open one account", testCredentials},
		{"a nonce is good once", testNonces},
		{"orders keep to the audit", testOrders},
		{"validation contacts the audited host alone", testValidation},
		{"a request must fit its order", testFinalization},
		{"only its source or its key revokes a certificate", testACMERevocation},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, site.newSource(t, "127.0.0.1", "localhost")) })
	}
}

func testBothChallenges(t *testing.T, s *acmeSource) {
	ctx, end := t.Context(), time.Now().Add(time.Hour).Truncate(time.Second)
	o := Must(s.AuthorizeOrder(ctx, append(acme.IPIDs("127.0.0.1"), acme.DomainIDs("LOCALHOST", "localhost")...), acme.WithOrderNotAfter(end)))
	Check(t, s.try(o.AuthzURLs[0], rightly))
	_, err := s.finalize(o, NewKey(), "127.0.0.1", "localhost")
	wantProblem(t, err, "orderNotReady", "")

	c := s.challenge(o.AuthzURLs[1], "tls-alpn-01")
	if looked := Must(s.GetChallenge(ctx, c.URI)); looked.Status != acme.StatusPending || looked.Error != nil {
		t.Errorf("looking at a challenge made it %+v", looked)
	}
	s.site.alpn.Store(new(Must(s.TLSALPN01ChallengeCert(c.Token, "localhost"))))
	Must(s.Accept(ctx, c))
	Must(s.WaitOrder(ctx, o.URI))
	chain := Must(s.finalize(o, NewKey(), "127.0.0.1", "localhost"))
	leaf := Must(x509.ParseCertificate(chain[0]))
	if got := fmt.Sprint(leaf.DNSNames, leaf.IPAddresses); got != "[localhost] [127.0.0.1]" || !leaf.NotAfter.Equal(end) {
		t.Errorf("got %s until %s", got, leaf.NotAfter)
	}
	if again := Must(s.finalize(o, NewKey(), "127.0.0.1", "localhost")); !bytes.Equal(again[0], chain[0]) {
		t.Error("one order gave two certificates")
	}
}

func testCredentials(t *testing.T, s *acmeSource) {
	register := func(account *acme.Account) error {
		_, err := s.site.newClient().Register(t.Context(), account, acme.AcceptTOS)
		return err
	}
	wantProblem(t, register(new(acme.Account)), "externalAccountRequired", "")
	account := s.binding()
	right := *account.ExternalAccountBinding
	wantProblem(t, register(&acme.Account{ExternalAccountBinding: &acme.ExternalAccountBinding{KID: right.KID, Key: right.Key[1:]}}), "unauthorized", "HMAC key")
	wantProblem(t, register(&acme.Account{ExternalAccountBinding: &acme.ExternalAccountBinding{KID: "\x00", Key: right.Key}}), "unauthorized", "unknown")
	wantProblem(t, register(&acme.Account{ExternalAccountBinding: &right, Contact: []string{"tel:1"}}), "unsupportedContact", "")
	var opened atomic.Int64
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			if err := register(account); err == nil {
				opened.Add(1)
			} else {
				wantProblem(t, err, "unauthorized", "used")
			}
		})
	}
	if clients.Wait(); opened.Load() != 1 {
		t.Errorf("they opened %d accounts", opened.Load())
	}

	Must(s.UpdateReg(t.Context(), &acme.Account{Contact: []string{"mailto:ops@drugs.example"}}))
	if got := Must(s.GetReg(t.Context(), "")).Contact; !slices.Equal(got, []string{"mailto:ops@drugs.example"}) {
		t.Errorf("the contact is %q", got)
	}
	Check(t, s.DeactivateReg(t.Context()))
	_, err := s.AuthorizeOrder(t.Context(), acme.DomainIDs("localhost"))
	wantProblem(t, err, "unauthorized", "closed")
}

func testNonces(t *testing.T, s *acmeSource) {
	s.order()
	last := *s.site.last.Load()
	post := func(body string) string {
		response, err := s.HTTPClient.Post(last[0], "application/jose+json", strings.NewReader(body))
		Check(t, err)
		defer response.Body.Close()
		return string(Must(io.ReadAll(response.Body)))
	}
	for range s.site.replicas {
		if got := post(last[1]); !strings.Contains(got, "error:badNonce") {
			t.Errorf("a request sent again: %s", got)
		}
	}
	if got := post(strings.Repeat(" ", 1<<15+1)); !strings.Contains(got, "past the limit") {
		t.Errorf("a long request: %s", got)
	}
}

func testOrders(t *testing.T, s *acmeSource) {
	for _, id := range []acme.AuthzID{
		{Type: "dns", Value: "other.localhost"}, {Type: "dns", Value: "*.localhost"}, {Type: "ip", Value: "127.0.0.2"},
		{Type: "dns", Value: "127.0.0.1"}, {Type: "permanent-identifier", Value: "localhost"},
	} {
		_, err := s.AuthorizeOrder(t.Context(), append(acme.DomainIDs("localhost"), id))
		wantProblem(t, err, "rejectedIdentifier", id.Value)
	}
	for _, option := range []acme.OrderOption{acme.WithOrderNotAfter(time.Now().AddDate(0, 0, 8)), acme.WithOrderNotBefore(time.Now().Add(-time.Hour))} {
		_, err := s.AuthorizeOrder(t.Context(), acme.DomainIDs("localhost"), option)
		wantProblem(t, err, "malformed", "within the next 168h")
	}
	_, err := s.site.newSource(t, "localhost").GetOrder(t.Context(), s.order().URI)
	wantProblem(t, err, "malformed", "no such order")
	for range 63 {
		s.order()
	}
	_, err = s.AuthorizeOrder(t.Context(), acme.DomainIDs("localhost"))
	wantProblem(t, err, "rateLimited", "64 orders")
}

func testValidation(t *testing.T, s *acmeSource) {
	var strayed atomic.Bool
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { strayed.Store(true) }))
	defer other.Close()
	redirect := func(to string) func(http.ResponseWriter, *http.Request, string) {
		return func(w http.ResponseWriter, r *http.Request, right string) {
			if r.URL.RawQuery == "moved" {
				fmt.Fprint(w, right)
			} else {
				http.Redirect(w, r, to+r.URL.Path+"?moved", http.StatusFound) //nolint:gosec // to the test's own servers
			}
		}
	}
	Check(t, s.try(s.order().AuthzURLs[0], redirect("")))
	wantProblem(t, s.try(s.order().AuthzURLs[0], redirect(other.URL)), "connection", "another host")
	wantProblem(t, s.try(s.order().AuthzURLs[0], redirect("http://localhost:"+portOf(other))), "connection", "another port")
	if strayed.Load() {
		t.Error("the CA followed a redirect away from the host")
	}
	err := s.try(s.order().AuthzURLs[0], func(w http.ResponseWriter, _ *http.Request, _ string) { fmt.Fprint(w, "a private page") })
	if wantProblem(t, err, "rejectedIdentifier", "does not match"); strings.Contains(fmt.Sprint(err), "private") {
		t.Errorf("the client was shown the host's answer: %v", err)
	}

	// A renewal that drops the host holds for an order that was made before.
	c, admin := s.challenge(s.order().AuthzURLs[0], "http-01"), s.site.replicas[0].Admin
	renewal := Must(trialtest.Application(s.certificate.SourceID.Name()))
	renewal.CSR, renewal.Hosts = Must(pki.NewCSR(s.key, "renewal")), []string{"127.0.0.1"}
	Must(admin.Approve(t.Context(), Must(admin.Enrol(t.Context(), renewal)).Enrolment.ID, "checked"))
	before := s.site.asked.Load()
	_, err = s.Accept(t.Context(), c)
	if wantProblem(t, err, "rejectedIdentifier", "localhost"); s.site.asked.Load() != before {
		t.Error("the CA contacted a host that is no longer in the audit")
	}
}

func testFinalization(t *testing.T, s *acmeSource) {
	o := s.order()
	Check(t, s.try(o.AuthzURLs[0], rightly))
	short := Must(rsa.GenerateKey(rand.Reader, 1024)) //nolint:gosec // it must be refused
	for detail, key := range map[string]crypto.Signer{"account's key": s.Key, "another use": s.key, "2048": short} {
		_, err := s.finalize(o, key, "localhost")
		wantProblem(t, err, "badCSR", detail)
	}
	_, err := s.finalize(o, NewKey(), "localhost", "127.0.0.1")
	wantProblem(t, err, "badCSR", "")
	Must(s.finalize(o, NewKey(), "localhost"))
}

func testACMERevocation(t *testing.T, s *acmeSource) {
	ctx, key := t.Context(), NewKey()
	first, second := s.obtain(key), s.obtain(NewKey())
	wantStatus := func(der []byte, want string) {
		t.Helper()
		serial := Must(x509.ParseCertificate(der)).SerialNumber.Text(16)
		if record := Must(get(ctx, s.site.replicas[0], "/certificates/"+serial)); !bytes.Contains(record, []byte(`"status":"`+want+`"`)) {
			t.Errorf("got %s, want it %s", record, want)
		}
	}
	wantProblem(t, s.site.newSource(t, "localhost").RevokeCert(ctx, nil, first, acme.CRLReasonUnspecified), "unauthorized", "")
	wantProblem(t, s.RevokeCert(ctx, NewKey(), first, acme.CRLReasonUnspecified), "unauthorized", "")
	wantProblem(t, s.RevokeCert(ctx, nil, first, acme.CRLReasonCertificateHold), "badRevocationReason", "")
	twin := Must(get(ctx, s.site.replicas[0], "/certificates/"+s.certificate.Serial().String()))
	_, encoded, _ := strings.Cut(string(twin), `"x509":["`)
	encoded, _, _ = strings.Cut(encoded, `"`)
	wantProblem(t, s.RevokeCert(ctx, s.key, Must(base64.StdEncoding.DecodeString(encoded)), acme.CRLReasonUnspecified), "malformed", "not a TLS certificate")
	wantStatus(first, "active")
	page := Must(get(ctx, s.site.replicas[0], "/console/certificates/"+Must(x509.ParseCertificate(first)).SerialNumber.Text(16)))
	if !bytes.Contains(page, []byte("TLS only")) {
		t.Errorf("the console shows it as a source's certificate: %s", page)
	}

	Check(t, s.site.newClient().RevokeCert(ctx, key, first, acme.CRLReasonKeyCompromise))
	wantStatus(first, "revoked")
	wantStatus(second, "active")
	sibling := s.site.newClient()
	Must(sibling.Register(ctx, s.binding(), acme.AcceptTOS))
	Check(t, sibling.RevokeCert(ctx, nil, second, acme.CRLReasonSuperseded))
	wantStatus(second, "revoked")

	o := s.order()
	Check(t, s.try(o.AuthzURLs[0], rightly))
	_, err := s.finalize(o, key, "localhost")
	wantProblem(t, err, "badCSR", "compromised")
}
