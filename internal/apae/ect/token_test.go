package ect

import (
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/internal/jws"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

const head = `{"jti":"a","iat":1772366400,`

func b64(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }

func TestTheDraftsTokensKeepTheirClaims(t *testing.T) {
	for _, ext := range []string{
		`{"apae.subject":"spiffe://example.com/agent/b","apae.trust_score":0.82,"apae.interactions":147,"apae.confidence":"high","apae.hops":0}`,
		`{"apae.subject":"spiffe://example.com/agent/b","apae.score":0.12,"apae.threshold":0.15,"apae.quarantine_until":"2026-03-02T12:00:00Z","apae.reason":"Repeated policy_violation events (3 in 1 hour)"}`,
		`{"apae.compliance_status":"passing","apae.violations":[],"apae.spec_version":"1.0","apae.window":"2026-03-01T12:00:00Z/PT1H"}`,
		`{"apae.data_source":"database:patients","apae.data_classification":"pii","apae.retention_days":365,"apae.transformations":["anonymize","aggregate"]}`,
		`{"apae.source_domain":"example.com","apae.dest_domain":"hospital.example","apae.bilateral_agreement_ref":"agreement-id-2026-001","apae.min_assurance":"L2"}`,
	} {
		token := Must(Parse(head + `"exec_act":"x","ext":` + ext + "}"))
		if got := string(Must(json.Marshal(token.Ext))); got != ext {
			t.Errorf("got %s\nwant %s", got, ext)
		}
	}
}

func TestOtherSpellingsOfATokenAreRead(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, 32))
	signed := b64(`{"alg":"EdDSA","typ":"exec+jwt"}`) + "." +
		b64(`{"jti":"7D1C0A52-3B0E-4C57-9A55-0F6D7F1B2C11","iat":1772366400.5,"aud":"b","exec_act":"x","pred":["p"],"ect_ext":{"a":[{"target":"core"}],"n":1}}`)
	token := Must(Parse(signed + "." + b64(string(ed25519.Sign(key, []byte(signed))))))
	Must(token.Verify(PublicKey(key)))
	if token.ID != "7d1c0a52-3b0e-4c57-9a55-0f6d7f1b2c11" || !slices.Equal(slices.Concat(token.Audience, token.Parents, token.Strings()), []string{"b", "p", "core"}) {
		t.Fatalf("got %+v", token)
	}
}

func TestOnlyTheSignersKeyVerifiesAToken(t *testing.T) {
	claims := Claims{ID: NewID(), IssuedAt: 1772366400, Action: "x", Parents: []string{NewID()}, Output: Hash(nil)}
	for _, key := range []crypto.Signer{NewKey(), ed25519.NewKeyFromSeed(make([]byte, 32))} {
		text := Must(New(claims, Must(NewSigner(key)))).String()
		token := Must(Parse(text))
		if Must(token.Verify(PublicKey(NewKey()), PublicKey(key))) != PublicKey(key) || !reflect.DeepEqual(token.Claims, claims) {
			t.Fatalf("got %+v", token)
		}
		parts := strings.Split(text, ".")
		for name, forged := range map[string]string{
			"unsigned":     parts[1],
			"alg none":     b64(`{"alg":"none","typ":"wimse-exec+jwt"}`) + "." + parts[1] + ".",
			"no signature": parts[0] + "." + parts[1] + ".",
			"changed":      parts[0] + "." + b64(head+`"exec_act":"y"}`) + "." + parts[2],
			"another key":  Must(New(claims, Must(NewSigner(NewKey())))).String(),
			"another type": Must(New(claims, Must(jws.NewSigner(key, "JWT")))).String(),
		} {
			if token, err := Parse(forged); err == nil {
				if _, err := token.Verify(PublicKey(key)); err == nil {
					t.Errorf("%s: it verifies", name)
				}
			}
		}
	}
}

func TestATokenOutsideTheFormatIsRefused(t *testing.T) {
	for rest, want := range map[string]string{
		`"EXEC_ACT":"x"}`:                                                 "are all needed",
		`"exec_act":"x","jti":"b"}`:                                       "jti",
		`"exec_act":"x","par":[],"pred":[]}`:                              "two names",
		`"exec_act":"x","ext":{"apae.hops":1,"APAE.hops":0}}`:             "lower case",
		`"exec_act":"x","ext":{"apae.hopſ":0}}`:                           "lower case",
		`"exec_act":"x","par":"p"}`:                                       "par cannot be a string",
		`"exec_act":"x","out_hash":"00"}`:                                 "SHA-256",
		`"exec_act":"x","exp":"soon"}`:                                    "seconds since 1970",
		`"exec_act":"x","ext":{"a":[[[[[1]]]]]}}`:                         "5 levels",
		`"exec_act":"x","ext":{"a":"` + strings.Repeat("a", 4096) + `"}}`: "4096 bytes",
		`"exec_act":"x","par":["p"` + strings.Repeat(`,"p"`, 100) + `]}`:  "at most 100",
	} {
		if _, err := Parse(head + rest); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60s: got %v, want %q", rest, err, want)
		}
	}
	Must(Parse(head + `"exec_act":"x","ext":{"a":[[[[1]]]]}}`))
}

func TestFreshnessHasBothEnds(t *testing.T) {
	token := Token{Claims: Claims{IssuedAt: 1772366400, Expires: 1772366400 + 3600}}
	for age, fresh := range map[int]bool{-31: false, -30: true, 900: true, 901: false} {
		if err := token.Fresh(token.Time().Add(time.Duration(age) * time.Second)); (err == nil) != fresh {
			t.Errorf("at %d s: %v", age, err)
		}
	}
	if token.Expires = token.IssuedAt + 5; token.Fresh(token.Time().Add(5*time.Second)) == nil {
		t.Error("it outlived exp")
	}
}

func TestWhateverParsesReadsTheSameFromTheLog(t *testing.T) {
	const sample = head + `"exec_act":"x","aud":["b"],"par":["p"],"ext":{"apae.hops":0,"t":["x"]}}`
	rapid.Check(t, func(t *rapid.T) {
		i := rapid.IntRange(0, len(sample)-1).Draw(t, "at")
		token, err := Parse(sample[:i] + rapid.StringN(0, 2, 8).Draw(t, "put") + sample[i+1:])
		if err == nil && !reflect.DeepEqual(token, Must(Parse(token.String()))) {
			t.Fatalf("%+v changed", token)
		}
	})
}
