package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const environmentAnnotation = "wcad-environment"

// required marks flags that must be given.
func required(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.MarkFlagRequired(name)) // fails only for a flag that is not declared
	}
}

// settings lets each named flag, such as --public-url, default to its variable,
// such as WCAD_PUBLIC_URL. A flag that skips a check or a question is never a
// setting: a variable left over in a shell must not do that.
func settings(cmd *cobra.Command, names ...string) { bindVariables(cmd, "WCAD_", names) }

// layerSetting is settings with WCAD_GATEWAY_ in front, since the plain names are the CA's.
func layerSetting(cmd *cobra.Command, names ...string) { bindVariables(cmd, "WCAD_GATEWAY_", names) }

func bindVariables(cmd *cobra.Command, prefix string, names []string) {
	for _, name := range names {
		variable := prefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		cobra.CheckErr(cmd.Flags().SetAnnotation(name, environmentAnnotation, []string{variable}))
		cmd.Flags().Lookup(name).Usage += " [$" + variable + "]"
	}
}

func applyEnvironment(cmd *cobra.Command) (err error) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		for _, variable := range flag.Annotations[environmentAnnotation] {
			if value := os.Getenv(variable); value != "" && !flag.Changed && err == nil {
				if err = cmd.Flags().Set(flag.Name, value); err != nil {
					err = fmt.Errorf("%s: %w", variable, err)
				}
			}
		}
	})
	return err
}
