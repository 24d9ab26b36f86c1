package acme

import (
	"encoding/base64"
	"testing"
	"time"

	step "github.com/smallstep/certificates/acme"

	"github.com/warrant-ca/wcad/internal/acme/backend"
)

// The protocol as a whole is tested in softhsm-test/e2e, with real clients.

func TestANameMayNotLeadTheCAToItselfOrItsLink(t *testing.T) {
	for _, c := range []struct {
		host, resolved string
		allowed        bool
	}{
		{"a.example", "192.0.2.1:80", true}, {"a.example", "10.0.0.1:80", true}, {"a.example", "[2001:db8::1]:443", true},
		{"localhost", "[::1]:80", true}, {"a.localhost", "127.0.0.1:80", true}, {"127.0.0.1", "127.0.0.1:80", true},
		{"a.example", "127.0.0.1:80", false}, {"a.example", "[::ffff:127.0.0.1]:80", false}, {"notlocalhost", "[::1]:80", false},
		{"a.example", "0.0.0.0:80", false}, {"a.example", "169.254.0.7:80", false}, {"localhost", "[fe80::1]:80", false},
	} {
		if err := checkResolved(c.host, c.resolved); (err == nil) != c.allowed { // it only compares; nothing is dialled
			t.Errorf("%s at %s: %v", c.host, c.resolved, err)
		}
	}
}

// A clock is a CA that only tells the time.
type clock struct {
	backend.CA
	now time.Time
}

func (c clock) Now() time.Time { return c.now }

func TestANonceIsThisCAsAndLastsTenMinutes(t *testing.T) {
	start := time.Now()
	at := func(after time.Duration, key string) *exchange {
		return &exchange{Server: &Server{ca: clock{now: start.Add(after)}, nonceKey: []byte(key)}}
	}
	given, _ := at(0, "key").CreateNonce(t.Context())
	if err := at(9*time.Minute, "key").DeleteNonce(t.Context(), given); err != nil {
		t.Error(err)
	}
	prolonged, _ := base64.RawURLEncoding.DecodeString(string(given))
	prolonged[3]++
	for what, err := range map[string]error{
		"expired":      at(11*time.Minute, "key").DeleteNonce(t.Context(), given),
		"another CA's": at(0, "other").DeleteNonce(t.Context(), given),
		"prolonged":    at(0, "key").DeleteNonce(t.Context(), step.Nonce(base64.RawURLEncoding.EncodeToString(prolonged))),
		"longer":       at(0, "key").DeleteNonce(t.Context(), given+"AAAA"),
		"empty":        at(0, "key").DeleteNonce(t.Context(), ""),
	} {
		if err == nil {
			t.Errorf("a nonce that is %s was taken", what)
		}
	}
}
