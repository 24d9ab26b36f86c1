package main

import (
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/audittrail"
	"github.com/warrant-ca/wcad/internal/translog"
)

func newAuditCommand() *cobra.Command {
	export := operating(&cobra.Command{
		Use:     "export",
		Short:   "Print the audit trail as JSON Lines; it holds private evidence",
		Example: "  wcad audit export > trail.jsonl",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *api.Client, _ []string) error {
		for after := int64(0); ; {
			page, err := client.Events(cmd.Context(), after)
			if err != nil || len(page) == 0 {
				return err
			}
			for _, event := range page {
				if err := printJSON(cmd, event); err != nil {
					return err
				}
				after = event.Sequence
			}
		}
	})
	return group("audit", "Export and verify the trail of operators' acts", export, newAuditVerifyCommand())
}

func newAuditVerifyCommand() *cobra.Command {
	var mirror string
	cmd := &cobra.Command{
		Use:   "verify [FILE]",
		Short: "Verify an exported audit trail",
		Long: `Checks the hash chain and, with --monitor, that the trail is the one whose heads
are in the transparency log. Bring the monitor up to date before you export.`,
		Example: `  wcad monitor --root root.json --dir monitor --once
  wcad audit export | wcad audit verify --monitor monitor`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var heads []translog.AuditHead
			if mirror == "" {
				note(cmd, "Without --monitor, a trail that was cut short or rewritten whole would pass.")
			} else if heads, err = audittrail.Heads(mirror); err != nil {
				return err
			}
			in, err := openInput(cmd, args)
			if err != nil {
				return err
			}
			defer in.Close()
			result, err := audittrail.Verify(in, heads)
			if err != nil {
				return unfit(err)
			}
			return report(cmd, result, func(t *table) {
				t.row("events", strconv.FormatInt(result.Events, 10))
				t.row("in the log up to event", strconv.FormatInt(result.Anchored, 10))
				if result.Lost != nil {
					t.row("lost in a restore", strings.Join(result.Lost, ", "))
				}
			})
		},
	}
	cmd.Flags().StringVar(&mirror, "monitor", "", "the `folder` of a monitor of this CA's log")
	return reports(cmd)
}
