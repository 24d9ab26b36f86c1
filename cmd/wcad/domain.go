package main

import (
	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func newDomainCommand() *cobra.Command {
	list := browsing(&cobra.Command{
		Use:     "list",
		Short:   "List the epistemic domains",
		Example: "  wcad domain list",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *registry.Client, _ []string) error {
		domains, err := client.Domains(cmd.Context())
		if err != nil {
			return err
		}
		return report(cmd, domains, func(t *table) {
			for _, d := range domains {
				t.row(d.ID.Name(), d.Description)
			}
		})
	})

	var description string
	add := operating(&cobra.Command{
		Use:     "add NAME --description TEXT",
		Short:   "Add an epistemic domain",
		Long:    "Sources can enrol in it once a Domain WCA has it in its scope.",
		Example: `  wcad domain add seismology --description "Earthquakes and ground motion"`,
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		d, err := client.AddDomain(cmd.Context(), registry.Domain{ID: warrant.Domain(args[0]), Description: description})
		if err != nil {
			return err
		}
		return report(cmd, d, func(t *table) { t.row(string(d.ID)) })
	})
	add.Flags().StringVar(&description, "description", "", "what the domain covers")
	required(add, "description")
	return group("domain", "List and add epistemic domains", list, add)
}
