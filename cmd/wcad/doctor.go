package main

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/server"
)

func newDoctorCommand() *cobra.Command {
	return reports(configured(&cobra.Command{
		Use:     "doctor --config FILE",
		Short:   "Check the HSM, keys, clock, database and coming expiries",
		Long:    "It says how to mend what it finds, and exits 1 if any check fails. The daemon may be running.",
		Example: "  wcad doctor --config /etc/wcad/wcad.yaml",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, _ server.Config, config ca.Config, _ []string) error {
		uri, err := keystore.ParseURI(config.Keystore)
		if err != nil {
			return err
		}
		var findings []ca.Finding
		for _, step := range keystore.Diagnose(cmd.Context(), uri, keystore.Options{}) {
			finding := ca.Finding{Check: step.Name, Level: ca.Fine, Detail: step.Detail}
			if step.Err != nil {
				finding.Level, finding.Detail, finding.Remedy = ca.Failure, step.Err.Error(), step.Mend
			}
			findings = append(findings, finding)
		}
		failing := func() bool {
			return slices.ContainsFunc(findings, func(f ca.Finding) bool { return f.Level == ca.Failure })
		}
		if !failing() {
			findings = append(findings, ca.Examine(cmd.Context(), config)...)
		}
		err = report(cmd, findings, func(t *table) {
			for _, f := range findings {
				if t.row(string(f.Level), f.Check, f.Detail); f.Remedy != "" {
					t.row("", "", "to mend: "+f.Remedy)
				}
			}
		})
		if err == nil && failing() {
			return refused(errors.New("a check failed"))
		}
		return err
	}))
}
