package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/provenance/witness"
)

func newWitnessCommand() *cobra.Command {
	return group("witness", "Export, verify, replay and publish agents' runs", newWitnessRunsCommand(), newWitnessExportCommand(),
		newWitnessVerifyCommand(), newWitnessReplayCommand(), newWitnessPublishCommand())
}

func newWitnessRunsCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:     "runs --dir DIR",
		Short:   "List the runs in a layer's log",
		Example: "  wcad witness runs --dir layer",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			runs, err := witness.Runs(dir)
			if err != nil {
				return err
			}
			return report(cmd, runs, func(t *table) {
				t.row("RUN", "AGENT", "STARTED", "CALLS", "ENDED")
				for _, r := range runs {
					t.row(fullName(r), r.AgentID, when(r.StartedAt), strconv.Itoa(r.Calls), strconv.FormatBool(r.Ended))
				}
			})
		},
	}
	layerDirFlag(cmd, &dir)
	required(cmd, "dir")
	return reports(cmd)
}

func newWitnessExportCommand() *cobra.Command {
	var dir, name, agent, out string
	cmd := &cobra.Command{
		Use:     "export --dir DIR --run ID",
		Short:   "Write a run as a witness bundle",
		Long:    "Write a run as a witness bundle, which holds its queries and answers in the clear. The layer may be running.",
		Example: "  wcad witness export --dir layer --run ticket-42 --out run_ticket-42",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			runs, err := witness.Runs(dir)
			if err != nil {
				return err
			}
			run, err := findRun(runs, name, agent)
			if err != nil {
				return refused(fmt.Errorf("%w; see wcad witness runs", err))
			}
			out = cmp.Or(out, filepath.Base("run_"+run.ID))
			summary, unfinished, err := witness.Export(dir, run, out)
			if err != nil {
				return err
			}
			if unfinished > 0 {
				note(cmd, "%d calls have no outcome in the log. If they get one, a later export has another root.", unfinished)
			} else if !run.Ended {
				note(cmd, "The run has no final step. If it goes on, a later export has another root.")
			}
			return report(cmd, exportedBundle{out, summary}, func(t *table) {
				t.row("bundle", out)
				summaryRows(t, summary)
			})
		},
	}
	layerDirFlag(cmd, &dir)
	cmd.Flags().StringVar(&name, "run", "", "the run's `id`, or ID@ENTRY as wcad witness runs lists it")
	cmd.Flags().StringVar(&agent, "agent", "", "the agent's `id`, if several have a run of that id")
	cmd.Flags().StringVar(&out, "out", "", "the new `folder` (default run_ID)")
	required(cmd, "dir", "run")
	return reports(cmd)
}

func fullName(r witness.Run) string { return fmt.Sprintf("%s@%d", r.ID, r.Entry) }

// findRun returns the one run that is called ID or ID@ENTRY, of the agent if one is named.
func findRun(runs []witness.Run, name, agentID string) (found witness.Run, _ error) {
	var names []string
	for _, r := range runs {
		if (name == r.ID || name == fullName(r)) && (agentID == "" || agentID == r.AgentID) {
			found, names = r, append(names, fullName(r))
		}
	}
	switch len(names) {
	case 0:
		return found, fmt.Errorf("the log has no run called %.140q, or retention has deleted its start", name)
	case 1:
		return found, nil
	}
	return found, fmt.Errorf("%d runs have that name; choose one, such as %s", len(names), strings.Join(names[max(len(names)-3, 0):], " or "))
}

type exportedBundle struct {
	Dir string `json:"dir"`
	witness.Summary
}

func summaryRows(t *table, s witness.Summary) {
	t.row("root", s.Root)
	t.row("run", s.RunID+", of "+s.AgentID)
	t.row("policy", cmp.Or(s.PolicyDigest, "none"))
	t.row("calls", fmt.Sprintf("%d allowed, %d stopped", s.Calls, s.Phantoms))
}
