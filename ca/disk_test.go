package ca

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// diskVariable tells the test's second process where its disk is.
const diskVariable = "WCAD_TEST_DISK"

// The disk is an 8 MiB tmpfs in a mount namespace of the test's own. Where the
// system allows none, a limit on the size of files stands in for the database's.
func TestAFullDiskLosesNothingThatWasAcknowledged(t *testing.T) {
	if onPostgres() {
		t.Skip("the database server has its own disk")
	}
	if disk := os.Getenv(diskVariable); disk != "" {
		t.Run("database", func(t *testing.T) { fillDatabase(t, disk, fillTmpfs) })
		t.Run("mirror", func(t *testing.T) {
			newFixture(t, func(c *Config) { c.MirrorDir = disk }).survivesFullDisk(disk, fillTmpfs, 0, 4, 8)
		})
		return
	}
	disk := t.TempDir()
	mounted := []string{"-rm", "sh", "-c", `mount -t tmpfs -o size=8m tmpfs "$0" && exec "$@"`, disk}
	if exec.Command("unshare", append(mounted, "true")...).Run() != nil {
		t.Log("with a file-size limit")
		fillDatabase(t, disk, limitFileSize)
		return
	}
	t.Log("on a tmpfs")
	inside := exec.Command("unshare", append(mounted, os.Args[0], "-test.run=^"+t.Name()+"$")...)
	inside.Env = append(os.Environ(), diskVariable+"="+disk)
	if output, err := inside.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

// A filler leaves only so many bytes free, until free is called.
type filler func(t *testing.T, disk string, room int64) (free func())

func fillTmpfs(t *testing.T, disk string, room int64) func() {
	ballast := filepath.Join(disk, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 9<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	check(t, os.Truncate(ballast, must(os.Stat(ballast)).Size()-room))
	return func() { check(t, os.Remove(ballast)) }
}

func limitFileSize(t *testing.T, disk string, room int64) func() {
	var before syscall.Rlimit
	check(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &before))
	room += must(os.Stat(filepath.Join(disk, "registry.db-wal"))).Size()
	check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: uint64(room), Max: before.Max}))
	return func() { check(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &before)) }
}

func fillDatabase(t *testing.T, disk string, fill filler) {
	newFixture(t, func(c *Config) { c.Database = filepath.Join(disk, "registry.db") }).survivesFullDisk(disk, fill, 0, 48, 96, 160, 240, 400)
}

// survivesFullDisk works with each amount of room, so that it runs out at different steps.
func (f *fixture) survivesFullDisk(disk string, fill filler, kibibytes ...int64) {
	t := f.t
	acknowledged := map[warrant.Serial][]string{} // what OCSP may say
	for _, room := range kibibytes {
		free := fill(t, disk, room<<10)
		err := f.workUntilFailure(fmt.Sprint("source-", room), acknowledged)
		free()
		if err == nil || codeOf(err) != "" {
			t.Fatalf("the full disk showed as %v", err)
		}
		f.revokeFor(f.certify(application(fmt.Sprint("after-", room), pkitest.NewKey())).Subject, warrant.KeyCompromise)
		f.restart()
		for serial, allowed := range acknowledged {
			if got := f.askOCSP(serial, f.healthWCA.X509); !slices.Contains(allowed, got) {
				t.Errorf("%s is %s, want one of %q", serial, got, allowed)
			}
		}
	}
	if f.verifyTrail(); len(acknowledged) == 0 {
		t.Error("nothing was acknowledged, so nothing was shown")
	}
}

func (f *fixture) workUntilFailure(prefix string, acknowledged map[warrant.Serial][]string) (err error) {
	ctx := f.t.Context()
	for i := 0; i < 100; i++ {
		var e registry.Enrolment
		if e, err = f.Enrol(ctx, application(fmt.Sprint(prefix, "-", i), pkitest.NewKey())); err == nil {
			e, err = f.Approve(ctx, f.admin, e.ID, "evidence")
		}
		if err != nil {
			return err
		}
		acknowledged[e.Serial] = []string{"good", "revoked for 1"}
		if _, err = f.Revoke(ctx, f.admin, e.Serial.String(), warrant.KeyCompromise); err != nil {
			return err
		}
		acknowledged[e.Serial] = []string{"revoked for 1"}
	}
	return nil
}
