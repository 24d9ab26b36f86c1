package main

import (
	"crypto"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

func newAssuranceCommand() *cobra.Command {
	return group("assurance", "Behaviour checks, lineage, approvals and quarantine",
		newAssuranceCheckCommand(), newAssuranceLineageCommand(), newAssuranceSignCommand(), newAssuranceTokenCommand(),
		newAssuranceHoldsCommand(), newAssuranceDecideCommand("approve", "Let a held request through, once", true),
		newAssuranceDecideCommand("deny", "Refuse a held request", false),
		newAssuranceQuarantinesCommand(), newAssuranceLiftCommand(), newAssuranceTrustCommand())
}

func newAssuranceSignCommand() *cobra.Command {
	var keyName string
	cmd := &cobra.Command{
		Use:     "sign --key KEY FILE",
		Short:   "Sign a behaviour specification or a trust agreement, as an operator",
		Long:    "Prints the document with the signature added to those that it has.",
		Example: "  wcad assurance sign --key operator.key firewall.json > firewall.signed.json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			text, err := readInput(cmd, args[0], behaviour.MaxSpecSize)
			if err != nil {
				return err
			}
			key, err := openKey(cmd, keyName, nil)
			if err != nil {
				return err
			}
			defer key.Close()
			document, err := jws.ParseDocument(text)
			if err == nil {
				err = checkSignable(document, key.Signer())
			}
			if err != nil {
				return refused(fmt.Errorf("%s: %w", args[0], err))
			}
			if text, err = document.Sign(key.Signer()); err == nil {
				_, err = cmd.OutOrStdout().Write(text)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&keyName, "key", "", "the operator's key: a file, or a pkcs11: or vault: `URI`")
	required(cmd, "key")
	return cmd
}

func checkSignable(document *jws.Document, key crypto.Signer) error {
	if !document.Has("parties") {
		_, err := behaviour.ParseSpec(document)
		return err
	}
	agreement, err := federation.ParseAgreement(document)
	if err != nil {
		return err
	}
	public, err := warrant.NewPublicKey(key.Public())
	if err == nil && !slices.ContainsFunc(agreement.Parties, func(p federation.Party) bool { return p.OperatorKey == public }) {
		text, _ := public.MarshalText() // cannot fail
		err = fmt.Errorf("neither party has this operator_key: %s", text)
	}
	return err
}

func newAssuranceTokenCommand() *cobra.Command {
	var task assurance.Task
	var keyName, input, output, ext string
	cmd := &cobra.Command{
		Use:     "token --agent ID --action NAME",
		Short:   "Print an agent's Execution Context Token for a task",
		Example: "  wcad assurance token --key agent.key --agent urn:agent:advisor --action atd:checkpoint",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			for into, path := range map[*[]byte]string{&task.Input: input, &task.Output: output} {
				if path == "" {
					continue
				}
				if *into, err = os.ReadFile(path); err != nil {
					return err
				}
			}
			if task.Ext = json.RawMessage(ext); ext != "" && !json.Valid(task.Ext) {
				return fmt.Errorf("--ext must be a JSON object, such as %s", `{"apae.transformations":["aggregate"]}`)
			}
			var signer crypto.Signer
			if keyName != "" {
				key, err := openKey(cmd, keyName, nil)
				if err != nil {
					return err
				}
				defer key.Close()
				signer = key.Signer()
			}
			token, err := task.Token(signer, time.Now())
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), token)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&keyName, "key", "", "the agent's key: a file, or a pkcs11: or vault: `URI`; without it, the token is unsigned")
	cmd.Flags().StringVar(&task.Agent, "agent", "", "the agent's `ID`")
	cmd.Flags().StringVar(&task.Action, "action", "", "the task's `name`")
	cmd.Flags().StringVar(&task.Workflow, "wid", "", "the running workflow's `UUID`")
	cmd.Flags().StringArrayVar(&task.Audience, "audience", nil, "an `agent` that may rely on the task; may be repeated")
	cmd.Flags().StringArrayVar(&task.Parents, "parent", nil, "the `token` of a task that this one rests on; may be repeated")
	cmd.Flags().StringVar(&input, "input", "", "the `file` that the task read")
	cmd.Flags().StringVar(&output, "output", "", "the `file` that the task wrote")
	cmd.Flags().StringVar(&ext, "ext", "", "further claims, as a `JSON` object")
	required(cmd, "agent", "action")
	return cmd
}
