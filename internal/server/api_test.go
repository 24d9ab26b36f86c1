package server

import (
	"crypto/tls"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
)

func TestEachRouteRefusesEveryRoleThatShouldNotHaveIt(t *testing.T) {
	allowed := map[string]string{
		"GET /v1/enrolments":                 "auditor operator admin",
		"GET /v1/enrolments/{id}":            "auditor operator admin",
		"POST /v1/enrolments/{id}/approval":  "auditor admin",
		"POST /v1/enrolments/{id}/rejection": "auditor admin",
		"GET /v1/events":                     "auditor admin",
		"POST /v1/revocations":               "operator admin",
		"POST /v1/domains":                   "operator admin",
		"POST /v1/console/links":             "auditor operator admin",
		"POST /v1/issuers/requests":          "admin",
		"POST /v1/issuers/imports":           "admin",
		"POST /v1/issuers/delegations":       "admin",
		"POST /v1/issuers/revocations":       "admin",
		"GET /v1/operators":                  "admin",
		"POST /v1/operators":                 "admin",
		"POST /v1/operators/revocations":     "admin",
	}
	var served []string
	for _, op := range new(server).operations() {
		served = append(served, op.pattern)
	}
	if slices.Sort(served); !slices.Equal(served, slices.Sorted(maps.Keys(allowed))) {
		t.Fatalf("this test does not know all of %v", served)
	}

	d := startDaemon(t, asItIs)
	// A certificate that says all that an admin's does, from a CA of the same name and key id.
	forger, forgedKey := Must(pki.NewAccessCA(NewKey(), time.Now(), time.Now().Add(time.Hour))), NewKey()
	forger.Certificate.RawSubject = Must(d.ca.AccessCertificate()).RawSubject
	forged := Must(forger.Operator(PublicKey(forgedKey), "first", "admin", time.Now().Add(-time.Minute), time.Now().Add(time.Hour)))
	clients := map[string]*http.Client{
		"stranger":  d.client(nil),
		"forger":    d.client(&tls.Certificate{Certificate: [][]byte{forged.Raw}, PrivateKey: forgedKey}),
		"dismissed": d.client(d.appoint("dismissed", registry.RoleAdmin)),
		"auditor":   d.client(d.appoint("auditor", registry.RoleAuditor)),
		"operator":  d.client(d.appoint("operator", registry.RoleOperator)),
		"admin":     d.client(d.appoint("admin", registry.RoleAdmin)),
	}
	if status, body := send(clients["dismissed"], "GET", d.api("/v1/operators"), ""); status != http.StatusOK {
		t.Fatal(status, body) // its connection stays open
	}
	Must(d.ca.Dismiss(t.Context(), d.admin, "dismissed"))
	refusal := map[string]int{"stranger": 401, "forger": 0, "dismissed": 401, "auditor": 403, "operator": 403}

	for pattern, roles := range allowed {
		method, path, _ := strings.Cut(strings.ReplaceAll(pattern, "{id}", "1234"), " ")
		for who, client := range clients {
			status, body := send(client, method, d.api(path), "{}")
			// An allowed request gets as far as the CA, which finds it empty.
			reached := slices.Contains([]int{200, 400, 404}, status) && json.Valid([]byte(body))
			if may := slices.Contains(strings.Fields(roles), who); may && !reached || !may && status != refusal[who] {
				t.Errorf("%s as %s: %d %s", pattern, who, status, body)
			}
		}
		if status, _ := send(clients["admin"], method, d.public(path), "{}"); status != http.StatusNotFound {
			t.Errorf("%s on the public listener: %d", pattern, status)
		}
	}
}

func TestBadBodiesGetAProblemThatNamesTheCause(t *testing.T) {
	d := startDaemon(t, asItIs)
	client := d.client(nil)
	for body, want := range map[string]string{
		`{"csr":"","sourceid":"x"}`:      `"status":400,"title":"Bad Request","reason":"invalid","detail":"json: unknown field \"sourceid\"`,
		`{"basis":"a","basis":"b"}`:      "is repeated",
		`{`:                              "the text ends",
		strings.Repeat(" ", maxBody+1):   `"status":413`,
		strings.Repeat("[", maxBody):     "nested too deeply",
		`{"csr":"aGk=","source_id":"x"}`: "not a certificate signing request",
	} {
		if _, got := send(client, "POST", d.api("/v1/enrolments"), body); !strings.Contains(got, want) {
			t.Errorf("%.40s: got %s, want %s", body, got, want)
		}
	}
	response, err := d.client(d.appoint("admin", registry.RoleAdmin)).Post(d.api("/v1/domains"), "text/plain", strings.NewReader(`{"id":"x","description":"y"}`))
	Check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusUnsupportedMediaType || response.Header.Get("Content-Type") != "application/problem+json" {
		t.Errorf("a form that another site could send: %s, %s", response.Status, response.Header)
	}
}

func TestRateLimitsStopStrangersButNotOperatorsOrOCSP(t *testing.T) {
	d := startDaemon(t, func(c *Config) { c.EnrolRate, c.PublicRate = 1e-6, 1e-6 }) // one request, and no refill
	stranger, admin := d.client(nil), d.client(d.appoint("admin", registry.RoleAdmin))
	for _, tc := range []struct {
		client        *http.Client
		method, url   string
		first, second int
	}{
		{stranger, "POST", d.api("/v1/enrolments"), 400, 429},
		{stranger, "GET", d.public("/domains"), 200, 429},
		{stranger, "POST", d.public("/ocsp"), 200, 200},
		{stranger, "GET", d.public("/ocsp/MA//AA=="), 200, 200},
		{admin, "GET", d.api("/v1/operators"), 200, 200},
	} {
		for _, want := range []int{tc.first, tc.second} {
			if status, body := send(tc.client, tc.method, tc.url, "{}"); status != want {
				t.Errorf("%s: %d %s, want %d", tc.url, status, body, want)
			}
		}
	}
}

func TestAnAbsentTokenGives503AndFailsHealthButNotReadiness(t *testing.T) {
	d := startDaemon(t, asItIs)
	admin, metrics := d.client(d.appoint("admin", registry.RoleAdmin)), URL("http", d.listeners.Metrics)
	expect := func(method, url string, status int, text string) {
		t.Helper()
		if got, body := send(admin, method, url, `{"name":"health"}`); got != status || !strings.Contains(body, text) || strings.Contains(body, d.token.PIN) {
			t.Errorf("%s: %d %s", url, got, body)
		}
	}
	expect("GET", metrics+"/healthz", 200, `"check":"keystore","level":"ok"`)
	defer d.token.Remove()()
	expect("POST", d.api("/v1/issuers/requests"), 503, "keystore_unavailable")
	expect("GET", metrics+"/healthz", 503, `"check":"keystore","level":"failure"`)
	expect("GET", metrics+"/readyz", 200, "")
	expect("GET", metrics+"/metrics", 200, `wcad_check_ok{check="keystore"} 0`)
	expect("GET", metrics+"/metrics", 200, `wcad_http_requests_total{code="503",route="POST /v1/issuers/requests"} 1`)
}
