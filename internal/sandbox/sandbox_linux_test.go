package sandbox

import (
	"bufio"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

// The test binary also plays both halves of the command, and an agent.
func TestMain(m *testing.M) {
	switch os.Args[min(1, len(os.Args)-1)] {
	case "run":
		door := Door{Target: &url.URL{Scheme: "http", Host: "127.0.0.1:0"}} // never used
		os.Exit(Must(Run(Plan{Enter: []string{"enter"}, Doors: []Door{door}, Hide: os.Args[2:3], Command: os.Args[3:]})))
	case "enter":
		os.Exit(Must(Enter(os.Args[2])))
	case "type":
		fmt.Println("typed:", unix.IoctlSetPointerInt(0, unix.TIOCSTI, 'x') == nil)
		os.Exit(0)
	}
	os.Exit(m.Run())
}

// sandboxed returns a command that runs a script, with the test binary as $0.
func sandboxed(t *testing.T, hidden, script string) *exec.Cmd {
	if exec.Command("unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc", "true").Run() != nil {
		t.Skip("this system gives no user namespaces")
	}
	self := Must(os.Executable())
	cmd := exec.CommandContext(t.Context(), self, "run", hidden, "sh", "-c", script, self)
	cmd.Stderr, cmd.Env = t.Output(), append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	return cmd
}

func wantOutput(t *testing.T, cmd *exec.Cmd, want string) {
	t.Helper()
	if out, err := cmd.Output(); err != nil || string(out) != want {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
}

func TestAnAgentNeitherSeesNorSignalsProcessesOutside(t *testing.T) {
	bystander := exec.CommandContext(t.Context(), "sleep", "600")
	Check(t, bystander.Start())
	t.Cleanup(func() { _ = bystander.Wait() })
	script := fmt.Sprintf(`kill -0 %d || echo unreached; test -e /proc/%[1]d || echo unseen`, bystander.Process.Pid)
	wantOutput(t, sandboxed(t, t.TempDir(), script), "unreached\nunseen\n")
}

func TestOrphansAreReapedAndEndWithTheAgent(t *testing.T) {
	// Output returns only once the sleep, which holds standard output, has ended.
	const script = `orphan=$(sh -c 'true & echo $!'); while test -e /proc/$orphan; do sleep 0.05; done; sleep 3600 & echo reaped`
	wantOutput(t, sandboxed(t, t.TempDir(), script), "reaped\n")
}

func TestAnAgentCannotMoveAHiddenFolderOrOneAboveIt(t *testing.T) {
	top := t.TempDir()
	Check(t, os.MkdirAll(filepath.Join(top, "a/b/layer/log"), 0o700))
	Check(t, os.Symlink("a/b", filepath.Join(top, "link")))
	cmd := sandboxed(t, filepath.Join(top, "link/layer"),
		`for d in a/b/layer a/b a; do mv $d $d-moved || echo kept; done; ls a/b/layer; echo mine > a/b/new && mv a/b/new a/b/own`)
	cmd.Dir = top
	wantOutput(t, cmd, "kept\nkept\nkept\n")
	if own, err := os.ReadFile(filepath.Join(top, "a/b/own")); string(own) != "mine\n" {
		t.Errorf("the agent's own file: %q, %v", own, err)
	}
}

// onTerminal gives cmd a new terminal, as a shell would have it, and returns its keyboard.
func onTerminal(t *testing.T, cmd *exec.Cmd) *os.File {
	keyboard := Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	Check(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	terminal := Must(os.OpenFile(fmt.Sprint("/dev/pts/", Must(unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	t.Cleanup(func() { _, _ = keyboard.Close(), terminal.Close() })
	cmd.Stdin, cmd.SysProcAttr = terminal, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	return keyboard
}

func TestAnAgentCannotTypeIntoTheTerminal(t *testing.T) {
	cmd := sandboxed(t, t.TempDir(), `"$0" type; (: < /dev/tty) || echo "not its terminal"`)
	onTerminal(t, cmd)
	wantOutput(t, cmd, "typed: false\nnot its terminal\n")
}

func TestTheKeyboardStillReachesAndInterruptsAnAgent(t *testing.T) {
	cmd := sandboxed(t, t.TempDir(), `trap 'exit 9' INT; read line; echo "read $line"; while :; do sleep 0.05; done`)
	keyboard, out := onTerminal(t, cmd), bufio.NewReader(Must(cmd.StdoutPipe()))
	Check(t, cmd.Start())
	Must(keyboard.WriteString("hello\n"))
	if line, err := out.ReadString('\n'); !strings.Contains(line, "read hello") {
		t.Fatalf("got %q, %v", line, err)
	}
	Must(keyboard.WriteString("\x03"))
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 9 {
		t.Errorf("got %v", err)
	}
}
