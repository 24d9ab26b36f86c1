package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/doctest"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// The scripts in testdata/guides play the readers of these pages. Each block
// that calls wcad must be run there, or be set aside with a reason. The blocks
// of other pages are only parsed, by the tests of cmd/wcad.
var guides = []string{
	"README.md", "install.md", "operators.md", "custodians.md", "sources.md", "wrapping.md", "verifying.md", "provenance.md",
}

func TestTheGuidesWork(t *testing.T) {
	t.Parallel()
	blocks := t.TempDir()
	var due []string
	for _, page := range doctest.Pages(t, "../..") {
		for _, block := range page.Blocks {
			name := fmt.Sprintf("%s:%d", page.Name, block.Line)
			Check(t, os.WriteFile(filepath.Join(blocks, name), []byte(block.Script), 0o600))
			if slices.Contains(guides, page.Name) && strings.Contains(block.Script, "wcad ") {
				due = append(due, name)
			}
		}
	}
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "major interaction") }))
	defer service.Close()
	for _, script := range []string{"trial.sh", "production.sh"} {
		play(t, script, "BLOCKS="+blocks, "SERVICE="+service.URL)
	}
	used := strings.Fields(string(Must(os.ReadFile(filepath.Join(blocks, "used")))))
	for _, name := range due {
		if !slices.Contains(used, name) {
			t.Errorf("no script in testdata/guides runs the block at %s", name)
		}
	}
}

// play runs a script in an empty home, and then ends the servers that it started.
func play(t *testing.T, script string, env ...string) {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	home, scripts := t.TempDir(), Must(filepath.Abs("testdata/guides"))
	output := Must(os.Create(filepath.Join(t.TempDir(), "output")))
	defer output.Close()
	shell := exec.CommandContext(ctx, "bash", "-c", `. "$0/reader.sh"; . "$0/$1"`, scripts, script)
	shell.Dir, shell.Stdout, shell.Stderr, shell.SysProcAttr = home, output, output, &syscall.SysProcAttr{Setsid: true}
	shell.Env = slices.Concat(env, []string{
		"HOME=" + home, "PATH=" + os.Getenv("PATH"), "WCAD_SOFTHSM_MODULE=" + os.Getenv("WCAD_SOFTHSM_MODULE"),
		"GORACE=atexit_sleep_ms=0 halt_on_error=1", "PORTS=" + freePorts(t, 5),
	})
	Check(t, shell.Start())
	err := shell.Wait()
	_ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) // the group is empty if the script ended well
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, Must(os.ReadFile(output.Name())))
	}
	t.Logf("%s", Must(os.ReadFile(output.Name())))
}

// freePorts stand in for the guides' fixed ones.
func freePorts(t *testing.T, n int) (ports string) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		Check(t, err)
		defer l.Close()
		ports += fmt.Sprint(l.Addr().(*net.TCPAddr).Port, " ")
	}
	return ports
}
