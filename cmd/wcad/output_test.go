package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestNothingInAReportCanActOnATerminal(t *testing.T) {
	const text, acting = "é\x1b[2J \u009b2J \u202egpj.exe \U000e0041", "\x1b\u009b\u202e\U000e0041"
	for _, asJSON := range []string{"false", "true"} {
		var out strings.Builder
		cmd := reports(new(cobra.Command))
		cmd.SetOut(&out)
		if err := cmd.Flags().Set("json", asJSON); err != nil {
			t.Fatal(err)
		}
		err := report(cmd, text, func(t *table) { t.row(text) })
		if err != nil || strings.ContainsAny(out.String(), acting) || !strings.Contains(out.String(), "é") {
			t.Errorf("--json=%s: %q, %v", asJSON, &out, err)
		}
		var value string
		if asJSON == "true" && (json.Unmarshal([]byte(out.String()), &value) != nil || value != text) {
			t.Errorf("the value became %q", value)
		}
	}
}
