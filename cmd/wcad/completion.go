package main

import (
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// newCompletionCommand replaces cobra's, which exits 0 for a shell that it does not know.
func newCompletionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion bash|zsh|fish",
		Short: "Print a shell's completion script",
		Long:  "The Debian package installs all three. Bash also needs its bash-completion package.",
		Example: `  source <(wcad completion bash)
  wcad completion zsh > ~/.zfunc/_wcad
  wcad completion fish > ~/.config/fish/completions/wcad.fish`,
		ValidArgs: []string{"bash", "zsh", "fish"},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch root, out := cmd.Root(), cmd.OutOrStdout(); args[0] {
			case "bash":
				return root.GenBashCompletionV2(out, true)
			case "zsh":
				return root.GenZshCompletion(out)
			default:
				return root.GenFishCompletion(out, true)
			}
		},
	}
}

var listOfValues = regexp.MustCompile(`(?:^|: )((?:[\w-]+, )*[\w-]+) or ([\w-]+)(?:$| [(\[])`)

// completeValues has shells offer what each flag's help promises: a `folder`, or
// one of a list such as "auditor, operator or admin". Otherwise they offer files.
func completeValues(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if strings.Contains(flag.Usage, "`folder`") {
			cobra.CheckErr(cmd.MarkFlagDirname(flag.Name)) // as below, it fails only for a flag that is not declared
		} else if match := listOfValues.FindStringSubmatch(flag.Usage); match != nil {
			values := append(strings.Split(match[1], ", "), match[2])
			cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
		}
	})
	for _, child := range cmd.Commands() {
		completeValues(child)
	}
}
