package main

import (
	"bufio"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/card"
)

func newCardReceiptsCommand() *cobra.Command {
	var dir, agent, cardHash string
	cmd := &cobra.Command{
		Use:     "receipts --dir DIR --agent ID",
		Short:   "Print an agent's signed receipts from a layer's log, one a line",
		Example: "  wcad card receipts --dir layer --agent urn:agent:advisor > receipts.txt",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := bufio.NewWriter(cmd.OutOrStdout())
			err := card.ExportReceipts(dir, agent, cardHash, out)
			if errors.Is(err, card.ErrNoReceipts) {
				return refused(fmt.Errorf("%w; has %s made a call under its card?", err, agent))
			}
			return errors.Join(err, out.Flush())
		},
	}
	layerDirFlag(cmd, &dir)
	cmd.Flags().StringVar(&agent, "agent", "", "the agent's `id`")
	cmd.Flags().StringVar(&cardHash, "card-hash", "", "the `hash` of an earlier card (default the agent's latest)")
	required(cmd, "dir", "agent")
	return cmd
}

func newCardClearCommand() *cobra.Command {
	var evidence string
	cmd := reviewing(&cobra.Command{
		Use:   "clear AGENT_ID --evidence TEXT",
		Short: "As a reviewer, record that an agent no longer holds what it has read",
		Long: `As a reviewer, record that an agent no longer holds what it has read, as after a
restart with an empty context. This lifts its taint and ends its open runs.`,
		Example: "  wcad card clear urn:agent:advisor --dir layer --token-file reviewer.token --evidence 'Restarted with an empty context'",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *provenance.Client, args []string) error {
		entry, err := client.ClearTaint(cmd.Context(), provenance.Clearance{AgentID: args[0], Evidence: evidence})
		if err != nil {
			return err
		}
		result := struct {
			Entry uint64 `json:"sequence_number"`
		}{entry}
		return report(cmd, result, func(t *table) { t.row(fmt.Sprintf("Cleared %s, in entry %d.", args[0], entry)) })
	})
	cmd.Flags().StringVar(&evidence, "evidence", "", "the `text` that says how you know")
	required(cmd, "evidence")
	return cmd
}
