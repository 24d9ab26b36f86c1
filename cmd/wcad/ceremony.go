package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/softhsm"
)

func newCeremonyCommand() *cobra.Command {
	cmd := group("ceremony", "Plan, approve, run and verify the root's key ceremonies",
		newCeremonyPlanCommand(), newCeremonyShowCommand(), newCeremonyApproveCommand(), newCeremonyConfirmCommand(),
		newCeremonyRunCommand(), newCeremonyStatusCommand(), newCeremonyCancelCommand(),
		newCeremonyShareCommand(), newCeremonyVerifyCommand())
	cmd.Long = `The root's key is on a token whose PINs nobody knows: they follow from a secret
that is split among custodians. To use it:

  1. The operator writes a plan on the ceremony host.   wcad ceremony plan KIND
  2. Custodians approve it on their own machines.       wcad ceremony approve
  3. The operator runs it with their approvals.         wcad ceremony run
  4. If that deals shares, each holder confirms,        wcad ceremony confirm
     and the operator runs it again.
  5. Anyone checks the transcript.                      wcad ceremony verify`
	return cmd
}

// ceremonyVerdict gives a refusal its exit status.
func ceremonyVerdict(err error) error {
	if errors.Is(err, ceremony.ErrRefused) {
		return refused(err)
	}
	return err
}

// archiveFlag adds --archive to a command of the ceremony host.
func archiveFlag(cmd *cobra.Command, archive *ceremony.Archive) {
	cmd.Flags().StringVar(&archive.Dir, "archive", "ceremonies", "the `folder` of this root's ceremonies")
	settings(cmd, "archive")
}

func newCeremonyRunCommand() *cobra.Command {
	var (
		archive ceremony.Archive
		opts    ceremony.RunOptions
		key     sshKeyFlags
		dryRun  bool
	)
	cmd := &cobra.Command{
		Use:   "run [APPROVAL|CONFIRMATION...]",
		Short: "Take in approvals and, with enough of them, hold the open ceremony",
		Long: `Run keeps the files that it is given, so they may come in several calls. It
exits 3 while it waits for custodians. If it is interrupted, run it again.`,
		Example: `  wcad ceremony run --module /usr/lib/pkcs11/hsm.so --dry-run
  wcad ceremony run --module /usr/lib/pkcs11/hsm.so inbox/*.approval`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if opts.Approvals = args; opts.Module == "softhsm" {
				if opts.Module, err = softhsm.FindModule(); err != nil {
					return err
				}
			}
			if dryRun {
				return rehearseCeremony(cmd, archive, opts)
			}
			if opts.Operator, err = key.unlock(cmd); err != nil {
				return err
			}
			progress, err := archive.Run(opts)
			if err != nil {
				return ceremonyVerdict(err)
			}
			if err := reportCeremony(cmd, archive, progress); err != nil || progress.Transcript != nil {
				return err
			}
			return pending(errors.New(nextCeremonyStep(progress)))
		},
	}
	archiveFlag(cmd, &archive)
	key.add(cmd, "the operator's")
	cmd.Flags().StringVar(&opts.Module, "module", "", "the `path` of the token's PKCS#11 module, or \"softhsm\"")
	cmd.Flags().StringVar(&opts.Backup, "backup", "", "the root's backup `file`, for restore and reshare, if it is not in the archive")
	cmd.Flags().StringVar(&opts.Serial, "token-serial", "", "the serial `number` of the blank token, if there are several")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "rehearse with stand-ins on a throw-away token, and change nothing")
	settings(cmd, "module")
	return reports(cmd)
}

func rehearseCeremony(cmd *cobra.Command, archive ceremony.Archive, opts ceremony.RunOptions) error {
	minutes, err := archive.Rehearse(opts)
	if err != nil {
		return ceremonyVerdict(err)
	}
	if opts.Module == "" {
		note(cmd, "With no --module, the real token was not looked for.")
	}
	return report(cmd, struct {
		Minutes string `json:"rehearsal_minutes"`
	}{minutes}, func(t *table) { printPage(t, minutes) })
}

func printPage(t *table, text string) {
	for line := range strings.Lines(text) {
		t.row(strings.TrimSuffix(line, "\n"))
	}
}

// A ceremonyState is how run and status report a ceremony.
type ceremonyState struct {
	Ceremony    string            `json:"ceremony"`
	State       string            `json:"state"`
	Fingerprint string            `json:"plan_fingerprint,omitempty"`
	Expires     time.Time         `json:"expires,omitzero"`
	Needed      int               `json:"needed,omitempty"`
	Missing     []string          `json:"missing,omitempty"`
	Shares      map[string]string `json:"shares,omitempty"`
	Transcript  string            `json:"transcript,omitempty"`
	Hash        string            `json:"transcript_hash,omitempty"`
}

func reportCeremony(cmd *cobra.Command, archive ceremony.Archive, p *ceremony.Progress) error {
	if t := p.Transcript; t != nil {
		s := ceremonyState{Ceremony: t.Name(), State: "complete", Hash: t.Hash.String(), Transcript: filepath.Join(archive.Dir, t.Name(), "transcript.json")}
		return report(cmd, s, func(t *table) {
			t.row("Ceremony", s.Ceremony+", complete")
			t.row("Transcript", s.Transcript)
			t.row("Hash", s.Hash)
			t.row("Minutes", filepath.Join(archive.Dir, s.Ceremony, "minutes.txt"))
		})
	}
	s := ceremonyState{
		Ceremony: p.Plan.Name(), State: "approving", Fingerprint: p.Plan.Fingerprint(), Expires: p.Plan.Expires(),
		Needed: p.Needed, Missing: p.Missing, Shares: p.Shares,
	}
	if p.Needed == 0 {
		s.State = "ready"
	} else if p.Shares != nil {
		s.State = "confirming"
	}
	return report(cmd, s, func(t *table) {
		t.row("Ceremony", s.Ceremony+", "+s.State)
		t.row("Fingerprint", s.Fingerprint)
		t.row("Expires", s.Expires.Format(time.RFC3339))
		for _, name := range s.Missing {
			if share := s.Shares[name]; share != "" {
				t.row("Share for "+name, share)
			}
		}
	})
}

func nextCeremonyStep(p *ceremony.Progress) string {
	missing := strings.Join(p.Missing, ", ")
	switch {
	case p.Needed == 0:
		return "every custodian needed has answered; finish with: wcad ceremony run"
	case p.Shares != nil:
		return fmt.Sprintf("waiting for %s to confirm; give each their share and plan.json, for: wcad ceremony confirm", missing)
	}
	return fmt.Sprintf("waiting for %d more of %s to approve", p.Needed, missing)
}

func newCeremonyStatusCommand() *cobra.Command {
	var archive ceremony.Archive
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show what the open ceremony waits for, or else the last one",
		Example: "  wcad ceremony status --archive ceremonies",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			progress, err := archive.Status()
			if err != nil {
				return ceremonyVerdict(err)
			}
			if progress != nil {
				defer note(cmd, "%s", nextCeremonyStep(progress))
				return reportCeremony(cmd, archive, progress)
			}
			latest, err := archive.Latest()
			if err != nil {
				return ceremonyVerdict(err)
			}
			if latest == nil {
				return fmt.Errorf("%s holds no ceremony; begin with: wcad ceremony plan root", archive.Dir)
			}
			return reportCeremony(cmd, archive, &ceremony.Progress{Transcript: latest})
		},
	}
	archiveFlag(cmd, &archive)
	return reports(cmd)
}

func newCeremonyCancelCommand() *cobra.Command {
	var (
		archive   ceremony.Archive
		tokenLost bool
	)
	cmd := &cobra.Command{
		Use:     "cancel",
		Short:   "Give up the open ceremony, voiding its approvals and new shares",
		Example: "  wcad ceremony cancel",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			folder, err := archive.Cancel(tokenLost)
			if err != nil {
				return ceremonyVerdict(err)
			}
			return report(cmd, struct {
				Folder string `json:"cancelled"`
			}{folder}, func(t *table) { t.row("Cancelled, and moved to " + folder) })
		},
	}
	archiveFlag(cmd, &archive)
	cmd.Flags().BoolVar(&tokenLost, "token-lost", false, "cancel even after the root has signed, because its token will never work again")
	return reports(cmd)
}
