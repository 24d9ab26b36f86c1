package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func newRevokeCommand() *cobra.Command {
	return revoking(&cobra.Command{
		Use:   "revoke SOURCE_ID|SERIAL --reason REASON",
		Short: "Revoke a source, or one of its certificates",
		Long: `When this returns, OCSP and the CRL say so. It cannot be undone, and fails the
certificate's earlier warrants too. key-compromise also revokes the key's other
certificates, and bars the key.`,
		Example: "  wcad revoke urn:wca:source:drugs --reason key-compromise",
	}, (*api.Client).Revoke)
}

func revoking(cmd *cobra.Command, revoke func(*api.Client, context.Context, api.Revocation) ([]registry.Certificate, error)) *cobra.Command {
	var reason warrant.Trigger
	triggerFlag := func(typed string) (err error) {
		reason, err = warrant.ParseTrigger(typed)
		return err
	}
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().Func("reason", "key-compromise, standing-change, misrepresentation or operator", triggerFlag)
	required(cmd, "reason")
	return operating(cmd, func(cmd *cobra.Command, client *api.Client, args []string) error {
		certificates, err := revoke(client, cmd.Context(), api.Revocation{Target: args[0], Reason: reason})
		if err != nil {
			return err
		}
		return report(cmd, certificates, func(t *table) {
			t.row("SERIAL", "SUBJECT", "REVOKED", "REASON")
			for _, c := range certificates {
				t.row(c.Serial.String(), c.Subject, when(c.RevokedAt), string(c.Reason))
			}
		})
	})
}
