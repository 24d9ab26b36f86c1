// Command manpages writes a man page for each of wcad's commands, from its --help.
//
//	manpages WCAD DIR
package main

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: manpages WCAD DIR")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(binary, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil { //nolint:gosec // anyone may read a manual
		return err
	}
	version, err := output(binary, "--version")
	if err != nil {
		return err
	}
	queue := []page{{path: []string{"wcad"}, summary: "a certificate authority for the sources that AI agents call"}}
	for ; len(queue) > 0; queue = queue[1:] {
		p := queue[0]
		help, err := output(binary, slices.Concat(p.path[1:], []string{"--help"})...)
		if err != nil {
			return err
		}
		text, children := p.render(help, strings.TrimSpace(strings.Replace(version, " version", "", 1)))
		if err := os.WriteFile(filepath.Join(dir, p.name()+".1"), []byte(text), 0o644); err != nil { //nolint:gosec // as above
			return err
		}
		queue = append(queue, children...)
	}
	return nil
}

func output(binary string, args ...string) (string, error) {
	out, err := exec.Command(binary, args...).Output() //nolint:gosec // the caller names the binary
	if err != nil {
		return "", fmt.Errorf("%s %s: %w", binary, strings.Join(args, " "), err)
	}
	return string(out), nil
}
