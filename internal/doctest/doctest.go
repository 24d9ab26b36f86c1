// Package doctest reads the manual, for the tests that hold it to the program.
package doctest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// A Page is one Markdown file.
type Page struct {
	Name   string // such as "operators.md"
	Path   string
	Prose  string // all but the fenced blocks
	Blocks []Block
}

// A Block is a fenced block of shell commands.
type Block struct {
	Line   int
	Script string // of a transcript, only what follows each "$ "
}

// Pages reads the Markdown files at the top of the checkout and in its docs.
func Pages(t testing.TB, checkout string) (pages []Page) {
	t.Helper()
	for _, pattern := range []string{"*.md", "docs/*.md"} {
		paths, err := filepath.Glob(filepath.Join(checkout, pattern))
		if err != nil || len(paths) == 0 {
			t.Fatalf("no %s in %s: %v", pattern, checkout, err)
		}
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			pages = append(pages, parse(path, string(text)))
		}
	}
	return pages
}

var (
	fenced   = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")
	prompted = regexp.MustCompile(`(?m)^ *\$ ((?:.*[\\|]\n)*.*\n)`)
	runsWcad = regexp.MustCompile(`(?m)^ *(bin/)?wcad `)
)

func parse(path, text string) Page {
	page := Page{Name: filepath.Base(path), Path: path, Prose: fenced.ReplaceAllString(text, "")}
	for _, at := range fenced.FindAllStringSubmatchIndex(text, -1) {
		language, body := text[at[2]:at[3]], text[at[4]:at[5]]
		block := Block{Line: 1 + strings.Count(text[:at[0]], "\n")}
		for _, command := range prompted.FindAllStringSubmatch(body, -1) {
			block.Script += command[1]
		}
		if block.Script == "" && (language == "sh" || language == "" && runsWcad.MatchString(body)) {
			block.Script = body
		}
		if block.Script != "" {
			page.Blocks = append(page.Blocks, block)
		}
	}
	return page
}
