package ca

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	xocsp "golang.org/x/crypto/ocsp"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	pharmacology warrant.Domain = "urn:wca:domain:pharmacology"
	genomics     warrant.Domain = "urn:wca:domain:genomics"
)

var check = pkitest.Check

func must[T any](value T, err error) T { return pkitest.Must(value, err) }

// A fixture is a CA on a real SoftHSM2 token and a real database, with the
// Domain WCA "health" for pharmacology and genomics, and a clock that stands
// still. Only its root is in memory: the end-to-end tests hold real ceremonies.
type fixture struct {
	*CA
	t      *testing.T
	token  *softhsmtest.Token
	config Config
	clock  *atomic.Int64 // Unix seconds
	admin  registry.Operator

	root      *offlineRoot
	healthWCA pki.Authority
}

// An offlineRoot stands in for the ceremonies.
type offlineRoot struct {
	pkitest.CA
	publication pki.Publication
	revoked     []warrant.Serial
	ceremonies  int64
}

func newFixture(t *testing.T, options ...func(*Config)) *fixture {
	f := newEmptyFixture(t, softhsmtest.New(t).Token("online"), nil, options...)
	f.healthWCA = f.addIssuer(IssuerRequest{Name: "health"}, 5*365*day, pharmacology, genomics)
	return f
}

// newEmptyFixture returns a CA with no issuer, under the given root or else a new one.
func newEmptyFixture(t *testing.T, token *softhsmtest.Token, root *offlineRoot, options ...func(*Config)) *fixture {
	f := &fixture{t: t, token: token, root: root, clock: new(atomic.Int64)}
	f.clock.Store(time.Now().Unix())
	if root == nil {
		f.root = &offlineRoot{CA: pkitest.NewRoot("root", f.time())}
	}
	dir := t.TempDir()
	f.config = Config{
		Database: newDatabase(t), MirrorDir: filepath.Join(dir, "mirror"), Keystore: token.URI.String(),
		PublicURL: "http://ca.example", Roots: []warrant.WCACertificate{f.root.JSON}, Now: f.time,
	}
	for _, option := range options {
		option(&f.config)
	}
	access, err := Bootstrap(t.Context(), f.config, Appointment{Name: "admin", Role: registry.RoleAdmin, CSR: must(pki.NewCSR(pkitest.NewKey(), "admin"))})
	check(t, err)
	f.admin = access.Operator
	f.restart()
	t.Cleanup(f.stop)
	return f
}

func (f *fixture) time() time.Time { return time.Unix(f.clock.Load(), 0).UTC() }

func (f *fixture) advance(d time.Duration) { f.clock.Add(int64(d / time.Second)) }

func (f *fixture) stop() {
	if f.CA != nil {
		check(f.t, f.Close())
		f.CA = nil
	}
}

// restart opens the CA anew, with f.config.
func (f *fixture) restart() {
	f.t.Helper()
	f.stop()
	c, err := Open(f.t.Context(), f.config)
	check(f.t, err)
	f.CA = c
	check(f.t, f.Settle(f.t.Context()))
}

// addIssuer has the root certify a Domain WCA, with the OCSP and log keys, and imports that.
func (f *fixture) addIssuer(request IssuerRequest, validity time.Duration, scope ...warrant.Domain) pki.Authority {
	f.t.Helper()
	csrs, err := f.RequestIssuer(f.t.Context(), f.admin, request)
	check(f.t, err)
	keyOf := func(csr []byte) warrant.PublicKey { return must(pki.ParseCSR(csr)).Key }
	issued := f.root.Certify(pkitest.Unsigned(request.Name, keyOf(csrs.WCA), f.time().Add(-time.Hour), f.time().Add(validity), scope...))
	p := &f.root.publication
	p.Issued, p.LogKey = append(p.Issued, issued), f.root.LogKey(keyOf(csrs.Log))
	p.Delegate = f.root.Delegate(keyOf(csrs.OCSP), f.time().Add(180*day)).Raw
	check(f.t, f.importTranscript(f.t.Context(), "admin", f.root.transcript(f.time())))
	return issued
}

// transcript holds a ceremony that publishes the root's state with a new CRL.
func (r *offlineRoot) transcript(now time.Time) transcript {
	r.ceremonies++
	r.publication.Root, r.publication.CRL = r.Authority, r.CRL(r.ceremonies, now, now.Add(180*day), r.revoked...)
	return transcript{warrant.Hash(r.publication.CRL).String(), "crl", []byte("{}"), []pki.Publication{r.publication}}
}

func (f *fixture) appointAuditor(name string) registry.Operator {
	f.t.Helper()
	access, err := f.Appoint(f.t.Context(), f.admin, Appointment{Name: name, Role: registry.RoleAuditor, CSR: must(pki.NewCSR(pkitest.NewKey(), name))})
	check(f.t, err)
	return access.Operator
}

func application(name string, key crypto.Signer) registry.Application {
	return registry.Application{
		CSR: must(pki.NewCSR(key, name)), SourceID: must(warrant.ParseSourceID(name)), Domain: pharmacology,
		Organization: "Example Agency", Basis: "Mandate",
	}
}

func (f *fixture) apply(a registry.Application) registry.Enrolment {
	f.t.Helper()
	e, err := f.Enrol(f.t.Context(), a)
	check(f.t, err)
	return e
}

// certify takes an application through its one audit.
func (f *fixture) certify(a registry.Application) registry.Certificate {
	f.t.Helper()
	e, err := f.Approve(f.t.Context(), f.admin, f.apply(a).ID, "private evidence")
	check(f.t, err)
	c, err := f.Certificate(f.t.Context(), e.Serial)
	check(f.t, err)
	return c
}

func (f *fixture) revokeFor(target string, reason warrant.Trigger) []registry.Certificate {
	f.t.Helper()
	revoked, err := f.Revoke(f.t.Context(), f.admin, target, reason)
	check(f.t, err)
	return revoked
}

// askOCSP returns the responder's answer as golang.org/x/crypto/ocsp reads it:
// "good", "unknown", "revoked for REASON", or its refusal.
func (f *fixture) askOCSP(serial warrant.Serial, issuer *x509.Certificate) string {
	request := must(xocsp.CreateRequest(&x509.Certificate{SerialNumber: serial.Int()}, issuer, nil))
	w := httptest.NewRecorder()
	f.OCSP().ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/ocsp", bytes.NewReader(request)))
	switch answer, err := xocsp.ParseResponse(w.Body.Bytes(), issuer); {
	case err != nil:
		return err.Error()
	case answer.Status == xocsp.Revoked:
		return fmt.Sprint("revoked for ", answer.RevocationReason)
	case answer.Status == xocsp.Good:
		return "good"
	}
	return "unknown"
}

// readCRL returns an issuer's list, after checking its signature.
func (f *fixture) readCRL(issuer pki.Authority) *x509.RevocationList {
	f.t.Helper()
	served, err := f.CRL(f.t.Context(), issuer.JSON.PublicKey.ID())
	check(f.t, err)
	crl := must(x509.ParseRevocationList(served.DER))
	check(f.t, crl.CheckSignatureFrom(issuer.X509))
	return crl
}

// verify checks a certificate's chain against the root, offline.
func (f *fixture) verify(c registry.Certificate) (*warrant.Chain, error) {
	return must(warrant.NewVerifier(warrant.Config{Roots: f.config.Roots, Offline: true, Now: f.time})).VerifyCredential(f.t.Context(), c.Credential)
}

func wantCode(t *testing.T, what string, err error, want Code) {
	t.Helper()
	if codeOf(err) != want || (err == nil) != (want == "") {
		t.Errorf("%s: got %v, want the refusal %q", what, err, want)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
