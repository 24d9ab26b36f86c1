package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestAPageHoldsAllOfCobrasHelpAndNamesTheSubcommands(t *testing.T) {
	nothing := func(*cobra.Command, []string) {}
	cmd := &cobra.Command{Use: "issuer NAME", Long: "First line.\n\n.so is no request here:\n  a table", Example: "  wcad issuer a \\\n      --out b", Run: nothing}
	cmd.Flags().String("out", "", "the `folder` to fill\nor to make")
	cmd.AddCommand(&cobra.Command{Use: "list", Short: "List them", Run: nothing})
	(&cobra.Command{Use: "wcad"}).AddCommand(cmd)

	roff, children := page{[]string{"wcad", "issuer"}, "Manage issuers"}.render(cmd.Long+"\n\n"+cmd.UsageString(), "wcad v1")
	for _, want := range []string{
		".SH NAME\nwcad-issuer \\- Manage issuers\n",
		".SH SYNOPSIS\n.EX\n\\&wcad issuer NAME [flags]\n",
		".PP\n\\&First line.\n.PP\n.EX\n\\&.so is no request here:\n",
		".SH EXAMPLES\n.EX\n\\&wcad issuer a \\e\n\\&    \\-\\-out b\n.EE\n",
		".TP\n.B \\&\\-\\-out folder\n\\&the folder to fill\n\\&or to make\n",
		".BR wcad\\-issuer\\-list (1)\n\\&List them\n",
		".SH SEE ALSO\n.BR wcad (1)\n",
	} {
		if !strings.Contains(roff, want) {
			t.Errorf("no %q in:\n%s", want, roff)
		}
	}
	if len(children) != 1 || children[0].name() != "wcad-issuer-list" {
		t.Errorf("subcommands: %v", children)
	}
}
