package pki_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"encoding/hex"
	"encoding/pem"
	"io"
	"testing"

	"filippo.io/edwards25519"

	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func TestCSRIsReadInEveryFormThatPeopleSend(t *testing.T) {
	key := NewKey()
	text := Must(pki.NewCSR(key, "urn:wca:source:drugs"))
	block, _ := pem.Decode(text)
	for name, data := range map[string][]byte{
		"PEM": text, "DER": block.Bytes,
		"old heading": bytes.ReplaceAll(text, []byte(" CERTIFICATE"), []byte(" NEW CERTIFICATE")),
		"text, CRLF":  append([]byte("Certificate Request:\r\n  Data:\r\n"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))...),
	} {
		if csr, err := pki.ParseCSR(data); err != nil || csr.Key != PublicKey(key) || csr.URN != "urn:wca:source:drugs" {
			t.Errorf("%s: %+v, %v", name, csr, err)
		}
	}
}

// identitySigner signs for the Ed25519 identity point, as anyone can: R is the identity and s is 0.
type identitySigner struct{}

func (identitySigner) Public() crypto.PublicKey {
	return ed25519.PublicKey(edwards25519.NewIdentityPoint().Bytes())
}

func (identitySigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return append(edwards25519.NewIdentityPoint().Bytes(), make([]byte, 32)...), nil
}

func TestUnfitCSRsAreRefusedWithTheCause(t *testing.T) {
	text := Must(pki.NewCSR(NewKey(), "drugs"))
	block, _ := pem.Decode(text)
	for want, data := range map[string][]byte{
		"possession":                bytes.Replace(block.Bytes, []byte("drugs"), []byte("other"), 1),
		"2 signing requests":        append(text, text...),
		`"PRIVATE KEY"`:             pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte{1}}),
		"not a certificate signing": []byte("hello"),
		"unsupported_key":           Must(pki.NewCSR(Must(ecdsa.GenerateKey(elliptic.P384(), nil)), "drugs")),
		"small order":               Must(pki.NewCSR(identitySigner{}, "drugs")),
	} {
		_, err := pki.ParseCSR(data)
		wantError(t, want, err, want)
	}
}

func TestWeakKeysAreRefused(t *testing.T) {
	order8 := Must(new(edwards25519.Point).SetBytes(Must(hex.DecodeString("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05"))))
	sound, _, _ := ed25519.GenerateKey(nil)
	Check(t, pki.CheckKey(Must(warrant.NewPublicKey(sound))))
	refused := func(key crypto.PublicKey, want string) {
		t.Helper()
		wantError(t, want, pki.CheckKey(Must(warrant.NewPublicKey(key))), want)
	}

	torsion := edwards25519.NewIdentityPoint()
	for i := range 8 {
		refused(ed25519.PublicKey(torsion.Bytes()), "small order")
		if mixed := Must(new(edwards25519.Point).SetBytes(sound)); i > 0 {
			refused(ed25519.PublicKey(mixed.Add(mixed, torsion).Bytes()), "small-order component")
		}
		torsion.Add(torsion, order8)
	}
	refused(ed25519.PublicKey(append(append([]byte{0xee}, bytes.Repeat([]byte{0xff}, 30)...), 0x7f)), "canonically") // y = p + 1
	refused(ed25519.NewKeyFromSeed(make([]byte, 32)).Public(), "all zeros")
	refused(Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), append(make([]byte, 31), 1))).Public(), "tiny")
	wantError(t, "CA key", pki.CheckCAKey(Must(warrant.NewPublicKey(sound))), "P-256")
}
