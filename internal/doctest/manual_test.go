package doctest

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const checkout = "../.."

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestOnlyShellBlocksAreTakenAndATranscriptGivesItsCommands(t *testing.T) {
	page := parse("a.md", strings.ReplaceAll("~sh\nmake\n~\ntext\n~yaml\nwcad : 1\n~\n~console\n$ wcad a \\\n  b\noutput\n~\n  ~\n  wcad c\n  ~\n", "~", "```"))
	if want := []Block{{1, "make\n"}, {8, "wcad a \\\n  b\n"}, {13, "  wcad c\n"}}; !slices.Equal(page.Blocks, want) || strings.TrimSpace(page.Prose) != "text" {
		t.Errorf("got %+v", page)
	}
}

func TestTheConformanceTableNamesTestsThatExist(t *testing.T) {
	tests, declaration := map[string]bool{}, regexp.MustCompile(`(?m)^func (Test\w+)\(`)
	err := filepath.WalkDir(checkout, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "node_modules" {
			return fs.SkipDir
		}
		if _, scenario, ok := strings.Cut(path, "e2e/testdata/"); ok {
			tests[scenario] = true
		} else if strings.HasSuffix(path, "_test.go") {
			for _, match := range declaration.FindAllStringSubmatch(read(t, path), -1) {
				tests[match[1]] = true
			}
		}
		return err
	})
	rows := regexp.MustCompile(`(?m)^\| (?:MUST|SHOULD).*\|(.*)\|(.*)\|$`).FindAllStringSubmatch(read(t, checkout+"/docs/conformance.md"), -1)
	if err != nil || len(rows) == 0 {
		t.Fatal("no requirements:", err)
	}
	for _, row := range rows {
		for name := range strings.SplitSeq(row[2], ",") {
			if name = strings.Trim(name, " `"); !tests[name] && (name != "none" || !strings.Contains(row[1], "**yours**")) {
				t.Errorf("there is no test %s", name)
			}
		}
	}
}

func TestEveryLinkLeadsToAFileAndAHeading(t *testing.T) {
	pages, anchors := Pages(t, checkout), map[string]bool{}
	heading, dropped := regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	for _, page := range pages {
		for _, match := range heading.FindAllStringSubmatch(page.Prose, -1) {
			anchors[page.Path+"#"+strings.ReplaceAll(dropped.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")] = true
		}
	}
	link := regexp.MustCompile(`\]\(([^:#)]*)(#[^)]*)?\)`)
	for _, page := range pages {
		for _, match := range link.FindAllStringSubmatch(page.Prose, -1) {
			target := page.Path
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page.Path), match[1])
			}
			if _, err := os.Stat(target); err != nil || match[2] != "" && !anchors[target+match[2]] {
				t.Errorf("%s: nothing is at %s%s", page.Name, match[1], match[2])
			}
		}
	}
}

func TestEveryExampleAlertIsExplainedAndTested(t *testing.T) {
	alerts := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, checkout+"/packaging/alerts.yml"), -1)
	if len(alerts) == 0 {
		t.Fatal("no alerts")
	}
	for _, file := range []string{"docs/monitoring.md", "packaging/alerts_test.yml"} {
		text := read(t, filepath.Join(checkout, file))
		for _, alert := range alerts {
			if !strings.Contains(text, alert[1]) {
				t.Errorf("%s lacks %s", file, alert[1])
			}
		}
	}
}
