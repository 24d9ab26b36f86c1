package main

import (
	"bufio"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// outputBuffer makes a batch's lines go out in few writes.
const outputBuffer = 256 << 10

func newSignCommand() *cobra.Command {
	var keyName, certificate string
	var config warrant.SignerConfig
	cmd := &cobra.Command{
		Use:   "sign --key KEY --cert cert.json [FILE]",
		Short: "Sign tool responses",
		Long: `Reads JSON Lines of {query, response, nonce, agent_id[, timestamp]} and prints
one warrant certificate a line, in order. Bytes that are not UTF-8 go in
query_b64 or response_b64. It stops at the first line that it cannot sign.`,
		Example: "  wcad sign --key source.key --cert cert/cert.json calls.jsonl > warrants.jsonl",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if config.Credential, err = pki.ReadCredential(certificate); err != nil {
				return unfit(err)
			}
			key, err := openKey(cmd, keyName, config.Credential.Source().PublicKey.Crypto())
			if err != nil {
				return err
			}
			defer key.Close()
			config.Key = key.Signer()
			signer, err := warrant.NewSigner(config)
			if err != nil {
				return refused(err)
			}
			out := bufio.NewWriterSize(cmd.OutOrStdout(), outputBuffer)
			jsonl.WidenPipe(cmd.InOrStdin())
			return eachBatch(cmd, args, config.Limits, func(batch []jsonl.Document) error {
				return signBatch(cmd.Context(), out, signer, config.Limits, batch)
			})
		},
	}
	cmd.Flags().StringVar(&keyName, "key", "", "the source's key: a file, or a pkcs11: or vault: `URI`")
	cmd.Flags().StringVar(&certificate, "cert", "", "the source's cert.json `file`")
	cmd.Flags().BoolVar(&config.TreeSigned, "tree-signed", false, "ask the key for one signature a batch, not a line; verifiers need --tree-signed too")
	settings(cmd, "key", "cert")
	required(cmd, "key", "cert")
	limitFlags(cmd, &config.Limits)
	return cmd
}

// signBatch prints the warrants for the lines before the first bad one.
func signBatch(ctx context.Context, out *bufio.Writer, signer *warrant.Signer, limits warrant.Limits, batch []jsonl.Document) error {
	calls := make([]warrant.Call, 0, len(batch))
	var failure error
	for _, document := range batch {
		call, err := warrant.ParseCall(document.Data, limits)
		if document.TooLong {
			err = errTooLong(limits)
		}
		if err != nil {
			failure = fmt.Errorf("line %d: %w", document.Line, err)
			break
		}
		calls = append(calls, call)
	}
	for i, result := range signer.SignBatch(ctx, calls) {
		if result.Err != nil {
			failure = fmt.Errorf("line %d: %w", batch[i].Line, result.Err)
			break
		}
		if _, err := out.Write(append(result.Certificate.AppendJSON(out.AvailableBuffer()), '\n')); err != nil {
			return err
		}
	}
	if err := out.Flush(); err != nil {
		return err
	}
	if warrant.ReasonOf(failure) != "" {
		return refused(failure)
	}
	return failure
}
