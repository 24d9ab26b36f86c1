// Package oidctest is an OpenID Connect issuer on loopback, for tests.
package oidctest

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// An Issuer signs with RS256, as GitHub Actions does.
type Issuer struct {
	*httptest.Server
	Fetches atomic.Int64 // of its keys
	key     atomic.Pointer[jose.JSONWebKey]
}

// Start starts an issuer, which the caller closes. At /token it also answers as
// the runner of GitHub Actions does, with a token for the subject in "sub".
func Start() *Issuer {
	i, mux := new(Issuer), http.NewServeMux()
	i.Rotate()
	mux.HandleFunc("GET /.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q}`, i.URL, i.URL+"/keys")
	})
	mux.HandleFunc("GET /keys", func(w http.ResponseWriter, _ *http.Request) {
		i.Fetches.Add(1)
		fmt.Fprintf(w, `{"keys":[{"kty":"future"},%s]}`, pkitest.Must(json.Marshal(i.key.Load().Public())))
	})
	mux.HandleFunc("GET /token", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer runner" {
			http.Error(w, "unknown job", http.StatusUnauthorized)
			return
		}
		query := r.URL.Query()
		_ = json.NewEncoder(w).Encode(map[string]string{"value": i.Sign(i.Claims(query.Get("sub"), query.Get("audience"), time.Now()))})
	})
	i.Server = httptest.NewServer(mux)
	return i
}

// Rotate replaces the issuer's key.
func (i *Issuer) Rotate() {
	i.key.Store(&jose.JSONWebKey{Key: pkitest.Must(rsa.GenerateKey(rand.Reader, 2048)), KeyID: rand.Text()})
}

// Claims returns those of a token that lasts five minutes.
func (i *Issuer) Claims(subject, audience string, now time.Time) jwt.Claims {
	return jwt.Claims{
		Issuer: i.URL, Subject: subject, Audience: jwt.Audience{audience}, ID: rand.Text(),
		IssuedAt: jwt.NewNumericDate(now), Expiry: jwt.NewNumericDate(now.Add(5 * time.Minute)),
	}
}

// Sign returns a token.
func (i *Issuer) Sign(claims jwt.Claims) string {
	signer := pkitest.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: i.key.Load()}, nil))
	return pkitest.Must(jwt.Signed(signer).Claims(claims).Serialize())
}
