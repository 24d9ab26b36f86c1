package source_test

import (
	"crypto"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/provenance/source"
	"github.com/warrant-ca/wcad/warrant"
)

// enrol stands in for wcad enroll.
func enrol(name string) (crypto.Signer, *warrant.Credential) {
	issuer, key := pkitest.NewRoot("root", time.Now()).NewWCA("health"), pkitest.NewKey()
	return key, pkitest.Must(warrant.NewCredential(issuer.NewSource(name, key).JSON, []warrant.WCACertificate{issuer.JSON}))
}

func ExampleMiddleware() {
	api := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s: major interaction", r.URL.Query().Get("drugs"))
	})
	// A real source has its key, and its cert.json read by warrant.ParseCredential.
	key, credential := enrol("drugs")
	signing, err := source.Middleware(source.Config{Key: key, Credential: credential, Rate: 500}, api)
	if err != nil {
		panic(err)
	}

	// This is what a provenance layer sends.
	out := httptest.NewRecorder()
	signing.ServeHTTP(out, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(
		`{"query":"GET /interactions?drugs=ibuprofen,warfarin","agent_id":"urn:agent:advisor","nonce":"9c1185a5c5e9fc54612808977ee8f548"}`)))
	var answer struct{ Response, Timestamp, Signature string }
	if err := json.Unmarshal(out.Body.Bytes(), &answer); err != nil {
		panic(err)
	}
	fmt.Println(answer.Response)
	fmt.Println("signed:", answer.Signature != "")
	// Output:
	// HTTP 200
	//
	// ibuprofen,warfarin: major interaction
	// signed: true
}
