package ca

import (
	"crypto/x509"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/internal/oidc"
	"github.com/warrant-ca/wcad/internal/oidc/oidctest"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	advisorID      = "spiffe://example.org/agents/advisor"
	advisorSubject = "repo:acme/advisor:ref:refs/heads/main"
)

type agentFixture struct {
	*fixture
	provider *oidctest.Issuer
	binding  AgentBinding
	agents   *Agents
}

func newAgentFixture(t *testing.T) *agentFixture {
	f := &agentFixture{fixture: newFixture(t), provider: oidctest.Start()}
	t.Cleanup(f.provider.Close)
	f.binding = AgentBinding{f.provider.URL, "wcad", "repo:acme/advisor:*", advisorID, "pharmacology"}
	f.agents = must(f.Agents([]AgentBinding{f.binding}))
	return f
}

func (f *agentFixture) claims() jwt.Claims {
	return f.provider.Claims(advisorSubject, "wcad", f.time())
}

func (f *agentFixture) exchange(token string) (AgentCertificate, error) {
	return f.agents.Certify(f.t.Context(), AgentRequest{token, must(pki.NewCSR(pkitest.NewKey(), "urn:wca:source:drugs"))})
}

func TestATokenBuysOneLoggedShortLivedCertificateThatIsNoSources(t *testing.T) {
	f := newAgentFixture(t)
	token := f.provider.Sign(f.claims())
	var all sync.WaitGroup
	var issued atomic.Pointer[AgentCertificate]
	for range 4 {
		all.Go(func() {
			if c, err := f.exchange(token); err == nil && issued.Swap(&c) != nil || err != nil && codeOf(err) != Conflict {
				t.Errorf("one token, spent at once by several: %v", err)
			}
		})
	}
	all.Wait()
	chain := must(agentcert.Parse(issued.Load().Chain))
	if id, err := f.agents.Identify(t.Context(), chain); err != nil || id != advisorID {
		t.Fatalf("got %s, %v", id, err)
	}

	// The standard library agrees on the chain, and allows it nothing but code signing.
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: f.time()}
	options.Roots.AddCert(f.root.X509)
	options.Intermediates.AddCert(chain[1])
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning, x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		options.KeyUsages = []x509.ExtKeyUsage{usage}
		if _, err := chain[0].Verify(options); (err == nil) != (usage == x509.ExtKeyUsageCodeSigning) {
			t.Errorf("usage %d: %v", usage, err)
		}
	}

	// It asked for a source's name, and got none; nor does its signature or serial serve a source.
	serial := warrant.Serial(chain[0].SerialNumber.Bytes())
	if status := must(statusSource{f.CA}.Status(t.Context(), f.healthWCA.JSON.PublicKey, serial)); status != (ocsp.Record{}) || strings.Contains(string(chain[0].Raw), "urn:wca:") {
		t.Errorf("it has the status %v, or a source's name", status)
	}
	healthCA := pkitest.CA{Authority: f.healthWCA}
	forged := healthCA.UnsignedSource("drugs", must(warrant.NewPublicKey(chain[0].PublicKey)))
	forged.Issuer, forged.Signature = f.healthWCA.JSON.ID, chain[0].Signature
	verifier := must(warrant.NewVerifier(warrant.Config{Roots: f.config.Roots, Offline: true}))
	if _, err := verifier.VerifyCredential(t.Context(), must(warrant.NewCredential(forged, []warrant.WCACertificate{f.healthWCA.JSON}))); !errors.Is(err, warrant.BadCertificateSignature) {
		t.Errorf("as a source's: %v", err)
	}

	f.restart()
	f.agents = must(f.Agents([]AgentBinding{f.binding}))
	if _, err := f.exchange(token); codeOf(err) != Conflict {
		t.Errorf("after a restart: %v", err)
	}
	f.advance(agentcert.Validity)
	if _, err := f.agents.Identify(t.Context(), chain); codeOf(err) != Invalid {
		t.Errorf("after its end: %v", err)
	}
}

func TestOnlyLoggedAgentsOfThisRootAreIdentified(t *testing.T) {
	f := newAgentFixture(t)
	key := pkitest.PublicKey(pkitest.NewKey())
	ours, theirs := f.root.NewWCA("stolen"), pkitest.NewRoot("root", f.time()).NewWCA("health")
	unlogged := func(issuer pkitest.CA) []*x509.Certificate {
		prepared, _, err := pki.PrepareAgent(advisorID, key, f.time(), f.time().Add(time.Minute), issuer.Authority)
		return []*x509.Certificate{must(must(prepared, err).Sign(issuer.Key)), issuer.X509}
	}
	for want, chain := range map[string][]*x509.Certificate{
		"in the log":      unlogged(ours),
		"no trusted root": unlogged(theirs),
		"not issued by":   {unlogged(theirs)[0], ours.X509},
		"not an agent's":  {ours.NewSource("drugs", pkitest.NewKey()).X509, ours.X509},
	} {
		if _, err := f.agents.Identify(t.Context(), chain); codeOf(err) == "" || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestBadTokensBuyNothing(t *testing.T) {
	f, stranger := newAgentFixture(t), oidctest.Start()
	defer stranger.Close()
	with := func(change func(*jwt.Claims)) string {
		claims := f.claims()
		change(&claims)
		return f.provider.Sign(claims)
	}
	before := f.replica.head.Load().Log
	for _, bad := range [][2]string{
		{with(func(c *jwt.Claims) { c.Audience = jwt.Audience{"sigstore"} }), "audience"},
		{with(func(c *jwt.Claims) { c.Audience = jwt.Audience{"wcad", "sigstore"} }), "audience"},
		{with(func(c *jwt.Claims) { c.Expiry = jwt.NewNumericDate(f.time()) }), "expired"},
		{with(func(c *jwt.Claims) { c.Expiry = nil }), "no expiry"},
		{with(func(c *jwt.Claims) { c.NotBefore = jwt.NewNumericDate(f.time().Add(time.Hour)) }), "not valid yet"},
		{with(func(c *jwt.Claims) { c.Subject = "repo:acme/advisor-fork:ref:x" }), "no agent for"},
		{stranger.Sign(f.claims()), "did not sign"},
		{stranger.Sign(stranger.Claims(advisorSubject, "wcad", f.time())), "takes no tokens"},
		{"eyJhbGciOiJub25lIn0." + strings.Split(f.provider.Sign(f.claims()), ".")[1] + ".", "not a JWT"},
	} {
		if _, err := f.exchange(bad[0]); codeOf(err) != Invalid || !strings.Contains(err.Error(), bad[1]) {
			t.Errorf("got %v, want %q", err, bad[1])
		}
	}
	if f.replica.head.Load().Log != before || stranger.Fetches.Load() != 0 || f.provider.Fetches.Load() != 1 {
		t.Error("bad tokens grew the log, or caused fetches")
	}
}

func TestAnIssuersRotationIsFollowedAndItsOutageFailsClosed(t *testing.T) {
	f := newAgentFixture(t)
	old := f.provider.Sign(f.claims())
	must(f.exchange(f.provider.Sign(f.claims())))
	f.provider.Rotate()
	f.advance(time.Minute)
	must(f.exchange(f.provider.Sign(f.claims())))
	if _, err := f.exchange(old); codeOf(err) != Invalid {
		t.Errorf("under a withdrawn key: %v", err)
	}
	f.provider.Close()
	f.advance(10 * time.Minute)
	if _, err := f.exchange(f.provider.Sign(f.claims())); !errors.Is(err, oidc.ErrUnavailable) {
		t.Errorf("in an outage: %v", err)
	}
	for _, change := range []func(*AgentBinding){
		func(b *AgentBinding) { b.Subject = "*" }, func(b *AgentBinding) { b.Audience = "" },
		func(b *AgentBinding) { b.Issuer = "http://issuer.example" }, func(b *AgentBinding) { b.SPIFFEID = "urn:wca:source:drugs" },
	} {
		b := f.binding
		change(&b)
		if _, err := f.Agents([]AgentBinding{b}); err == nil {
			t.Errorf("%+v was taken", b)
		}
	}
}
