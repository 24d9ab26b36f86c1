package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/textfile"
)

// answerFlags are what approve and confirm have in common.
type answerFlags struct {
	key                     sshKeyFlags
	share, out, fingerprint string
}

func (f *answerFlags) add(cmd *cobra.Command) {
	f.key.add(cmd, "your")
	cmd.Flags().StringVar(&f.share, "share", ".", "your share's `file`, or a folder to find it in")
	cmd.Flags().StringVar(&f.out, "out", ".", "the `file` to write, or a folder for it")
	cmd.Flags().StringVar(&f.fingerprint, "fingerprint", "", "do not ask, if the plan has this fingerprint")
}

func newCeremonyApproveCommand() *cobra.Command {
	var (
		f     answerFlags
		paper string
	)
	cmd := &cobra.Command{
		Use:   "approve PLAN",
		Short: "Read a plan and approve it, as a custodian",
		Long: `Approve shows what the plan will do, and asks. It then signs the plan with your
SSH key, encrypts your share so that only this plan's operator can use it, and
writes a file for you to send to them. It needs no network and no token.`,
		Example: `  wcad ceremony approve plan.json
  wcad ceremony approve plan.json --paper -     # having lost your key or share file`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return f.answer(cmd, args[0], "Approve this plan?", func(plan *ceremony.Plan, in *bufio.Reader) (*ceremony.Approval, error) {
				if paper != "" {
					share, err := readPaperShare(cmd, paper, in)
					if err != nil {
						return nil, err
					}
					return plan.ApproveWithPaper(share, time.Now())
				}
				key, err := f.key.unlock(cmd)
				if err != nil {
					return nil, err
				}
				return plan.Approve(key, f.share, time.Now())
			})
		},
	}
	f.add(cmd)
	cmd.Flags().StringVar(&paper, "paper", "", "use your paper share alone: a `file`, or - to type it")
	cmd.MarkFlagsMutuallyExclusive("paper", "share")
	return reports(cmd)
}

func newCeremonyConfirmCommand() *cobra.Command {
	var f answerFlags
	cmd := &cobra.Command{
		Use:   "confirm PLAN",
		Short: "Show that you can open a newly dealt share",
		Long: `A new root or a reshare takes effect only when every new custodian has opened
their share. Put the share file where you will keep it, and confirm from there.`,
		Example: "  wcad ceremony confirm plan.json --share ann-001-root-3f2a.share",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return f.answer(cmd, args[0], "Accept your share under this plan?", func(plan *ceremony.Plan, _ *bufio.Reader) (*ceremony.Approval, error) {
				key, err := f.key.unlock(cmd)
				if err != nil {
					return nil, err
				}
				return plan.Confirm(key, f.share, time.Now())
			})
		},
	}
	f.add(cmd)
	return reports(cmd)
}

// answer shows a plan, asks, and writes what sign returns.
func (f *answerFlags) answer(cmd *cobra.Command, path, question string, sign func(*ceremony.Plan, *bufio.Reader) (*ceremony.Approval, error)) error {
	plan, err := ceremony.ReadPlan(path)
	if err != nil {
		return ceremonyVerdict(err)
	}
	if time.Now().After(plan.Expires()) {
		return refused(fmt.Errorf("the plan %s expired at %s; the operator must cancel it and plan again", plan.Name(), plan.Expires().Format(time.RFC3339)))
	}
	fmt.Fprintln(cmd.ErrOrStderr(), plan)
	in := bufio.NewReader(io.LimitReader(cmd.InOrStdin(), maxCeremonyInput))
	if err := f.agree(cmd, plan, question, in); err != nil {
		return err
	}
	answer, err := sign(plan, in)
	if err != nil {
		return ceremonyVerdict(err)
	}
	out := f.out
	if info, err := os.Stat(out); err == nil && info.IsDir() {
		out = filepath.Join(out, answer.FileName)
	}
	if err := durable.Create(out, answer.Data, 0o600); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and is not overwritten; send that file, or choose another with --out", out)
	} else if err != nil {
		return err
	}
	note(cmd, "Signed as %s. Send this file to the operator:", answer.Custodian)
	return report(cmd, struct {
		Custodian string `json:"custodian"`
		File      string `json:"file"`
	}{answer.Custodian, out}, func(t *table) { t.row(out) })
}

func (f *answerFlags) agree(cmd *cobra.Command, plan *ceremony.Plan, question string, in *bufio.Reader) error {
	if cmd.Flags().Changed("fingerprint") {
		digits := strings.NewReplacer(" ", "", "-", "", ":", "").Replace
		if !strings.EqualFold(digits(f.fingerprint), digits(plan.Fingerprint())) {
			return refused(errors.New("this plan has another fingerprint than the one given; nothing was signed"))
		}
		return nil
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "Go on only if the operator, in person or by voice, reads you the same fingerprint.\n%s Type yes: ", question)
	line, err := in.ReadString('\n')
	if line == "" && err != nil {
		fmt.Fprintln(cmd.ErrOrStderr())
		return errors.New("no answer came, so nothing was signed; answer in a terminal, or give --fingerprint")
	}
	if answer, _ := textfile.ReadAll(strings.NewReader(line), len(line)); !strings.EqualFold(strings.TrimSpace(string(answer)), "yes") {
		return refused(errors.New("the answer was not yes; nothing was signed"))
	}
	return nil
}
