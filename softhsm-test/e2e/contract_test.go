package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/warrant-ca/wcad/internal/api"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
)

// A contract sends requests to a real daemon, and holds them and their answers to the document.
type contract struct {
	t               *testing.T
	document        *openapi3.T
	listeners       map[string]string // by tag
	admin, stranger *http.Client
	succeeded       map[*openapi3.Operation]bool
}

func newContract(t *testing.T, trial *trialtest.CA, d *trialtest.Daemon) *contract {
	c := &contract{t: t, document: Must(openapi3.NewLoader().LoadFromFile("../../docs/openapi.yaml")), succeeded: map[*openapi3.Operation]bool{}}
	Check(t, c.document.Validate(t.Context()))
	c.listeners = map[string]string{"api": d.URL, "public": d.PublicURL, "metrics": d.MetricsURL}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(Must(os.ReadFile(trial.Path("admin/" + api.CAFile))))
	client := func(identity ...tls.Certificate) *http.Client {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: identity}}
		t.Cleanup(transport.CloseIdleConnections)
		return &http.Client{Transport: transport}
	}
	c.stranger, c.admin = client(), client(Must(tls.LoadX509KeyPair(trial.Path("admin/"+api.CertificateFile), trial.Path("admin/"+api.KeyFile))))
	for _, media := range []string{"ocsp-request", "ocsp-response", "pkix-crl", "pkix-cert", "cbor", "cose", "concise-problem-details+cbor"} {
		openapi3filter.RegisterBodyDecoder("application/"+media, openapi3filter.FileBodyDecoder)
	}
	return c
}

// closeObjects makes a member that the document lacks an error, as it is not for clients.
func closeObjects(content openapi3.Content) {
	var walk func(*openapi3.SchemaRef)
	walk = func(ref *openapi3.SchemaRef) {
		if ref == nil {
			return
		}
		if ref.Value.AdditionalProperties.Has == nil {
			ref.Value.AdditionalProperties.Has = new(false)
		}
		walk(ref.Value.Items)
		for _, property := range ref.Value.Properties {
			walk(property)
		}
	}
	for _, media := range content {
		walk(media.Schema)
	}
}

var pathParameter = regexp.MustCompile(`\{.*\}`)

// call makes the request of a route such as "GET /sources/{id}?after=x", with its parameter filled in.
// It shows the admin's certificate only if the document asks for one.
func (c *contract) call(want int, route, parameter string, body []byte) []byte {
	c.t.Helper()
	method, target, _ := strings.Cut(route, " ")
	path, _, _ := strings.Cut(target, "?")
	item := c.document.Paths.Value(path)
	if item == nil || item.GetOperation(method) == nil {
		c.t.Fatalf("the document lacks %s", route)
	}
	operation, client := item.GetOperation(method), c.stranger
	if operation.Extensions["x-roles"] != nil && want != http.StatusUnauthorized {
		client = c.admin
	}
	request := Must(http.NewRequest(method, c.listeners[operation.Tags[0]]+pathParameter.ReplaceAllLiteralString(target, parameter), bytes.NewReader(body)))
	if operation.RequestBody != nil {
		closeObjects(operation.RequestBody.Value.Content)
		for media := range operation.RequestBody.Value.Content {
			request.Header.Set("Content-Type", media)
		}
	}
	input := &openapi3filter.RequestValidationInput{
		Request: request, PathParams: map[string]string{strings.Trim(pathParameter.FindString(path), "{}"): parameter},
		Route: &routers.Route{Spec: c.document, Path: path, PathItem: item, Method: method, Operation: operation},
	}
	if want < http.StatusBadRequest {
		c.succeeded[operation] = true
		if err := openapi3filter.ValidateRequest(c.t.Context(), input); err != nil {
			c.t.Errorf("%s: %v", route, err)
		}
	}
	response, err := client.Do(request)
	Check(c.t, err)
	defer response.Body.Close()
	answer := Must(io.ReadAll(response.Body))
	if response.StatusCode != want {
		c.t.Fatalf("%s: got %s, want %d: %s", route, response.Status, want, answer)
	}
	for _, documented := range operation.Responses.Map() {
		closeObjects(documented.Value.Content)
	}
	if err := openapi3filter.ValidateResponse(c.t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Status: response.StatusCode, Header: response.Header, Body: io.NopCloser(bytes.NewReader(answer)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	}); err != nil {
		c.t.Errorf("%s: %v", route, err)
	}
	return answer
}

func (c *contract) get(target, parameter string) []byte {
	c.t.Helper()
	return c.call(http.StatusOK, "GET "+target, parameter, nil)
}

func postJSON[In any](c *contract, path, parameter string, in In) []byte {
	c.t.Helper()
	return c.call(http.StatusOK, "POST "+path, parameter, Must(json.Marshal(in)))
}

func decoded[T any](t *testing.T, answer []byte) (out T) {
	t.Helper()
	Check(t, json.Unmarshal(answer, &out))
	return out
}

// checkCoverage holds the document to the routes, both ways. The daemon's
// counters name every route of its two routers from the start.
func (c *contract) checkCoverage() {
	var documented []string
	for path, item := range c.document.Paths.Map() {
		for method, operation := range item.Operations() {
			documented = append(documented, method+" "+path)
			if !c.succeeded[operation] {
				c.t.Errorf("no request has shown that %s %s exists", method, path)
			}
			if operation.Extensions["x-roles"] != nil {
				c.call(http.StatusUnauthorized, method+" "+path, "x", nil)
			}
		}
	}
	routes := regexp.MustCompile(`wcad_http_requests_total\{code="200",route="(.*)"\}`).FindAllStringSubmatch(string(c.get("/metrics", "")), -1)
	if len(routes) < len(documented)-len([]string{"POST /ocsp", "GET /ocsp/", "/metrics", "/healthz", "/readyz"}) {
		c.t.Errorf("the daemon names %d routes, and the document %d", len(routes), len(documented))
	}
	notDescribed := regexp.MustCompile(`^(\w+ )?/(\{\$\}|console/.*|operator/.*|acme/.*)?$`)
	for _, route := range routes {
		pattern := regexp.QuoteMeta(strings.Replace(route[1], "...}", "}", 1))
		if strings.HasPrefix(pattern, "/") { // any method
			pattern = `\w+ ` + pattern
		}
		if strings.HasSuffix(pattern, "/") { // and all below
			pattern += ".+"
		}
		if !notDescribed.MatchString(route[1]) && !slices.ContainsFunc(documented, regexp.MustCompile(fmt.Sprintf("^%s$", pattern)).MatchString) {
			c.t.Errorf("docs/openapi.yaml lacks %s", route[1])
		}
	}
}
