// Package oidc verifies the ID tokens of the OpenID Connect issuers that an
// operator has listed. It contacts those alone, whatever a token says.
package oidc

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejson "github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/warrant-ca/wcad/internal/fetch"
)

const (
	// MaxTokenSize bounds a token.
	MaxTokenSize = 16 << 10

	keysAge  = 5 * time.Minute  // so that a key which the issuer withdraws stops working
	fetchGap = 10 * time.Second // so that strangers' tokens do not become load on the issuer
	skew     = time.Minute      // for an issuer whose clock is ahead; expiry gets none
)

// ErrUnavailable reports that a token could not be judged.
var ErrUnavailable = errors.New("the issuer's keys cannot be had")

// A Token is an ID token that has not been verified.
type Token struct {
	signed *jose.JSONWebSignature
	claims jwt.Claims
}

// Parse reads a token. Its errors never quote it.
func Parse(text string) (*Token, error) {
	malformed := errors.New("the token is not a JWT signed with RS256, PS256, ES256, ES384 or EdDSA")
	if len(text) > MaxTokenSize {
		return nil, malformed
	}
	signed, err := jose.ParseSignedCompact(text, []jose.SignatureAlgorithm{jose.RS256, jose.PS256, jose.ES256, jose.ES384, jose.EdDSA})
	if err != nil {
		return nil, malformed
	}
	t := &Token{signed: signed}
	if josejson.Unmarshal(signed.UnsafePayloadWithoutVerification(), &t.claims) != nil {
		return nil, malformed
	}
	return t, nil
}

// ClaimedIssuer says which Issuer to ask.
func (t *Token) ClaimedIssuer() string { return t.claims.Issuer }

// An Identity is what a verified token shows.
type Identity struct {
	Subject string
	// TokenHash covers the claims alone, since anyone can turn one ECDSA signature into another.
	TokenHash string
}

// An Issuer verifies one provider's tokens for one audience. It is safe for concurrent use.
type Issuer struct {
	url, audience string

	mu             sync.Mutex
	keys           []jose.JSONWebKey
	fetched, tried time.Time
	failure        error
}

// NewIssuer contacts no one.
func NewIssuer(address, audience string) (*Issuer, error) {
	if audience == "" {
		return nil, errors.New("it needs an audience, or tokens meant for others would pass")
	}
	return &Issuer{url: address, audience: audience}, CheckURL(address)
}

// CheckURL allows plain HTTP on loopback alone.
func CheckURL(address string) error {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.User != nil || u.Scheme != "https" && (u.Scheme != "http" || !net.ParseIP(u.Hostname()).IsLoopback()) {
		return errors.New("the address must be https://HOST…, or http at a loopback address")
	}
	return nil
}

// Verify checks a token's signature, issuer, audience and times.
func (i *Issuer) Verify(ctx context.Context, t *Token, now time.Time) (Identity, error) {
	payload, err := i.verifySignature(ctx, t.signed, now)
	switch c := t.claims; {
	case err != nil:
	case c.Issuer != i.url:
		err = errors.New("the token is from another issuer")
	case len(c.Audience) != 1 || c.Audience[0] != i.audience: // another audience could spend it here
		err = fmt.Errorf("the token's audience must be %q alone", i.audience)
	case c.Expiry == nil || !now.Before(c.Expiry.Time()):
		err = errors.New("the token has expired, or names no expiry; get a new one")
	case now.Add(skew).Before(c.NotBefore.Time()) || now.Add(skew).Before(c.IssuedAt.Time()):
		err = errors.New("the token is not valid yet")
	case c.Subject == "":
		err = errors.New("the token names no subject")
	}
	if err != nil {
		return Identity{}, err
	}
	return Identity{t.claims.Subject, fmt.Sprintf("%x", sha256.Sum256(payload))}, nil
}

func (i *Issuer) verifySignature(ctx context.Context, signed *jose.JSONWebSignature, now time.Time) ([]byte, error) {
	for _, renew := range []bool{false, true} { // the issuer may have just rotated its key
		keys, err := i.currentKeys(ctx, now, renew)
		if err != nil {
			return nil, err
		}
		for _, key := range keys {
			if id := signed.Signatures[0].Protected.KeyID; id != "" && id != key.KeyID {
				continue
			}
			if payload, err := signed.Verify(key); err == nil {
				return payload, nil
			}
		}
	}
	return nil, errors.New("the issuer did not sign this token")
}

func (i *Issuer) currentKeys(ctx context.Context, now time.Time, renew bool) ([]jose.JSONWebKey, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	age := func(t time.Time) time.Duration { return now.Sub(t).Abs() } // the clock may have been set back
	if (renew || age(i.fetched) > keysAge) && age(i.tried) >= fetchGap {
		var keys []jose.JSONWebKey
		if keys, i.failure = i.fetchKeys(context.WithoutCancel(ctx)); i.failure == nil {
			i.keys, i.fetched = keys, now
		}
		i.tried = now
	}
	if age(i.fetched) > keysAge {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, i.failure)
	}
	return i.keys, nil
}

func (i *Issuer) fetchKeys(ctx context.Context) (keys []jose.JSONWebKey, _ error) {
	discovery, err := get[struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}](ctx, strings.TrimSuffix(i.url, "/")+"/.well-known/openid-configuration")
	if err != nil {
		return nil, err
	}
	if discovery.Issuer != i.url { // OpenID Connect Discovery, section 4.3
		return nil, fmt.Errorf("%s calls itself %.200q", i.url, discovery.Issuer)
	}
	if CheckURL(discovery.Keys) != nil || strings.HasPrefix(i.url, "https:") && !strings.HasPrefix(discovery.Keys, "https:") {
		return nil, fmt.Errorf("the jwks_uri of %s is not https", i.url)
	}
	set, err := get[struct {
		Keys []json.RawMessage `json:"keys"`
	}](ctx, discovery.Keys)
	for _, member := range set.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(member) == nil && key.IsPublic() && key.Use != "enc" { // others are passed over (RFC 7517, section 5)
			keys = append(keys, key)
		}
	}
	return keys, err
}

func get[T any](ctx context.Context, address string) (document T, _ error) {
	body, err := fetch.Request{URL: address, Limit: 256 << 10}.Do(ctx, fetch.Client(nil))
	if err == nil {
		err = json.Unmarshal(body, &document)
	}
	return document, err
}
