// Package e2e tests the wcad binary as its users run it, on real SoftHSM2
// tokens and beside OpenSSL. Each file in testdata reads like a terminal.
package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/warrant-ca/wcad/internal/softhsm"
)

func TestMain(m *testing.M) {
	code, err := withBinary(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// withBinary builds wcad, with the race detector if the tests have it, and
// runs the tests with it on PATH.
func withBinary(m *testing.M) (int, error) {
	dir, err := os.MkdirTemp("", "wcad-e2e")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // a temporary folder

	info, _ := debug.ReadBuildInfo()
	race := info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	build := exec.Command("go", "build", fmt.Sprint("-race=", race), "-o", filepath.Join(dir, "wcad"), "../../cmd/wcad")
	if output, err := build.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("building wcad: %w\n%s", err, output)
	}
	if err := os.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		return 0, err
	}
	code := m.Run()
	return code, postgres.Stop()
}

func TestScripts(t *testing.T) {
	module, err := softhsm.FindModule()
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Cmds:                scriptCommands(),
		Setup: func(env *testscript.Env) error {
			env.Values[parentTest{}] = t
			env.Setenv("MODULE", module)
			env.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
			return nil
		},
	})
}
