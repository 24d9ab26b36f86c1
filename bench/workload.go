package main

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"log"
	random "math/rand/v2"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

const (
	batchSize    = 1024
	busySources  = 16
	responseSize = 256

	domain warrant.Domain = "urn:wca:domain:pharmacology"
)

// A ca is a root and one Domain WCA, with P-256 keys as wcad's have.
type ca struct {
	root, issuer warrant.WCACertificate
	key          crypto.Signer // the issuer's
	rootKey      crypto.Signer
	sources      int
}

func newP256Key() crypto.Signer { return must(ecdsa.GenerateKey(elliptic.P256(), nil)) }

func newEd25519Key() crypto.Signer {
	_, key, err := ed25519.GenerateKey(nil)
	return must(key, err)
}

func days(n int) warrant.Timestamp {
	return warrant.NewTimestamp(time.Now().AddDate(0, 0, n).Truncate(time.Second))
}

func newCA() *ca {
	rootKey, c := newP256Key(), &ca{key: newP256Key()}
	certify := func(name string, key crypto.Signer, scope warrant.Domain) warrant.WCACertificate {
		w := warrant.WCACertificate{
			ID: must(warrant.ParseAuthorityID(name)), PublicKey: must(warrant.NewPublicKey(key.Public())),
			Scope: []warrant.Domain{scope}, Anchor: warrant.Anchor{Organization: "Example Trust", Basis: "Benchmark"},
			Parent: c.root.ID, ValidFrom: days(-2), ValidUntil: days(2),
		}
		w.Signature = must(w.Digest().Sign(rootKey))
		return w
	}
	c.rootKey = rootKey
	c.root = certify("root", rootKey, warrant.AllDomains)
	c.issuer = certify("health", c.key, domain)
	return c
}

func (c *ca) enrol(key crypto.Signer) warrant.SignerConfig {
	c.sources++
	source := warrant.SourceCertificate{
		SourceID:  must(warrant.ParseSourceID(fmt.Sprint("drug-register-", c.sources))),
		PublicKey: must(warrant.NewPublicKey(key.Public())), Domain: domain,
		Anchor: warrant.Anchor{
			Organization: "Example Medicines Agency", Basis: "Statutory register of approved drugs",
			AuditDate: "2026-01-09", AuditID: fmt.Sprintf("%032x", c.sources),
		},
		ValidFrom: days(-1), ValidUntil: days(1), Issuer: c.issuer.ID,
		Revocation: warrant.RevocationURIs{CRL: "http://ca.example/crl/health.crl", OCSP: "http://ca.example/ocsp"},
	}
	source.Signature = must(source.Digest().Sign(c.key))
	return warrant.SignerConfig{Key: key, Credential: must(warrant.NewCredential(source, []warrant.WCACertificate{c.issuer}))}
}

func (c *ca) verifier(tableMemory int) *warrant.Verifier {
	return must(warrant.NewVerifier(warrant.Config{Roots: []warrant.WCACertificate{c.root}, Offline: true, TableMemory: tableMemory}))
}

// newCalls returns distinct calls whose responses are JSON, and so have quotes to escape.
func newCalls(n int) []warrant.Call {
	calls := make([]warrant.Call, n)
	for i := range calls {
		response := fmt.Sprintf(`{"id":%d,"drug":"ibuprofen","with":"warfarin","severity":"major","reference":"%s","note":"`, i, rand.Text())
		response += strings.Repeat("Raises the risk of bleeding. ", 9)[:responseSize-len(response)-2] + `"}`
		calls[i] = warrant.Call{
			Query: fmt.Appendf(nil, "GET /interactions?id=%d", i), Response: []byte(response),
			Timestamp: days(0), Nonce: []byte(rand.Text()[:16]), AgentID: "urn:agent:pharmacy-assistant",
		}
	}
	return calls
}

// A workload is signed warrants, each with its source's key parsed for the standard library.
type workload struct {
	*ca
	warrants []*warrant.Certificate
	keys     []crypto.PublicKey
}

// newWorkload returns n warrants, evenly from the sources, in mixed order.
func newWorkload(newKey func() crypto.Signer, sources, n int) workload {
	w := workload{newCA(), make([]*warrant.Certificate, n), make([]crypto.PublicKey, n)}
	calls, places := newCalls(n), random.Perm(n) //nolint:gosec // only an order
	for s := range sources {
		key, start := newKey(), s*n/sources
		for i, result := range must(warrant.NewSigner(w.enrol(key))).SignBatch(context.Background(), calls[start:(s+1)*n/sources]) {
			w.warrants[places[start+i]], w.keys[places[start+i]] = must(result.Certificate, result.Err), key.Public()
		}
	}
	return w
}

func (w workload) slice(start, end int) workload {
	return workload{w.ca, w.warrants[start:end], w.keys[start:end]}
}

// verifyWith fails unless exactly that many warrants are refused as forged.
func (w workload) verifyWith(v *warrant.Verifier, forged int) {
	for _, result := range v.VerifyBatch(context.Background(), w.warrants) {
		if result.Err != nil {
			forged--
		}
	}
	expect(forged == 0)
}

func (w workload) verifyWithLibrary() {
	for i, c := range w.warrants {
		libraryVerify(w.keys[i], c.Attestation.Digest(), c.Attestation.Signature)
	}
}

func libraryVerify(key crypto.PublicKey, d warrant.Digest, signature []byte) {
	if key, ok := key.(ed25519.PublicKey); ok {
		expect(ed25519.Verify(key, d[:], signature))
		return
	}
	hashed := sha256.Sum256(d[:])
	expect(ecdsa.VerifyASN1(key.(*ecdsa.PublicKey), hashed[:], signature))
}

func librarySign(key crypto.Signer, calls []warrant.Call) {
	for i := range calls {
		must(calls[i].Digest().Sign(key))
	}
}

func signBatch(signer *warrant.Signer, calls []warrant.Call) {
	for _, result := range signer.SignBatch(context.Background(), calls) {
		check(result.Err)
	}
}

func expect(right bool) {
	if !right {
		log.Panic("a wrong result")
	}
}
