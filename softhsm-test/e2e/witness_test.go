package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/warrant-ca/wcad/internal/oidc/oidctest"
	"github.com/warrant-ca/wcad/internal/vectors"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/warrant"
)

func TestWitness(t *testing.T) {
	runLayerScripts(t, "testdata/witness", map[string]func(*testscript.TestScript, bool, []string){
		"oidc": serveOIDC, "ask": askInRun, "step": addStep,
	})
}

func TestTheReferenceWitnessBundleVerifies(t *testing.T) {
	dir := vectors.Path(t, "cogitator/replay/run_0000")
	root := strings.TrimSpace(string(vectors.Read(t, "cogitator/replay/run_0000/witness_root.txt")))
	other := strings.TrimSpace(string(vectors.Read(t, "cogitator/goldens/ordeal_witness_root.txt")))
	for expect, status := range map[string]int{root: 0, other: 1, "": 2, "abc": 2} {
		cmd := exec.Command("wcad", "witness", "verify", dir, "--expect", expect)
		cmd.Env = []string{"GORACE=atexit_sleep_ms=0"}
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status {
			t.Errorf("--expect %q: status %d, %s", expect, cmd.ProcessState.ExitCode(), out)
		}
	}
}

// serveOIDC starts an issuer, puts its URL in $OIDC, and writes tokens for a subject:
// good.jwt, audience.jwt for another audience, and expired.jwt.
func serveOIDC(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 1, "oidc SUBJECT")
	issuer, now := oidctest.Start(), time.Now()
	ts.Defer(issuer.Close)
	ts.Setenv("OIDC", issuer.URL)
	for file, token := range map[string]string{
		"good.jwt":     issuer.Sign(issuer.Claims(args[0], "wcad", now)),
		"audience.jwt": issuer.Sign(issuer.Claims(args[0], "sigstore", now)),
		"expired.jwt":  issuer.Sign(issuer.Claims(args[0], "wcad", now.Add(-time.Hour))),
	} {
		ts.Check(os.WriteFile(ts.MkAbs(file), []byte(token+"\n"), 0o600))
	}
}

func agentIn(ts *testscript.TestScript, run string) *provenance.Client {
	return &provenance.Client{URL: ts.Getenv("WCAD_GATEWAY_URL"), Token: ts.Getenv("WCAD_GATEWAY_TOKEN"), Run: run}
}

// askInRun prints a call's answer or, negated, its refusal.
func askInRun(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, false, len(args) == 3, "[!] ask RUN SOURCE QUERY")
	request := provenance.NewRequest(warrant.SourceID(args[1]), []byte(strings.ReplaceAll(args[2], `\n`, "\n")))
	switch d, err := agentIn(ts, args[0]).Call(context.Background(), request); {
	case (err != nil) != negated:
		ts.Fatalf("got %v, %v", d, err)
	case err != nil:
		fmt.Fprintln(ts.Stdout(), err)
	default:
		fmt.Fprintf(ts.Stdout(), "%s\n", d.Response)
	}
}

func addStep(ts *testscript.TestScript, negated bool, args []string) {
	usage(ts, negated, len(args) == 2 || len(args) == 3, "step RUN THOUGHT [final]")
	ts.Check(agentIn(ts, args[0]).Step(context.Background(), provenance.Step{Thought: args[1], Final: len(args) == 3}))
}
