package scitt_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/fxamacker/cbor/v2"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
)

const issuerName = "https://layer.example"

// A header is a COSE header as a test writes or reads it.
type header = map[int]any

func edKey(seed byte) crypto.Signer { return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, 32)) }

func issuerKey() crypto.Signer { return edKey(1) }

func claims() scitt.Claims {
	return scitt.Claims{Issuer: issuerName, Subject: "log-head", ContentType: "text/plain"}
}

func statement(payload string) *scitt.Statement {
	return Must(scitt.Sign(issuerKey(), claims(), []byte(payload)))
}

// sign1 is a COSE_Sign1 that tests build and take apart without the package's help.
type sign1 struct {
	_           struct{} `cbor:",toarray"`
	Protected   []byte
	Unprotected header
	Payload     []byte
	Signature   []byte
}

func split(data []byte) (m sign1) {
	if err := cbor.Unmarshal(data, &m); err != nil {
		panic(err)
	}
	return m
}

func (m sign1) bytes() []byte { return Must(cbor.Marshal(cbor.Tag{Number: 18, Content: m})) }

// toBeSigned follows RFC 9052, section 4.4.
func (m sign1) toBeSigned() []byte {
	return Must(cbor.Marshal([]any{"Signature1", m.Protected, []byte{}, m.Payload}))
}

// handMade returns a statement that issuerKey signed, after edit has changed its protected header.
func handMade(edit func(header)) sign1 {
	protected := header{1: -8, 4: []byte("key"), 15: header{1: issuerName, 2: "log-head"}}
	edit(protected)
	m := sign1{Protected: Must(cbor.Marshal(protected)), Unprotected: header{}, Payload: []byte("payload")}
	m.Signature = Must(issuerKey().Sign(rand.Reader, m.toBeSigned(), crypto.Hash(0)))
	return m
}

func newHandler(log scitt.Log) http.Handler {
	return Must(scitt.NewHandler(log, scitt.ServiceOptions{Issuers: []scitt.Issuer{{Name: issuerName, Key: issuerKey().Public()}}}))
}

func call(handler http.Handler, method, path, contentType string, body []byte) *httptest.ResponseRecorder {
	request := httptest.NewRequestWithContext(context.Background(), method, path, bytes.NewReader(body))
	request.Header.Set("Content-Type", contentType)
	recorder := httptest.NewRecorder()
	handler.ServeHTTP(recorder, request)
	return recorder
}

func post(handler http.Handler, body []byte) *httptest.ResponseRecorder {
	return call(handler, http.MethodPost, "/entries", "application/cose", body)
}

func receiptFor(log scitt.Log, s *scitt.Statement) *scitt.Receipt {
	return Must(scitt.ParseReceipt(post(newHandler(log), s.Bytes()).Body.Bytes()))
}

func wantReason(t testing.TB, err error, want scitt.Reason) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %s", err, want)
	}
}
