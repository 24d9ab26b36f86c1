package keystore_test

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/warrant-ca/wcad/internal/keystore"
)

func TestURIsAreReadAndWrittenCanonically(t *testing.T) {
	for text, want := range map[string]string{
		"key.pem":                              "file:key.pem",
		"./odd:50%.pem":                        "file:odd%3A50%25.pem",
		"file:///etc/my%20key":                 "file:/etc/my%20key",
		"file://localhost/etc/key":             "file:/etc/key",
		"vault:/team/transit/key/":             "vault:team/transit/key",
		"vault:kv/hsm#pin?namespace=a/b":       "vault:kv/hsm?namespace=a/b#pin",
		"vault:transit?address=http://[::1]:1": "vault:transit?address=http://%5B::1%5D:1",
		"PKCS11:type=private;id=%01%ff;serial=7?pin-source=file:/pin&module-path=/m.so": "pkcs11:serial=7;id=%01%FF;type=private?module-path=/m.so&pin-source=file:/pin",
	} {
		if got := uri(text).String(); got != want {
			t.Errorf("%s became %s, want %s", text, got, want)
		}
	}
	u := uri("pkcs11:token=My%20CA%3B1;object=a+b?module-path=/m.so")
	if u.Kind() != keystore.PKCS11 || u.TokenLabel() != "My CA;1" || u.Object() != "a+b" || u.ModulePath() != "/m.so" {
		t.Errorf("read %s wrongly", u)
	}
}

func TestBadURIIsExplainedWithoutItsValues(t *testing.T) {
	const secret, module = "hunter2", "?module-path=/m.so"
	for text, want := range map[string]string{
		"": "no keystore named",
		"pkcs11:token=a" + module + "&pin-value=" + secret:  "pin-value is refused",
		"pkcs11:token=a;PIN-VALUE=" + secret + module:       "pin-value is refused",
		"pkcs11token=a?pin-value=" + secret:                 "pin-value is refused",
		"pkcs11:token=a" + module + "&pin=" + secret:        "pin is not supported",
		"pkcs11:token=a" + module + ";pin=" + secret:        "separate settings after the ? with &",
		"pkcs11:token=a" + module + "&" + secret:            "name=value",
		"pkcs11:token=a;object=" + secret:                   "names no module",
		"pkcs11:object=a" + module:                          "names no token",
		"pkcs11:slot-id=0" + module:                         "slot-id is not supported",
		"pkcs11:token=a;module-path=/m.so":                  "not supported before the ?",
		"pkcs11:token=a;token=b" + module:                   "given twice",
		"pkcs11:token=" + module:                            "token is empty",
		"pkcs11:token=%" + secret + module:                  "percent-encoding",
		"pkcs11:token=a;type=cert" + module:                 "must be private",
		"pkcs11:token=a" + module + "&pin-source=vault:kv/": "needs a field",
		"vault:transit?token=" + secret:                     "token is not supported",
		"vault:transit?secret-id=" + secret:                 "secret-id is not supported",
		"vault:transit;token=" + secret:                     "after a ?",
		"vault://" + secret + "@vault.invalid/transit":      "names a host",
		"vault:t?address=https://me:" + secret + "@invalid": "must not hold",
		"vault:t?address=http://vault.invalid":              "must be https",
		"vault:":                                            "plain path",
		"vault:transit/../sys":                              "plain path",
		"vault:t/k?version=0":                               "whole number",
		"vault:t?token-file=a&role-id=b":                    "not both",
		"file://host/key":                                   "names a host",
		secret + ":x":                                       "unknown keystore scheme",
		"-----BEGIN PRIVATE KEY-----" + secret:              "PEM text",
		"key\n" + secret:                                    "control character",
		strings.Repeat(secret, 1000):                        "longer than",
	} {
		_, err := keystore.ParseURI(text)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("%.80q: got %v, want %q and no value", text, err, want)
		}
	}
}

func TestRelativeFilesAreTakenFromAFolder(t *testing.T) {
	for text, want := range map[string]string{
		"keys/a.pem": "file:/etc/wcad/keys/a.pem",
		"/a.pem":     "file:/a.pem",
		"pkcs11:token=a?module-path=m.so&pin-source=pin":                          "pkcs11:token=a?module-path=/etc/wcad/m.so&pin-source=file:/etc/wcad/pin",
		"pkcs11:token=a?module-path=/m.so&pin-source=vault:kv/a?token-file=t#pin": "pkcs11:token=a?module-path=/m.so&pin-source=vault:kv/a%3Ftoken-file%3D/etc/wcad/t%23pin",
		"vault:transit?ca-file=ca&role-id=r&secret-id-file=../s":                  "vault:transit?ca-file=/etc/wcad/ca&role-id=r&secret-id-file=/etc/s",
	} {
		u := uri(text)
		if got := u.RelativeTo("/etc/wcad").String(); got != want || !reflect.DeepEqual(u, uri(text)) {
			t.Errorf("%s became %s, want %s and the original unchanged", text, got, want)
		}
	}
}

func TestAnyLabelSurvivesJSON(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringN(1, 32, -1)
		want := keystore.TokenURI(text.Draw(t, "module"), text.Draw(t, "token"), "/pin").WithKey(text.Draw(t, "key"))
		var got keystore.URI
		if err := json.Unmarshal(must(json.Marshal(want)), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s came back as %s, %v", want, got, err)
		}
	})
}

func TestWhateverParsesIsWrittenSoThatItParsesAgain(t *testing.T) {
	piece := rapid.SampledFrom([]string{"a", "/", ".", "?", "&", ";", "#", ":", "=", "%", "%2F", "%00", " ", "é", "namespace=", "object=", "&pin-source="})
	start := rapid.SampledFrom([]string{"", "file:", "vault:", "vault:a?", "pkcs11:token=a?module-path=m"})
	rapid.Check(t, func(t *rapid.T) {
		u, err := keystore.ParseURI(start.Draw(t, "start") + strings.Join(rapid.SliceOfN(piece, 0, 6).Draw(t, "rest"), ""))
		if err != nil {
			return
		}
		if again, err := keystore.ParseURI(u.String()); err != nil || again.String() != u.String() {
			t.Fatalf("%s came back as %s, %v", u, again, err)
		}
	})
}
