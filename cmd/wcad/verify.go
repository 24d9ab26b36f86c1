package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/plaintext"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/warrant"
)

func newVerifyCommand() *cobra.Command {
	var trust trustFlags
	var requireLog bool
	var proofs []string
	cmd := &cobra.Command{
		Use:   "verify --root root.json [FILE]",
		Short: "Verify warrant certificates",
		Long: `Reads one JSON document or JSON Lines, and prints a verdict for each warrant.
It exits 0 only if all are valid. A warrant proves who answered, not that the
answer is true.`,
		Example: `  wcad verify --root root.json --public-url http://ca.example warrants.jsonl
  wcad verify --root root.json --offline --at 2026-06-01T00:00:00Z --json < warrant.json`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			ctx, stop := context.WithCancel(cmd.Context())
			defer stop()
			v := verification{limits: trust.config.Limits, asJSON: wantsJSON(cmd), out: bufio.NewWriterSize(cmd.OutOrStdout(), outputBuffer)}
			if v.verifier, err = trust.verifier(ctx, cmd); err != nil {
				return err
			}
			if requireLog || len(proofs) > 0 {
				var logs []string
				if !trust.config.Offline {
					logs = trust.status.URLs
				}
				if v.log, err = translog.NewRequirement(v.verifier, proofs, logs); err != nil {
					return err
				}
			}
			jsonl.WidenPipe(cmd.InOrStdin())
			if err := eachBatch(cmd, args, v.limits, func(batch []jsonl.Document) error { return v.judge(ctx, batch) }); err != nil {
				return err
			}
			switch {
			case v.total == 0:
				return refused(errors.New("the input holds no warrant"))
			case v.refused > 0:
				return refused(fmt.Errorf("%d of %d warrants refused", v.refused, v.total))
			}
			return nil
		},
	}
	trust.add(cmd)
	cmd.Flags().BoolVar(&requireLog, "require-log", false, "refuse a certificate that is not in the CA's transparency log")
	cmd.Flags().StringArrayVar(&proofs, "log-proof", nil, "a source's log-proof.json `file`, in place of asking the CA; implies --require-log")
	cmd.Flags().BoolVar(&trust.config.TreeSigned, "tree-signed", false, "accept warrants made by sign --tree-signed")
	cmd.Flags().Func("table-memory", "memory for busy keys' tables, in `MiB` (default 256)", func(typed string) error {
		mib, err := strconv.Atoi(typed)
		if err != nil || mib < 0 || mib > math.MaxInt>>20 {
			return errors.New("give a whole number of MiB, or 0 for no tables")
		}
		trust.config.TableMemory = cmp.Or(mib<<20, -1)
		return nil
	})
	return reports(cmd)
}

// A verification is one run of the command.
type verification struct {
	verifier *warrant.Verifier
	log      *translog.Requirement // nil unless asked for
	limits   warrant.Limits
	asJSON   bool
	out      *bufio.Writer

	total, refused int
}

// A verdict is what --json prints after the member "line".
type verdict struct {
	OK       bool             `json:"ok"`
	Reason   warrant.Reason   `json:"reason,omitempty"`
	Detail   string           `json:"detail,omitempty"`
	SourceID warrant.SourceID `json:"source_id,omitempty"`
	Domain   warrant.Domain   `json:"domain,omitempty"`
}

func (v *verification) judge(ctx context.Context, batch []jsonl.Document) error {
	documents := make([][]byte, len(batch))
	for i, document := range batch {
		documents[i] = document.Data
	}
	endings := make(map[outcome]string)
	for i, result := range v.verifier.VerifyJSON(ctx, documents) {
		if batch[i].TooLong {
			result.Err = errTooLong(v.limits)
		} else if result.Err == nil && v.log != nil {
			result.Err = v.log.Check(ctx, result.Certificate.Credential)
		}
		if err := v.print(batch[i].Line, result, endings); err != nil {
			return err
		}
	}
	return v.out.Flush()
}

// An outcome is all that a verdict's text depends on, but for its line number.
// A batch has few, so each is put into words once.
type outcome struct {
	valid   *warrant.Credential
	refusal string
}

func (v *verification) print(line int, result warrant.Result, endings map[outcome]string) (err error) {
	var o outcome
	if v.total++; result.Err != nil {
		v.refused++
		o.refusal = result.Err.Error()
	} else {
		o.valid = result.Certificate.Credential
	}
	ending, ok := endings[o]
	if !ok {
		if ending, err = v.ending(result); err != nil {
			return err
		}
		endings[o] = ending
	}
	opening := "line "
	if v.asJSON {
		opening = `{"line":`
	}
	numbered := strconv.AppendInt(append(v.out.AvailableBuffer(), opening...), int64(line), 10)
	_, err = v.out.Write(append(numbered, ending...))
	return err
}

// ending returns the text of a verdict that follows its line number.
func (v *verification) ending(result warrant.Result) (string, error) {
	var members verdict
	var text string
	if result.Err != nil {
		members = verdict{Reason: warrant.ReasonOf(result.Err), Detail: result.Err.Error()}
		text = "refused: " + plain(members.Detail)
	} else {
		source := result.Certificate.Credential.Source()
		members = verdict{OK: true, SourceID: source.SourceID, Domain: source.Domain}
		text = fmt.Sprintf("ok: %s (%s), in %s", source.SourceID, plain(source.Anchor.Organization), source.Domain.Name())
	}
	if !v.asJSON {
		return ": " + text + "\n", nil
	}
	object, err := json.Marshal(members)
	return "," + strings.TrimPrefix(string(plaintext.JSON(object)), "{") + "\n", err
}
