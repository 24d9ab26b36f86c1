package warrant_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

const (
	pharmacology warrant.Domain = "urn:wca:domain:pharmacology"
	genomics     warrant.Domain = "urn:wca:domain:genomics"
)

func day(n int) time.Time { return time.Date(2026, 1, n, 0, 0, 0, 0, time.UTC) }

func stamp(n int) warrant.Timestamp { return warrant.NewTimestamp(day(n)) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func p256Key() crypto.Signer { return must(ecdsa.GenerateKey(elliptic.P256(), nil)) }

func ed25519Key() crypto.Signer {
	_, key, err := ed25519.GenerateKey(nil)
	return must(key, err)
}

// An authority is a WCA with its key in memory, valid from day 1 to day 300.
type authority struct {
	warrant.WCACertificate
	key crypto.Signer
}

func newRoot(name string, scope ...warrant.Domain) authority {
	return authority{}.certify(name, p256Key(), scope...)
}

func (parent authority) certify(name string, key crypto.Signer, scope ...warrant.Domain) authority {
	child := authority{key: key, WCACertificate: warrant.WCACertificate{
		ID: must(warrant.ParseAuthorityID(name)), PublicKey: must(warrant.NewPublicKey(key.Public())), Scope: scope,
		Anchor: warrant.Anchor{Organization: "Example Trust", Basis: "Test"},
		Parent: parent.ID, ValidFrom: stamp(1), ValidUntil: stamp(300),
	}}
	if parent.key == nil {
		parent.key = key
	}
	return parent.resign(child)
}

func (parent authority) resign(child authority) authority {
	child.Signature = must(child.Digest().Sign(parent.key))
	return child
}

// source certifies key for pharmacology from day 10 to day 100.
func (parent authority) source(key crypto.Signer) warrant.SourceCertificate {
	c := warrant.SourceCertificate{
		SourceID: "urn:wca:source:drugs", PublicKey: must(warrant.NewPublicKey(key.Public())), Domain: pharmacology,
		Anchor:    warrant.Anchor{Organization: "Agência <R&D>", Basis: "Test", AuditDate: "2026-01-09", AuditID: "00ff"},
		ValidFrom: stamp(10), ValidUntil: stamp(100), Issuer: parent.ID,
	}
	c.Signature = must(c.Digest().Sign(parent.key))
	return c
}

func newSigner(key crypto.Signer, source warrant.SourceCertificate, chain ...authority) *warrant.Signer {
	var proof []warrant.WCACertificate
	for _, a := range chain {
		proof = append(proof, a.WCACertificate)
	}
	return must(warrant.NewSigner(warrant.SignerConfig{
		Key: key, Credential: must(warrant.NewCredential(source, proof)), Now: func() time.Time { return day(20) },
	}))
}

func aCall() warrant.Call {
	return warrant.Call{
		Query: []byte("GET /a"), Response: []byte(`{"ok":true}`), Timestamp: stamp(20),
		Nonce: bytes.Repeat([]byte{7}, 16), AgentID: "urn:agent:test",
	}
}

// signedUnder returns a warrant from a new source of issuer, with the given chain proof.
func signedUnder(t testing.TB, issuer authority, chain ...authority) *warrant.Certificate {
	key := ed25519Key()
	return must(newSigner(key, issuer.source(key), chain...).Sign(t.Context(), aCall()))
}

func offline(t testing.TB, at time.Time, roots ...warrant.WCACertificate) *warrant.Verifier {
	t.Helper()
	v, err := warrant.NewVerifier(warrant.Config{Roots: roots, Offline: true, Now: func() time.Time { return at }})
	check(t, err)
	return v
}

func wantReason(t testing.TB, name string, err error, want warrant.Reason) {
	t.Helper()
	if warrant.ReasonOf(err) != want || (err == nil) != (want == "") {
		t.Errorf("%s: got %v, want %q", name, err, want)
	}
}
