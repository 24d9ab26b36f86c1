// Package pgtest gives tests databases on a real PostgreSQL: a throw-away
// cluster on loopback, started when the first is asked for.
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// A Cluster is a PostgreSQL server. The zero value is ready for use; TestMain stops it.
type Cluster struct {
	once sync.Once
	err  error

	dir   string
	admin url.URL
	stop  func() error
}

// Database returns the address, with its password, of a new and empty database.
func (c *Cluster) Database(t testing.TB) string {
	t.Helper()
	address, err := c.NewDatabase()
	if err != nil {
		t.Fatal(err)
	}
	return address
}

// NewDatabase is Database for a program that is not a test.
func (c *Cluster) NewDatabase() (string, error) {
	if c.once.Do(func() { c.err = c.start() }); c.err != nil {
		return "", fmt.Errorf("starting PostgreSQL: %w", c.err)
	}
	address := c.admin
	address.Path = "/test_" + strings.ToLower(rand.Text())
	return address.String(), Exec(c.admin.String(), "CREATE DATABASE "+address.Path[1:])
}

// Exec runs SQL in a database.
func Exec(address, sql string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, address)
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, sql)
	return errors.Join(err, conn.Close(ctx))
}

// Stop ends the server, if it was started, and removes its files.
func (c *Cluster) Stop() (err error) {
	if c.stop != nil {
		err = c.stop()
	}
	return errors.Join(err, os.RemoveAll(c.dir))
}

// Main runs a package's tests, stops the cluster, and exits.
func (c *Cluster) Main(m *testing.M) {
	code := m.Run()
	if err := c.Stop(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func (c *Cluster) start() error {
	bin, err := findPrograms()
	if err != nil {
		return err
	}
	if c.dir, err = os.MkdirTemp("", "wcad-postgres"); err != nil {
		return err
	}
	password := rand.Text()
	if err := os.WriteFile(filepath.Join(c.dir, "password"), []byte(password), 0o644); err != nil { //nolint:gosec // its folder is private
		return err
	}
	owner, err := unprivilegedOwner(c.dir)
	if err != nil {
		return err
	}
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(program, args...) //nolint:gosec // PostgreSQL's own programs
		cmd.Dir, cmd.SysProcAttr = c.dir, &syscall.SysProcAttr{Credential: owner}
		return cmd
	}
	initdb := command(filepath.Join(bin, "initdb"), "-D", "data", "-U", "wcad", "--pwfile=password", "--auth=scram-sha-256",
		"--encoding=UTF8", "--locale=C", "--no-sync")
	if output, err := initdb.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	port, err := freePort()
	if err != nil {
		return err
	}
	c.admin = url.URL{Scheme: "postgres", User: url.UserPassword("wcad", password), Host: "127.0.0.1:" + port, Path: "/postgres", RawQuery: "sslmode=disable"}

	// The shell ends the server when its input closes, as it does however this process dies.
	server := command("sh", "-c", `"$@" >log 2>&1 & read -r _; kill -QUIT $!; wait`, "sh",
		filepath.Join(bin, "postgres"), "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", "")
	lifeline, err := server.StdinPipe()
	if err == nil {
		err = server.Start()
	}
	if err != nil {
		return err
	}
	c.stop = func() error { return errors.Join(lifeline.Close(), server.Wait()) }
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if err = Exec(c.admin.String(), "SELECT 1"); err == nil {
			return nil
		}
	}
	log, _ := os.ReadFile(filepath.Join(c.dir, "log")) // absent if it never ran
	return fmt.Errorf("%w\n%s", err, log)
}

func findPrograms() (string, error) {
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		return filepath.Dir(debian[len(debian)-1]), nil
	}
	initdb, err := exec.LookPath("initdb")
	if err != nil {
		return "", errors.New("it is not installed; run scripts/install-packages postgres")
	}
	return filepath.Dir(initdb), nil
}

// unprivilegedOwner gives dir to the user nobody if this is root, as whom PostgreSQL will not run.
func unprivilegedOwner(dir string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, err
	}
	uid, uidErr := strconv.Atoi(nobody.Uid)
	gid, gidErr := strconv.Atoi(nobody.Gid)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr, os.Chown(dir, uid, gid))
}

func freePort() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port), l.Close()
}
