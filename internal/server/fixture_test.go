package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/pki"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
)

// A daemon is the real server on loopback, over SoftHSM2 and SQLite. It has no issuer.
type daemon struct {
	t         *testing.T
	ca        *ca.CA
	token     *softhsmtest.Token
	listeners Listeners
	admin     registry.Operator
	roots     *x509.CertPool
	stop      func() error // and wait
}

func startDaemon(t *testing.T, change func(*Config)) *daemon {
	d := &daemon{t: t, token: softhsmtest.New(t).Token("online"), roots: x509.NewCertPool()}
	dir, config := t.TempDir(), defaults()
	config.Root, config.Database, config.LogMirror = []string{filepath.Join(dir, "root.json")}, filepath.Join(dir, "db"), filepath.Join(dir, "mirror")
	config.Keystore, config.PublicURL = d.token.URI.String(), "http://ca.example"
	config.Listen, config.PublicListen, config.MetricsListen = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	change(&config)
	Check(t, os.WriteFile(config.Root[0], Must(NewRoot("root", time.Now()).JSON.MarshalJSON()), 0o600))
	log := slog.New(slog.DiscardHandler)
	caConfig := Must(config.CA(log))
	access, err := ca.Bootstrap(t.Context(), caConfig, ca.Appointment{Name: "first", Role: registry.RoleAdmin, CSR: Must(pki.NewCSR(NewKey(), "first"))})
	Check(t, err)
	d.admin, d.ca, d.listeners = access.Operator, Must(ca.Open(t.Context(), caConfig)), Must(Listen(config))
	d.roots.AddCert(Must(x509.ParseCertificate(access.CA)))

	ctx, cancel := context.WithCancel(t.Context())
	ready, done := make(chan error, 2), make(chan error, 1)
	go func() {
		err := Serve(ctx, d.ca, config, d.listeners, log, func() error { ready <- nil; return nil })
		ready <- err
		done <- err
		close(done)
	}()
	d.stop = func() error { cancel(); return <-done }
	t.Cleanup(func() { Check(t, d.stop()); Check(t, d.ca.Close()) })
	Check(t, <-ready)
	return d
}

func asItIs(*Config) {}

func (d *daemon) appoint(name string, role registry.Role) *tls.Certificate {
	key := NewKey()
	access := Must(d.ca.Appoint(d.t.Context(), d.admin, ca.Appointment{Name: name, Role: role, CSR: Must(pki.NewCSR(key, name))}))
	return &tls.Certificate{Certificate: [][]byte{access.Certificate}, PrivateKey: key}
}

// client keeps its connections, and shows the identity whether or not the server would take it.
func (d *daemon) client(identity *tls.Certificate) *http.Client {
	if identity == nil {
		identity = new(tls.Certificate)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{
		RootCAs:              d.roots,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return identity, nil },
	}}
	d.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

func (d *daemon) api(path string) string    { return URL("https", d.listeners.API) + path }
func (d *daemon) public(path string) string { return URL("http", d.listeners.Public) + path }

// send returns an answer's status and body, or 0 and the error.
func send(client *http.Client, method, url, body string) (int, string) {
	request := Must(http.NewRequest(method, url, strings.NewReader(body)))
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(Must(io.ReadAll(response.Body)))
}
