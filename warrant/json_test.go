package warrant_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/warrant"
)

func TestDocumentsAreReadStrictly(t *testing.T) {
	root := newRoot("root", warrant.AllDomains)
	health := root.certify("health", p256Key(), pharmacology)
	c := signedUnder(t, health, health)
	document := string(c.AppendJSON(nil))
	key := string(must(c.Credential.Source().PublicKey.MarshalText()))
	p384 := must(x509.MarshalPKIXPublicKey(must(ecdsa.GenerateKey(elliptic.P384(), nil)).Public()))
	verifier := offline(t, day(50), root.WCACertificate)

	for name, tc := range map[string]struct {
		old, edited string
		want        warrant.Reason
	}{
		"unknown member":        {`"query":`, `"extra":[1,{"a":null}],"query":`, ""},
		"escaped text":          {`GET /a`, `\u0047ET \/a`, ""},
		"query as base64":       {`"query":"GET /a"`, `"query_b64":"R0VUIC9h"`, ""},
		"the example's issuer":  {`"issuer_wca"`, `"issuer_wca_id"`, ""},
		"anchor reordered":      {`"audit_date":"2026-01-09","audit_id":"00ff"`, `"audit_id":"00ff", "audit_date":"2026-01-09"`, ""},
		"anchor member added":   {`"audit_id":`, `"rating":5,"audit_id":`, warrant.BadCertificateSignature},
		"two issuers":           {`"issuer_wca"`, `"issuer_wca_id":"urn:wca:authority:x","issuer_wca"`, warrant.Malformed},
		"both forms":            {`"query":`, `"query_b64":"","query":`, warrant.Malformed},
		"repeated member":       {`"query":`, `"response":"lie","query":`, warrant.Malformed},
		"repeated in the chain": {`"wca_id":`, `"x":1,"x":1,"wca_id":`, warrant.Malformed},
		"member in other case":  {`"query":`, `"Query":`, warrant.Malformed},
		"lone surrogate":        {`GET /a`, `\ud800`, warrant.Malformed},
		"null response":         {`"response":`, `"response":null,"x":`, warrant.Malformed},
		"nonce not hex":         {`"nonce":"07`, `"nonce":"zz`, warrant.Malformed},
		"line break in base64":  {`"signature":"`, `"signature":"\n`, warrant.Malformed},
		"date alone":            {`2026-01-20T00:00:00Z`, `2026-01-20`, warrant.Malformed},
		"wildcard source":       {`"domain":"urn:wca:domain:pharmacology"`, `"domain":"urn:wca:domain:*"`, warrant.Malformed},
		"text after":            {document, document + "{}", warrant.Malformed},
		"cut short":             {document, document[:len(document)-1], warrant.Malformed},
		"not a key":             {key, "AAAA", warrant.Malformed},
		"P-384 key":             {key, base64.StdEncoding.EncodeToString(p384), warrant.UnsupportedKey},
		"depth 64":              {`"query":`, `"x":` + strings.Repeat("[", 62) + strings.Repeat("]", 62) + `,"query":`, ""},
		"depth 65":              {`"query":`, `"x":` + strings.Repeat("[", 63) + strings.Repeat("]", 63) + `,"query":`, warrant.TooLarge},
	} {
		if !strings.Contains(document, tc.old) {
			t.Fatalf("%s: the document has no %s", name, tc.old)
		}
		edited := strings.Replace(document, tc.old, tc.edited, 1)
		wantReason(t, name, verifier.VerifyJSON(t.Context(), [][]byte{[]byte(edited)})[0].Err, tc.want)
	}
}

func TestAnchorKeepsUnknownMembersUntilItIsEdited(t *testing.T) {
	var anchor warrant.Anchor
	check(t, json.Unmarshal([]byte(`{"organization":"O", "rating":1.50, "basis":""}`), &anchor))
	if got := string(must(anchor.MarshalJSON())); got != `{"basis":"","organization":"O","rating":1.5}` {
		t.Errorf("as read: %s", got)
	}
	anchor.Organization = "P"
	if got := string(must(anchor.MarshalJSON())); got != `{"organization":"P"}` {
		t.Errorf("edited: %s", got)
	}
}

func TestTimestampsFollowRFC3339Exactly(t *testing.T) {
	for text, ok := range map[string]bool{
		"2026-02-12T14:30:00Z": true, "2026-02-12t14:30:00.123456789z": true, "2026-02-12T14:30:00-23:59": true,
		"2026-02-12T4:30:00Z": false, "2026-02-12T14:30:00,5Z": false, "2026-02-12T14:30:00+24:00": false,
		"2026-02-12T14:30:00+01:60": false, "2026-02-12 14:30:00Z": false, "2026-02-30T14:30:00Z": false, "": false,
	} {
		if got, err := warrant.ParseTimestamp(text); (err == nil) != ok || ok && got.String() != text {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func TestNamesAndSerialsAreReadAsPeopleTypeThem(t *testing.T) {
	for _, typed := range []string{"pharmacology", " Pharmacology\n", "URN:WCA:DOMAIN:PHARMACOLOGY"} {
		if got, err := warrant.ParseDomain(typed); got != pharmacology {
			t.Errorf("%q: got %q, %v", typed, got, err)
		}
	}
	for _, typed := range []string{"", "*", "a b", "-a", "urn:wca:source:a", "\u212aelvin", strings.Repeat("a", 65)} {
		if got, err := warrant.ParseDomain(typed); err == nil {
			t.Errorf("%q was read as %q", typed, got)
		}
	}
	const serial = "5513adbfd49e85dd33aa0b2070a9ca8d"
	for _, typed := range []string{
		serial, "0x" + serial, "00" + serial, "0" + serial, "serial=" + strings.ToUpper(serial),
		"55:13:AD:BF:D4:9E:85:DD:33:AA:0B:20:70:A9:CA:8D",
	} {
		if got, err := warrant.ParseSerial(typed); got.String() != serial {
			t.Errorf("%q: got %s, %v", typed, got, err)
		}
	}
	if _, err := warrant.ParseSerial(serial[2:]); err == nil {
		t.Error("a short serial was read")
	}
}
