// Package trialtest runs the wcad binary as a trial CA's daemon, or as several
// replicas of it, for tests and benchmarks that load, stop and kill it.
package trialtest

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A CA is a folder that `wcad dev` has made.
type CA struct {
	binary, dir string
	Roots       []warrant.WCACertificate
}

// New makes a trial in dir, and leaves it stopped. Without a database it uses SQLite.
func New(binary, dir, database string) (*CA, error) {
	c := &CA{binary: binary, dir: dir}
	d, err := c.start([]string{"dev", "--dir", dir}, "WCAD_DATABASE="+database)
	if err == nil {
		err = d.Stop()
	}
	if err == nil {
		c.Roots, err = pki.ReadWCAs(c.Path("root.json"))
	}
	return c, err
}

// Path returns the path of one of the trial's files.
func (c *CA) Path(name string) string { return filepath.Join(c.dir, name) }

// A Daemon is a running `wcad serve`.
type Daemon struct {
	Admin                      *api.Client
	URL, PublicURL, MetricsURL string

	cmd    *exec.Cmd
	output strings.Builder
	ended  chan struct{} // closed once output is whole
}

// Serve starts a daemon on free ports, with the mirror of that name and no rate
// limit, and waits until it listens. env holds further WCAD_ settings.
func (c *CA) Serve(mirror string, env ...string) (*Daemon, error) {
	identity, err := tls.LoadX509KeyPair(c.Path("admin/"+api.CertificateFile), c.Path("admin/"+api.KeyFile))
	access, accessErr := os.ReadFile(c.Path("admin/" + api.CAFile))
	if err = errors.Join(err, accessErr); err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(access)
	const free = "127.0.0.1:0"
	d, err := c.start([]string{"serve", "--config", c.Path("wcad.yaml"), "--listen", free, "--public-listen", free, "--metrics-listen", free},
		append([]string{"WCAD_LOG_MIRROR=" + c.Path(mirror), "WCAD_ENROL_RATE=1000000", "WCAD_PUBLIC_RATE=1000000", "WCAD_LOG_FORMAT=json"}, env...)...)
	if err == nil {
		d.Admin, err = api.NewClient(d.URL, roots, &identity)
	}
	return d, err
}

func (c *CA) start(args []string, env ...string) (*Daemon, error) {
	d := &Daemon{cmd: exec.Command(c.binary, args...), ended: make(chan struct{})} //nolint:gosec // the caller names the binary
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "WCAD_") && !strings.HasPrefix(v, "WCAD_SOFTHSM_MODULE=")
	})
	d.cmd.Env = slices.Concat(inherited, []string{"GORACE=atexit_sleep_ms=0 halt_on_error=1"}, env)
	stderr, err := d.cmd.StderrPipe()
	if err == nil {
		err = d.cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	for lines := bufio.NewReader(io.TeeReader(stderr, &d.output)); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return nil, fmt.Errorf("wcad %s did not start: %w\n%s", args[0], d.cmd.Wait(), &d.output)
		}
		var serving struct{ Msg, API, Public, Metrics string }
		if json.Unmarshal([]byte(line), &serving) == nil && serving.Msg == "serving" || strings.Contains(line, "The trial CA is ready") {
			d.URL, d.PublicURL, d.MetricsURL = serving.API, serving.Public, serving.Metrics
			go func() {
				defer close(d.ended)
				_, _ = io.Copy(io.Discard, lines) // into d.output, until the process ends
			}()
			return d, nil
		}
	}
}

// PID returns the daemon's process id.
func (d *Daemon) PID() int { return d.cmd.Process.Pid }

// Stop ends the daemon in good order.
func (d *Daemon) Stop() error { return d.end(syscall.SIGTERM, "exit status 0") }

// Kill ends the daemon as kill -9 does. It fails if something else ended it first.
func (d *Daemon) Kill() error { return d.end(syscall.SIGKILL, "signal: killed") }

func (d *Daemon) end(signal syscall.Signal, want string) error {
	if d.cmd.ProcessState != nil {
		return nil
	}
	err := d.cmd.Process.Signal(signal)
	<-d.ended
	if err = errors.Join(err, d.cmd.Wait()); d.cmd.ProcessState.String() != want {
		return fmt.Errorf("the daemon ended with %w\n%s", err, &d.output)
	}
	return nil
}

// Application returns a request for a source with a new key.
func Application(name string) (a registry.Application, err error) {
	a = registry.Application{Domain: "urn:wca:domain:pharmacology", Organization: "Example Agency", Basis: "Mandate"}
	_, key, err := ed25519.GenerateKey(nil)
	if err == nil {
		a.SourceID, err = warrant.ParseSourceID(name)
	}
	if err == nil {
		a.CSR, err = pki.NewCSR(key, name)
	}
	return a, err
}

// Issue enrols and approves a new source, and collects its certificate.
func (d *Daemon) Issue(ctx context.Context, name string) (registry.Certificate, error) {
	a, err := Application(name)
	if err != nil {
		return registry.Certificate{}, err
	}
	enrolled, err := d.Admin.Enrol(ctx, a)
	if err == nil {
		_, err = d.Admin.Approve(ctx, enrolled.Enrolment.ID, "checked")
	}
	if err == nil {
		enrolled, err = d.Admin.Enrol(ctx, a)
	}
	if err != nil {
		return registry.Certificate{}, err
	}
	return *enrolled.Certificate, nil
}

// Revoke revokes a certificate.
func (d *Daemon) Revoke(ctx context.Context, serial warrant.Serial) error {
	_, err := d.Admin.Revoke(ctx, api.Revocation{Target: serial.String(), Reason: warrant.OperatorDecision})
	return err
}
