package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/jsonl"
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
			v := verification{limits: trust.config.Limits, asJSON: wantsJSON(cmd), out: bufio.NewWriter(cmd.OutOrStdout())}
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

type verdict struct {
	Line     int              `json:"line"`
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
	for i, result := range v.verifier.VerifyJSON(ctx, documents) {
		if batch[i].TooLong {
			result.Err = errTooLong(v.limits)
		} else if result.Err == nil && v.log != nil {
			result.Err = v.log.Check(ctx, result.Certificate.Credential)
		}
		if err := v.print(batch[i].Line, result); err != nil {
			return err
		}
	}
	return v.out.Flush()
}

func (v *verification) print(line int, result warrant.Result) (err error) {
	v.total++
	if result.Err != nil {
		v.refused++
		if v.asJSON {
			return json.NewEncoder(v.out).Encode(verdict{Line: line, Reason: warrant.ReasonOf(result.Err), Detail: result.Err.Error()})
		}
		_, err = fmt.Fprintf(v.out, "line %d: refused: %s\n", line, plain(result.Err.Error()))
		return err
	}
	source := result.Certificate.Credential.Source()
	if v.asJSON {
		return json.NewEncoder(v.out).Encode(verdict{Line: line, OK: true, SourceID: source.SourceID, Domain: source.Domain})
	}
	_, err = fmt.Fprintf(v.out, "line %d: ok: %s (%s), in %s\n", line, source.SourceID, plain(source.Anchor.Organization), source.Domain.Name())
	return err
}
