package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// markup would act if a page took it for HTML.
const markup = `</textarea></pre>"><img src=x onerror=alert(1)><marquee>`

// A site is a trial CA, for its console.
type site struct {
	*trialtest.Daemon
	trial  trial
	t      *testing.T
	access *x509.CertPool
}

func newSite(t *testing.T) site {
	s := site{trial: newTrial(t, ""), t: t, access: x509.NewCertPool()}
	s.Daemon = s.trial.serve("log-mirror")
	s.access.AppendCertsFromPEM(Must(os.ReadFile(s.trial.Path("admin/" + api.CAFile))))
	return s
}

// apply leaves an enrolment in the queue, and returns its id.
func (s site) apply(name, organization string) string {
	a := Must(trialtest.Application(name))
	a.Organization = organization
	return Must(s.Admin.Enrol(s.t.Context(), a)).Enrolment.ID
}

// warrant certifies a source, and has it sign a response.
func (s site) warrant(name, organization, response string) *warrant.Certificate {
	ctx, key, a := s.t.Context(), NewKey(), Must(trialtest.Application(name))
	a.CSR, a.Organization = Must(pki.NewCSR(key, name)), organization
	Must(s.Admin.Approve(ctx, Must(s.Admin.Enrol(ctx, a)).Enrolment.ID, "checked"))
	signer := Must(warrant.NewSigner(warrant.SignerConfig{Key: key, Credential: Must(s.Admin.Enrol(ctx, a)).Certificate.Credential}))
	return Must(signer.Sign(ctx, warrant.Call{
		Query: []byte("GET /interactions?a=warfarin&b=ibuprofen"), Response: []byte(response), Nonce: []byte("0123456789abcdef"), AgentID: "urn:agent:pharmacy-assistant",
	}))
}

// adminLink runs wcad console.
func (s site) adminLink() string {
	file := func(name string) string { return s.trial.Path("admin/" + name) }
	cmd := exec.Command("wcad", "console", "--url", s.URL, "--api-ca", file(api.CAFile), "--operator-cert", file(api.CertificateFile), "--operator-key", file(api.KeyFile))
	cmd.Env = []string{"GORACE=atexit_sleep_ms=0"}
	return strings.TrimSpace(string(Must(cmd.Output())))
}

func (s site) serverCertificate() *x509.Certificate {
	conn := Must(tls.Dial("tcp", strings.TrimPrefix(s.URL, "https://"), &tls.Config{RootCAs: s.access}))
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0]
}

// A visitor keeps cookies as a browser does, but sends whatever it is told to.
type visitor struct {
	client *http.Client
	base   string
	csrf   string
}

func (s site) visitor(base string) *visitor {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: s.access}}
	s.t.Cleanup(transport.CloseIdleConnections)
	return &visitor{client: &http.Client{Transport: transport, Jar: Must(cookiejar.New(nil))}, base: base}
}

// signedIn appoints an operator who is named after a role, and signs them in.
func (s site) signedIn(role registry.Role) *visitor {
	ctx, key := s.t.Context(), NewKey()
	access := Must(s.Admin.Appoint(ctx, ca.Appointment{Name: "the-" + string(role), Role: role, CSR: Must(pki.NewCSR(key, "operator"))}))
	client := Must(api.NewClient(s.URL, s.access, &tls.Certificate{Certificate: [][]byte{access.Certificate}, PrivateKey: key}))
	link, v := Must(url.Parse(Must(client.ConsoleLink(ctx)).URL)), s.visitor(s.URL)
	_, page := v.send(link.Path, link.Query())
	v.csrf = regexp.MustCompile(`name="csrf" value="(\w+)"`).FindStringSubmatch(page)[1]
	return v
}

// send gets a page, or posts a form if there is one. headers are names and values by turns.
func (v *visitor) send(path string, form url.Values, headers ...string) (http.Response, string) {
	request := Must(http.NewRequest(http.MethodGet, v.base+path, nil))
	if form != nil {
		request = Must(http.NewRequest(http.MethodPost, v.base+path, strings.NewReader(form.Encode())))
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := v.client.Do(request)
	Must(0, err)
	defer response.Body.Close()
	return *response, string(Must(io.ReadAll(response.Body)))
}

func (v *visitor) status(path string, form url.Values, headers ...string) int {
	response, _ := v.send(path, form, headers...)
	return response.StatusCode
}
