package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

func newCeremonyVerifyCommand() *cobra.Command {
	var (
		rootFile       string
		minutes, whole bool
	)
	cmd := &cobra.Command{
		Use:   "verify [TRANSCRIPT...]",
		Short: "Check ceremonies' transcripts offline, and print their minutes",
		Long: `Verify checks the root's signature, the custodians' approvals, and that what was
signed is what they approved. Several transcripts must form a chain. For one
that lies in its archive, it also checks the earlier ones and the files beside it.`,
		Example: `  wcad ceremony verify --root root.json ceremonies/002-domain/transcript.json
  wcad ceremony verify --minutes transcript.json | lpr`,
		RunE: func(cmd *cobra.Command, args []string) error {
			root, err := readPinnedRoot(cmd, rootFile)
			if err != nil {
				return err
			}
			if len(args) == 0 || len(args) == 1 && args[0] == "-" {
				args = []string{os.Stdin.Name()}
			}
			chain, err := ceremony.Audit(root, args...)
			if err == nil && whole && chain[0].Sequence != 1 {
				err = refused(fmt.Errorf("the transcripts before %s are missing", chain[0].Name()))
			}
			if err != nil {
				if errors.Is(err, ceremony.ErrRefused) || exitCode(err) == exitRefused {
					err = errors.Join(refused(err), report(cmd, transcriptVerdict{Reason: err.Error()}, func(*table) {}))
				}
				return err
			}
			if chain[0].Sequence != 1 {
				note(cmd, "The ceremonies before %s were not checked; give their transcripts too.", chain[0].Name())
			}
			if root == nil {
				note(cmd, "Anyone can make a root. To check that this is the one you trust, add --root root.json.")
			}
			return reportTranscripts(cmd, chain, root != nil, minutes)
		},
	}
	cmd.Flags().StringVar(&rootFile, "root", "", "the root.json `file` of the root that you trust")
	cmd.Flags().BoolVar(&minutes, "minutes", false, "print the last ceremony's minutes, to sign on paper")
	cmd.Flags().BoolVar(&whole, "whole-chain", false, "fail unless the chain goes back to the root ceremony")
	return reports(cmd)
}

func readPinnedRoot(cmd *cobra.Command, path string) (*warrant.WCACertificate, error) {
	if !cmd.Flags().Changed("root") {
		return nil, nil
	}
	roots, err := pki.ReadWCAs(path)
	if err != nil {
		return nil, err
	}
	return &roots[0], nil
}

type transcriptVerdict struct {
	OK         bool                `json:"ok"`
	Reason     string              `json:"reason,omitempty"`
	Pinned     bool                `json:"root_pinned"`
	WholeChain bool                `json:"whole_chain"`
	Ceremonies []transcriptSummary `json:"ceremonies,omitempty"`
	Minutes    string              `json:"minutes,omitempty"`
}

type transcriptSummary struct {
	Sequence int           `json:"sequence"`
	Kind     ceremony.Kind `json:"kind"`
	Time     time.Time     `json:"time"`
	Hash     string        `json:"hash"`
}

func reportTranscripts(cmd *cobra.Command, chain []*ceremony.Transcript, pinned, minutes bool) error {
	verdict := transcriptVerdict{OK: true, Pinned: pinned, WholeChain: chain[0].Sequence == 1}
	for _, t := range chain {
		verdict.Ceremonies = append(verdict.Ceremonies, transcriptSummary{t.Sequence, t.Kind, t.Time, t.Hash.String()})
	}
	if minutes {
		verdict.Minutes = chain[len(chain)-1].Minutes()
	}
	return report(cmd, verdict, func(out *table) {
		if minutes {
			printPage(out, verdict.Minutes)
			return
		}
		for _, t := range chain {
			out.row("ok", t.Name(), t.Time.Format(time.RFC3339), t.Hash.String())
		}
	})
}
