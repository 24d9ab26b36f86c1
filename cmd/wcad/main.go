// Command wcad is a Warrant Certificate Authority, and the tools of its
// custodians, operators, sources and verifiers.
//
// Each command parses its input, calls a package and prints. Results go to
// standard output, and all else to standard error.
package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/version"
)

func main() {
	os.Exit(run(context.Background(), os.Args[1:]))
}

func run(ctx context.Context, args []string) int {
	root := newRootCommand()
	if len(args) > 0 && strings.HasPrefix(args[0], cobra.ShellCompRequestCmd) {
		completeValues(root)
	}
	root.SetArgs(args)
	err := root.ExecuteContext(ctx)
	if err != nil {
		for line := range strings.SplitSeq("wcad: "+err.Error(), "\n") {
			fmt.Fprintln(root.ErrOrStderr(), plain(line))
		}
	}
	return exitCode(err)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "wcad",
		Short: "A certificate authority for the sources that AI agents call",
		Long: `wcad certifies data sources, so that anyone can prove which institution
gave an AI agent which answer. To try it: wcad dev --dir trial

Exit status: 0 done or valid, 1 refused or invalid, 2 usage or environment, 3 pending.`,
		Version:           version.String(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return applyEnvironment(cmd) },
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	section(root, "Sources and verifiers", newEnrollCommand(), newSignCommand(), newVerifyCommand(), newSourceCommand(), newACMECommand())
	section(root, "Provenance layers", newGatewayCommand(), newLogCommand(), newAssuranceCommand())
	section(root, "Operators", newEnrolmentCommand(), newApproveCommand(), newRejectCommand(), newRevokeCommand(),
		newDomainCommand(), newIssuerCommand(), newOperatorCommand(), newAuditCommand(), newConsoleCommand())
	section(root, "Custodians", newCeremonyCommand())
	section(root, "The daemon", newDevCommand(), newInitCommand(), newBootstrapCommand(), newServeCommand(), newDoctorCommand(),
		newBackupCommand(), newRestoreCommand(), newRecoverCommand(), newMigrateCommand())
	section(root, "Verifiable runs", newWitnessCommand(), newCardCommand())
	section(root, "Transparency", newMonitorCommand(), newReceiptCommand(), newStatementCommand())
	root.AddCommand(newCompletionCommand(), newVersionCommand())
	return root
}

// section adds commands under a heading of the help text.
func section(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, command := range commands {
		command.GroupID = title
		root.AddCommand(command)
	}
}

// group returns a command that only holds others. Left to cobra, a mistyped
// subcommand would print the help and exit 0.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:   name,
		Short: short,
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return fmt.Errorf("name a subcommand; see %s --help", cmd.CommandPath())
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}
