package main

import (
	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
)

func newConsoleCommand() *cobra.Command {
	return operating(&cobra.Command{
		Use:   "console",
		Short: "Print a link that signs you in to the web console",
		Long: `The link works once, within five minutes, and the browser then acts as you for
an hour. Keep it to yourself. The browser must trust the API's TLS certificate:
see docs/console.md if the daemon has made its own.`,
		Example: "  wcad console",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *api.Client, _ []string) error {
		link, err := client.ConsoleLink(cmd.Context())
		if err != nil {
			return err
		}
		note(cmd, "Open this link before %s. It works once.", when(link.ExpiresAt))
		return report(cmd, link, func(t *table) { t.row(link.URL) })
	})
}
