package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestTheExampleAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "" {
		t.Skip("promtool is missing; make test fetches it")
	}
	for _, args := range [][]string{{"check", "rules", "alerts.yml"}, {"test", "rules", "alerts_test.yml"}} {
		promtool := exec.Command("promtool", args...)
		promtool.Dir = "../../packaging"
		if output, err := promtool.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, output)
		}
	}
}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	commands := scriptCommands()
	commands["api"], commands["certify"], commands["ready"], commands["call"], commands["exported"] = serveAPI, certify, ready, callLayer, exported
	testscript.Run(t, testscript.Params{
		Files:               []string{"testdata/monitoring/names.txtar"},
		RequireExplicitExec: true,
		Cmds:                commands,
		Setup: func(env *testscript.Env) error {
			env.Setenv("CHECKOUT", Must(filepath.Abs("../..")))
			env.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1")
			return nil
		},
	})
}

// exported asserts that every wcad_ metric that a file names is in a scrape,
// with each label that it names, and each value that it asks for exactly.
func exported(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 2, "exported FILE SCRAPE")
	selectors := regexp.MustCompile(`\b(wcad_[a-z_]+)(?:\{(\w+)(="[^"]*")?)?`).FindAllStringSubmatch(string(Must(os.ReadFile(args[0]))), -1)
	if len(selectors) == 0 {
		ts.Fatalf("%s names no metric", args[0])
	}
	samples := strings.Split(ts.ReadFile(args[1]), "\n")
	for _, selector := range selectors {
		sample := regexp.MustCompile(`^` + selector[1] + `(_count)?\b.*` + regexp.QuoteMeta(selector[2]+selector[3]))
		if !slices.ContainsFunc(samples, sample.MatchString) {
			ts.Fatalf("nothing exports %s", selector[0])
		}
	}
}
