package main

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/version"
)

func newVersionCommand() *cobra.Command {
	return reports(&cobra.Command{
		Use:     "version",
		Short:   "Print this build's version",
		Example: "  wcad version --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			build := struct {
				Version string `json:"version"`
				Go      string `json:"go"`
			}{version.String(), runtime.Version()}
			return report(cmd, build, func(t *table) { t.row("wcad", build.Version, build.Go) })
		},
	})
}
