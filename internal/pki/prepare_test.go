package pki_test

import (
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func wantError(t *testing.T, name string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want an error with %q", name, err, want)
	}
}

func TestTwinsVerifyAndSayWhatTheJSONSays(t *testing.T) {
	root := NewRoot("root", time.Now())
	health := root.NewWCA("health")
	_, key, _ := ed25519.GenerateKey(nil)
	source := health.NewSource("health", key) // named as its issuer, yet not self-issued

	roots, intermediates := x509.NewCertPool(), x509.NewCertPool()
	roots.AddCert(root.X509)
	intermediates.AddCert(health.X509)
	options := x509.VerifyOptions{Roots: roots, Intermediates: intermediates, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	_, err := source.X509.Verify(options)
	Check(t, err)
	options.KeyUsages = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	if _, err := source.X509.Verify(options); err == nil {
		t.Error("a source's certificate passes for TLS")
	}
	if source.X509.SerialNumber.Cmp(source.JSON.Serial().Int()) != 0 || !source.X509.NotAfter.Equal(source.JSON.ValidUntil.Time()) ||
		source.X509.URIs[0].String() != "urn:wca:source:health" || source.X509.URIs[1].String() != string(Domain) {
		t.Errorf("the twin differs: %+v", source.X509)
	}
	if want := "\x30\x11\x31\x0f\x30\x0d\x06\x03\x55\x04\x03\x13\x06health"; string(health.X509.RawSubject) != want {
		t.Errorf("the WCA's subject is %x", health.X509.RawSubject)
	}
	verifier := Must(warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{root.JSON}, Offline: true}))
	_, err = verifier.VerifyCredential(t.Context(), Must(warrant.NewCredential(source.JSON, []warrant.WCACertificate{health.JSON})))
	Check(t, err)
}

func TestUnfitCertificatesAreNotPrepared(t *testing.T) {
	health := NewRoot("root", time.Now()).NewWCA("health")
	for want, change := range map[string]func(*warrant.SourceCertificate){
		"outlive": func(c *warrant.SourceCertificate) {
			c.ValidUntil = warrant.NewTimestamp(health.X509.NotAfter.Add(time.Second))
		},
		"before it begins": func(c *warrant.SourceCertificate) { c.ValidUntil = c.ValidFrom },
		"fractions":        func(c *warrant.SourceCertificate) { c.ValidFrom = warrant.NewTimestamp(c.ValidFrom.Time().Add(1)) },
		"may not certify":  func(c *warrant.SourceCertificate) { c.Domain = "urn:wca:domain:genomics" },
		"not of the form":  func(c *warrant.SourceCertificate) { c.SourceID = "drugs" },
		"e_subject_common_name_max_length": func(c *warrant.SourceCertificate) {
			c.SourceID += warrant.SourceID(strings.Repeat("x", 64))
		},
	} {
		c := health.UnsignedSource("drugs", PublicKey(NewKey()))
		change(&c)
		_, err := pki.PrepareSource(c, health.Authority, "http://ca.example")
		wantError(t, want, err, want)
	}
	wider := Unsigned("wider", PublicKey(NewKey()), health.X509.NotBefore, health.X509.NotAfter, warrant.AllDomains)
	_, err := pki.PrepareWCA(wider, health.Authority, "http://ca.example")
	wantError(t, "wider", err, "exceeds")
}

// glitch corrupts one of a key's signatures, as a failing device might.
type glitch struct {
	crypto.Signer
	after int
}

func (g *glitch) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	signature, err := g.Signer.Sign(rand, digest, opts)
	if g.after--; g.after == -1 {
		signature[len(signature)-1] ^= 1
	}
	return signature, err
}

func TestBadSignatureIsNeverReleasedAndSigningIsSingleUse(t *testing.T) {
	health := NewRoot("root", time.Now()).NewWCA("health")
	for name, key := range map[string]crypto.Signer{
		"X.509": &glitch{health.Key, 0}, "JSON": &glitch{health.Key, 1}, "another key": NewKey(),
	} {
		prepared := Must(pki.PrepareSource(health.UnsignedSource("drugs", PublicKey(NewKey())), health.Authority, "http://ca.example"))
		if source, err := prepared.Sign(key); err == nil || source.X509 != nil {
			t.Errorf("%s: a certificate was released", name)
		}
		_, err := prepared.Sign(health.Key)
		wantError(t, name, err, "only once")
	}
	crl := pki.CRL{Number: 1, ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	if _, err := crl.Sign(health.Authority, &glitch{health.Key, 0}); err == nil {
		t.Error("a CRL with a bad signature was released")
	}
}

func TestPublicationIsRefusedIfAnyPartIsNotTheRoots(t *testing.T) {
	now := time.Now()
	root, other := NewRoot("root", now), NewRoot("root", now)
	publish := func(ca CA) pki.Publication {
		return pki.Publication{
			Root: ca.Authority, Issued: []pki.Authority{ca.NewWCA("health").Authority},
			CRL: ca.CRL(1, now, now.Add(time.Hour)), Delegate: ca.Delegate(PublicKey(NewKey()), now.Add(time.Hour)).Raw,
			LogKey: ca.LogKey(PublicKey(NewKey())),
		}
	}
	var genuine pki.Publication
	Check(t, json.Unmarshal(Must(json.Marshal(publish(root))), &genuine))
	if _, delegate, err := genuine.Check(); err != nil || delegate == nil {
		t.Fatal(delegate, err)
	}
	foreign := publish(other)
	for name, change := range map[string]func(*pki.Publication){
		"WCA":                     func(p *pki.Publication) { p.Issued = foreign.Issued },
		"CRL":                     func(p *pki.Publication) { p.CRL = foreign.CRL },
		"delegate":                func(p *pki.Publication) { p.Delegate = foreign.Delegate },
		"log key":                 func(p *pki.Publication) { p.LogKey = other.LogKey(PublicKey(NewKey())) },
		"the delegate as log key": func(p *pki.Publication) { p.LogKey = p.Delegate },
		"a WCA as delegate":       func(p *pki.Publication) { p.Delegate = p.Issued[0].X509.Raw },
	} {
		p := genuine
		change(&p)
		_, _, err := p.Check()
		wantError(t, name, err, "did not sign")
	}
	_, err := pki.NewAuthority(root.JSON, other.X509.Raw)
	wantError(t, "another's twin", err, "differ")
	err = json.Unmarshal([]byte(`{"x509":`+string(Must(json.Marshal(root.X509.Raw)))+`}`), new(pki.Authority))
	wantError(t, "a twin alone", err, "is missing")
}
