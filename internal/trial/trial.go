// Package trial is `wcad dev`: a whole CA in one folder, made by the real
// ceremonies on real SoftHSM2 tokens, with one process playing every person.
package trial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/internal/softhsm"
)

// The trial's own files, in its folder.
const (
	markerFile = "TRIAL.txt"
	configFile = "wcad.yaml"
	envFile    = "env"
)

const marker = `wcad trial, version 1

This is a trial CA. Its custodians' keys, its PINs and its admin's key all lie
here unprotected, so nothing that it signs is worth trusting. To be rid of it,
delete this folder.
`

// Options are the flags of `wcad dev`. What is left empty stays as it was.
type Options struct {
	Dir                                 string
	Listen, PublicListen, MetricsListen string
	Database                            string
	Approvals                           int
	// Say tells the user what is happening.
	Say func(format string, args ...any)
}

type trial struct {
	Options
	module string
	config server.Config
	log    *slog.Logger
}

func (t *trial) path(names ...string) string {
	return filepath.Join(append([]string{t.Dir}, names...)...)
}

// Run makes the trial, or takes it up wherever it stopped, and serves until ctx ends.
func Run(ctx context.Context, options Options) (err error) {
	t := &trial{Options: options}
	if t.module, err = softhsm.FindModule(); err != nil {
		return err
	}
	if t.Dir, err = filepath.Abs(t.Dir); err != nil {
		return err
	}
	lock, err := t.claim()
	if err != nil {
		return err
	}
	defer lock.Close()
	// Scripts wait for this file, so it is there only while the daemon is.
	if err := os.Remove(t.path(envFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	defer os.Remove(t.path(envFile)) //nolint:errcheck // it may never have been written
	listeners, err := t.configure()
	if err != nil {
		return err
	}
	defer listeners.Close()

	authority, admin, err := t.setUp(ctx)
	if err != nil {
		return err
	}
	err = server.Serve(ctx, authority, t.config, listeners, t.log, func() error {
		exports, err := admin.Exports()
		if err == nil {
			exports += api.Export("WCAD_METRICS_URL", server.URL("http", listeners.Metrics)) + api.Export("WCAD_CONFIG", t.path(configFile))
			err = durable.Replace(t.path(envFile), []byte(exports), 0o600)
		}
		if err == nil {
			t.Say("Its web pages are at %s/", server.URL("http", listeners.Public))
			t.Say("The trial CA is ready. To reach it as admin, run in another shell: . %s", t.path(envFile))
		}
		return err
	})
	return errors.Join(err, authority.Close())
}

// claim marks the folder as a trial's and locks it. It never takes over a real CA's.
func (t *trial) claim() (*os.File, error) {
	if err := os.MkdirAll(t.Dir, 0o700); err != nil {
		return nil, err
	}
	if !exists(t.path(markerFile)) {
		for _, name := range []string{configFile, envFile, archiveDir, "root.json", "root.pem", "registry.db"} {
			if exists(t.path(name)) {
				return nil, fmt.Errorf("%s holds %s but is not a trial; name another folder", t.Dir, name)
			}
		}
		if err := durable.Create(t.path(markerFile), []byte(marker), 0o644); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
	lock, err := os.Open(t.path(markerFile))
	if err != nil {
		return nil, err
	}
	if syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		return nil, errors.Join(fmt.Errorf("another wcad dev is running in %s", t.Dir), lock.Close())
	}
	return lock, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// configure opens the listeners and, the first time, writes the configuration.
func (t *trial) configure() (l server.Listeners, err error) {
	defer func() {
		if err != nil {
			l.Close()
		}
	}()
	resumed := exists(t.path(configFile))
	if resumed {
		if t.config, err = server.ReadConfig(t.path(configFile)); err != nil {
			return l, err
		}
	}
	if l.API, err = listen(t.Listen, t.config.Listen); err != nil {
		return l, err
	}
	if l.Public, err = listen(t.PublicListen, t.config.PublicListen); err != nil {
		return l, err
	}
	if l.Metrics, err = listen(t.MetricsListen, t.config.MetricsListen); err != nil {
		return l, err
	}
	if t.Database != "" && !strings.Contains(t.Database, "://") {
		if t.Database, err = filepath.Abs(t.Database); err != nil {
			return l, err
		}
	}
	if !resumed {
		if err = t.writeConfig(l); err != nil {
			return l, err
		}
	}
	t.config.URL, t.config.PublicURL = server.URL("https", l.API), server.URL("http", l.Public)
	t.config.Database, t.config.Approvals = cmp.Or(t.Database, t.config.Database), cmp.Or(t.Approvals, t.config.Approvals)
	t.log = t.config.Logger()
	return l, nil
}

// listen opens an address. For any free port it tries the one of last time
// first, since that is in the certificates issued then.
func listen(asked, before string) (net.Listener, error) {
	host, port, err := net.SplitHostPort(cmp.Or(asked, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("%q is not of the form HOST:PORT", asked)
	}
	if _, portBefore, err := net.SplitHostPort(before); err == nil && port == "0" {
		if l, err := net.Listen("tcp", net.JoinHostPort(host, portBefore)); err == nil {
			return l, nil
		}
	}
	return net.Listen("tcp", net.JoinHostPort(host, port))
}

func (t *trial) writeConfig(l server.Listeners) (err error) {
	text := "# A trial CA. docs/configuration.md describes these settings and the others.\n"
	for _, setting := range [][2]string{
		{"root", "root.json"},
		{"database", cmp.Or(t.Database, "registry.db")},
		{"log_mirror", "log-mirror"},
		{"keystore", keystore.TokenURI(t.module, onlineLabel, pinFile).String()},
		{"softhsm2_conf", filepath.Join(onlineDir, "softhsm2.conf")},
		{"listen", l.API.Addr().String()},
		{"public_listen", l.Public.Addr().String()},
		{"public_url", server.URL("http", l.Public)},
		{"metrics_listen", l.Metrics.Addr().String()},
	} {
		text += setting[0] + ": " + strconv.Quote(setting[1]) + "\n"
	}
	text += fmt.Sprintf("approvals: %d\n", cmp.Or(t.Approvals, 1))
	if err := durable.Create(t.path(configFile), []byte(text), 0o600); err != nil {
		return err
	}
	t.config, err = server.ReadConfig(t.path(configFile))
	return err
}
