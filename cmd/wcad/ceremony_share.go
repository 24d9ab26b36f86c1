package main

import (
	"bufio"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ceremony"
)

func newCeremonyShareCommand() *cobra.Command {
	return group("share", "Check your share, or print it for paper", newShareCheckCommand(), newSharePrintCommand())
}

func newShareCheckCommand() *cobra.Command {
	var (
		key               sshKeyFlags
		paper, transcript string
	)
	cmd := &cobra.Command{
		Use:   "check [SHARE]",
		Short: "Check your share, alone, against the published commitments",
		Example: `  wcad ceremony share check ann-001-root-3f2a.share --transcript transcript.json
  wcad ceremony share check --paper - --transcript transcript.json`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var published *ceremony.Transcript
			if transcript != "" {
				if published, err = ceremony.ReadTranscript(transcript); err != nil {
					return ceremonyVerdict(err)
				}
			}
			var share *ceremony.Share
			switch {
			case (paper != "") == (len(args) == 1):
				return errors.New("give either a share's file or --paper")
			case paper != "" && published == nil:
				return errors.New("a paper share is checked against a transcript; give --transcript")
			case paper != "":
				share, err = readPaperShare(cmd, paper, bufio.NewReader(cmd.InOrStdin()))
			default:
				share, err = openShareFile(cmd, args[0], &key)
			}
			if err != nil {
				return ceremonyVerdict(err)
			}
			holding, err := share.Check(published)
			if err != nil {
				return ceremonyVerdict(err)
			}
			if published == nil {
				note(cmd, "Checked against the share's own file only. To see that it is the current one, add --transcript.")
			}
			return report(cmd, holding, func(t *table) {
				t.row("Share", "good")
				t.row("Custodian", holding.Custodian)
				t.row("Root", holding.Root.Name())
				t.row("Quorum", fmt.Sprintf("%d of %d, %s", holding.Threshold, holding.Custodians, holding.Quorum))
			})
		},
	}
	key.add(cmd, "your")
	cmd.Flags().StringVar(&paper, "paper", "", "check a paper share: a `file`, or - to type it")
	cmd.Flags().StringVar(&transcript, "transcript", "", "the latest ceremony's transcript `file`")
	return reports(cmd)
}

func newSharePrintCommand() *cobra.Command {
	var key sshKeyFlags
	cmd := &cobra.Command{
		Use:     "print SHARE",
		Short:   "Print your share, unencrypted, to keep on paper",
		Example: "  wcad ceremony share print ann-001-root-3f2a.share",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			share, err := openShareFile(cmd, args[0], &key)
			if err != nil {
				return ceremonyVerdict(err)
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), share.Paper())
			return err
		},
	}
	key.add(cmd, "your")
	return cmd
}

func openShareFile(cmd *cobra.Command, path string, flags *sshKeyFlags) (*ceremony.Share, error) {
	key, err := flags.unlock(cmd)
	if err != nil {
		return nil, err
	}
	return ceremony.OpenShare(path, key)
}
