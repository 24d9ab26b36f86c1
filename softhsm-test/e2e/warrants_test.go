package e2e

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/vectors"
)

func TestVerifyGivesTheKnownAnswersTheirVerdicts(t *testing.T) {
	var file struct {
		JudgedAt string `json:"judged_at"`
		Cases    []struct {
			Name, Reason string
			Warrant      json.RawMessage // as printed in the file, over many lines
		}
	}
	Check(t, json.Unmarshal(vectors.Read(t, "wca/cases.json"), &file))
	for _, tc := range file.Cases {
		cmd := exec.Command("wcad", "verify", "--root", vectors.Path(t, "wca/root.json"), "--offline", "--at", file.JudgedAt, "--json")
		cmd.Stdin, cmd.Env = bytes.NewReader(tc.Warrant), []string{"GORACE=atexit_sleep_ms=0"}
		out, err := cmd.Output()
		var verdict struct {
			Line   int
			OK     bool
			Reason string
		}
		Check(t, json.Unmarshal(out, &verdict))
		valid := tc.Reason == ""
		if verdict.Line != 1 || verdict.OK != valid || verdict.Reason != tc.Reason || (err == nil) != valid || cmd.ProcessState.ExitCode() > 1 {
			t.Errorf("%s: %s, %v", tc.Name, out, err)
		}
	}
}

func TestSourcesAndVerifiersLinkNoDatabaseHSMOrVault(t *testing.T) {
	list := exec.Command("go", "list", "-deps", "../../warrant", "../../ocsp", "../../registry")
	list.Env = append(os.Environ(), "CGO_ENABLED=0")
	dependencies := string(Must(list.Output()))
	for _, unwanted := range []string{"database/sql", "sqlite", "pkcs11", "crypto11", "vault", "runtime/cgo", "zlint"} {
		if strings.Contains(dependencies, unwanted) {
			t.Errorf("they depend on %s", unwanted)
		}
	}
}
