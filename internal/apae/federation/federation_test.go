package federation

import (
	"crypto"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func TestAnAgreementNeedsBothOperators(t *testing.T) {
	ours, theirs, forger := NewKey(), NewKey(), NewKey()
	terms := func(own crypto.Signer) string {
		return fmt.Sprintf(`{"version":1,"agreement_id":"a","default_trust":0.4,"min_assurance":"L2","valid_until":"2030-01-01T00:00:00Z","parties":[
			{"domain":"example.com","url":"https://example.com","operator_key":%q},{"domain":"hospital.example","url":"https://hospital.example","operator_key":%q}]}`,
			Must(PublicKey(own).MarshalText()), Must(PublicKey(theirs).MarshalText()))
	}
	sign := func(text string, keys ...crypto.Signer) string {
		for _, key := range keys {
			text = string(Must(Must(jws.ParseDocument([]byte(text))).Sign(key)))
		}
		return text
	}
	good := sign(terms(ours), ours, theirs)
	for text, want := range map[string]string{
		good:                                      "<nil>",
		sign(terms(ours), ours, ours):             "hospital.example has not signed",
		sign(terms(ours), theirs, forger):         "example.com has not signed",
		sign(terms(forger), forger, theirs):       "not among operator_keys",
		strings.Replace(good, "0.4", "0.9", 1):    "has not signed it as it now is",
		strings.Replace(good, `"L2"`, `"L1"`, 1):  "L2 or L3",
		strings.Replace(good, "https", "http", 1): "loopback only",
	} {
		p, err := Join(Must(jws.ParseDocument([]byte(text))), "example.com", []warrant.PublicKey{PublicKey(ours)})
		if !strings.Contains(fmt.Sprint(err), want) || err == nil && p.Domain != "hospital.example" {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestKeysComeOnlyFromTheAgreedAddress(t *testing.T) {
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("another server was asked") }))
	defer elsewhere.Close()
	key, mux := PublicKey(NewKey()), http.NewServeMux()
	server := httptest.NewServer(mux)
	defer server.Close()
	publish := func(prefix, domain, uri string) {
		mux.HandleFunc(prefix+AnchorPath, func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `{"domain":%q,"trust_anchor_type":"jwks","trust_anchor_uri":%q,"contact":"trust-admin@example.com"}`, domain, uri)
		})
	}
	publish("", "example.com", server.URL+KeysPath)
	publish("/other", "other.example", server.URL+"/other"+KeysPath)
	publish("/away", "example.com", elsewhere.URL+KeysPath)
	mux.Handle("/moved/", http.RedirectHandler(elsewhere.URL, http.StatusFound))
	mux.HandleFunc(KeysPath, func(w http.ResponseWriter, _ *http.Request) { Must(w.Write(Must(jws.MarshalKeys(key)))) })

	now := time.Now()
	for prefix, want := range map[string]string{"/other": "other.example", "/away": "agreed address", "/moved": "302"} {
		p := Partner{Party: Party{Domain: "example.com", URL: server.URL + prefix}}
		if _, err := p.Keys(t.Context(), now); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v", prefix, err)
		}
	}
	p := Partner{Party: Party{Domain: "example.com", URL: server.URL}}
	Must(p.Keys(t.Context(), now))
	server.Close()
	if keys := Must(p.Keys(t.Context(), now.Add(time.Minute))); keys[0] != key {
		t.Error("another key came back")
	}
	if keys, err := p.Keys(t.Context(), now.Add(keysAge)); err == nil || keys != nil {
		t.Error("old keys outlived an outage")
	}
}
