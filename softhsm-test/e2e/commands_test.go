package e2e

import (
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding/unicode"

	"github.com/warrant-ca/wcad/internal/keystore/vaulttest"
)

func scriptCommands() map[string]func(*testscript.TestScript, bool, []string) {
	return map[string]func(*testscript.TestScript, bool, []string){
		"exits":    exits,
		"capture":  capture,
		"await":    await,
		"source":   source,
		"fetch":    fetch,
		"resave":   resave,
		"vault":    vault,
		"database": database,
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

// fetch saves the body of a GET, which must answer 200 or, negated, must not.
func fetch(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, false, len(args) == 2, "[!] fetch URL FILE")
	response, err := http.Get(args[0])
	ts.Check(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	ts.Check(errors.Join(err, os.WriteFile(ts.MkAbs(args[1]), body, 0o600)))
	if (response.StatusCode == http.StatusOK) == negated {
		ts.Fatalf("%s: %s", response.Status, body)
	}
}

// resave rewrites text files as Windows tools do: with a byte-order mark, CRLF and blank lines.
func resave(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) >= 2, "resave utf8|utf16 FILE...")
	encoding := unicode.UTF8BOM
	if args[0] == "utf16" {
		encoding = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	for _, file := range args[1:] {
		text, err := encoding.NewEncoder().String("\r\n" + strings.ReplaceAll(strings.TrimSpace(ts.ReadFile(file)), "\n", "\r\n"))
		ts.Check(errors.Join(err, os.WriteFile(ts.MkAbs(file), []byte(text), 0o600)))
	}
}

// vault starts a stand-in for Vault's HTTP API, and sets the variables that reach it.
func vault(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 0, "vault")
	for _, setting := range vaulttest.StandIn(ts.Value(parentTest{}).(testing.TB), vaulttest.Config{}).Env() {
		name, value, _ := strings.Cut(setting, "=")
		ts.Setenv(name, value)
	}
}

// parentTest is the key of the test that runs the scripts.
type parentTest struct{}
