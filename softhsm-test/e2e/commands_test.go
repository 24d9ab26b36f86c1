package e2e

import (
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

func scriptCommands() map[string]func(*testscript.TestScript, bool, []string) {
	return map[string]func(*testscript.TestScript, bool, []string){
		"exits":   exits,
		"capture": capture,
		"await":   await,
		"source":  source,
	}
}

func usage(ts *testscript.TestScript, negated, argsFit bool, form string) {
	if negated || !argsFit {
		ts.Fatalf("usage: %s", form)
	}
}

// exits runs a program and asserts its exit status.
func exits(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) >= 2, "exits STATUS PROGRAM [ARG...]")
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status, err = exit.ExitCode(), nil
	}
	ts.Check(err)
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// capture sets a variable to the first group of a pattern in a file, or in stdout.
func capture(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 3, "capture VARIABLE PATTERN FILE")
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile(args[2]))
	if len(match) < 2 {
		ts.Fatalf("no match for %s in %s", args[1], args[2])
	}
	ts.Setenv(args[0], match[1])
}

// await waits until a background program has written a file, and a pattern in it.
func await(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 1 || len(args) == 2, "await FILE [PATTERN]")
	pattern := regexp.MustCompile(strings.Join(args[1:], ""))
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if content, err := os.ReadFile(ts.MkAbs(args[0])); err == nil && pattern.Match(content) {
			return
		}
	}
	ts.Fatalf("%s did not appear", args)
}

// source has a real shell read a file, and takes over the WCAD_ variables that it exports.
func source(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 1, "source FILE")
	ts.Check(ts.Exec("sh", "-c", `. "$0" && env | grep ^WCAD_`, ts.MkAbs(args[0])))
	for line := range strings.Lines(ts.ReadFile("stdout")) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "=")
		ts.Setenv(name, value)
	}
}
