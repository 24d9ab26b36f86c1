package main

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/internal/trial"
	"github.com/warrant-ca/wcad/registry"
)

// configured makes cmd one that works on the daemon's own machine, from its configuration.
func configured(cmd *cobra.Command, run func(*cobra.Command, server.Config, ca.Config, []string) error) *cobra.Command {
	path := cmd.Flags().String("config", "", "the daemon's configuration `file`")
	settings(cmd, "config")
	required(cmd, "config")
	databaseFlag(cmd, new(string))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		warnOfPassword(cmd)
		config, err := server.LoadConfig(*path, cmd.Flags())
		if err != nil {
			return err
		}
		caConfig, err := config.CA(config.Logger())
		if err == nil {
			err = run(cmd, config, caConfig, args)
		}
		if _, ok := errors.AsType[*ca.Refusal](err); ok {
			return refused(err)
		}
		return err
	}
	return cmd
}

func databaseFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "database", "", "a postgres:// `URL` without a password, or a SQLite file")
}

func warnOfPassword(cmd *cobra.Command) {
	u, err := url.Parse(cmd.Flag("database").Value.String())
	if err != nil {
		return
	}
	if _, set := u.User.Password(); set || u.Query().Has("password") {
		note(cmd, "Warning: other users can see the password in --database. Use database_password_file, PGPASSFILE or WCAD_DATABASE.")
	}
}

func listenFlags(cmd *cobra.Command, apiAddress, public, metrics *string) {
	cmd.Flags().StringVar(apiAddress, "listen", "", "the API's `HOST:PORT`")
	cmd.Flags().StringVar(public, "public-listen", "", "the `HOST:PORT` for OCSP, CRLs, the registry and the log")
	cmd.Flags().StringVar(metrics, "metrics-listen", "", "the `HOST:PORT` for metrics and health")
}

// untilSignal returns a context that ends at the first SIGINT or SIGTERM. A second one kills the process.
func untilSignal(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

func newServeCommand() *cobra.Command {
	cmd := configured(&cobra.Command{
		Use:     "serve --config FILE",
		Short:   "Run the CA",
		Long:    "Settings come from flags, then WCAD_ variables, then the file. Run wcad bootstrap first.",
		Example: "  wcad serve --config /etc/wcad/wcad.yaml",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, config server.Config, caConfig ca.Config, _ []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		authority, err := ca.Open(ctx, caConfig)
		if err != nil {
			return err
		}
		listeners, err := server.Listen(config)
		if err == nil {
			err = server.Serve(ctx, authority, config, listeners, caConfig.Logger, nil)
		}
		return errors.Join(err, authority.Close())
	})
	listenFlags(cmd, new(string), new(string), new(string))
	return cmd
}

func newBootstrapCommand() *cobra.Command {
	f := appointmentFlags{Appointment: ca.Appointment{Role: registry.RoleAdmin}}
	cmd := configured(&cobra.Command{
		Use:   "bootstrap --config FILE --admin NAME --out DIR",
		Short: "Make a new CA's database and its first admin",
		Long: `This needs the HSM's PIN and the database, not an admin, so it is also the way
back in when every admin's key is lost. The daemon may be running.`,
		Example: "  wcad bootstrap --config /etc/wcad/wcad.yaml --admin admin-1 --out admin-1",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, config server.Config, caConfig ca.Config, _ []string) error {
		if err := f.prepare(cmd); err != nil {
			return err
		}
		access, err := ca.Bootstrap(cmd.Context(), caConfig, f.Appointment)
		if err != nil {
			return err
		}
		folder := api.Folder{URL: config.APIURL(), PublicURL: config.PublicURL}
		if config.TLSCertificate == "" {
			folder.CA = pki.PEM(access.CA)
		}
		return f.finish(cmd, folder, access)
	})
	cmd.Flags().StringVar(&f.Name, "admin", "", "the admin's `name`")
	required(cmd, "admin")
	f.add(cmd)
	return reports(cmd)
}

func newDevCommand() *cobra.Command {
	var options trial.Options
	cmd := &cobra.Command{
		Use:   "dev --dir DIR",
		Short: "Run a trial CA on SoftHSM2",
		Long: `Holds a real 2-of-3 ceremony with throw-away custodians, certifies one Domain WCA
for the draft's ten domains, and serves on free loopback ports. Run it again to
resume. Once it is ready, DIR/env lets a shell reach it as admin.

Every key of a trial lies unprotected in its folder. Do not trust it with anything.`,
		Example: "  wcad dev --dir trial &\n  . trial/env",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			warnOfPassword(cmd)
			options.Database = cmp.Or(options.Database, os.Getenv("WCAD_DATABASE"))
			if options.Approvals < 0 {
				return errors.New("--approvals must be positive")
			}
			ctx, stop := untilSignal(cmd)
			defer stop()
			options.Say = func(format string, args ...any) { note(cmd, format, args...) }
			return trial.Run(ctx, options)
		},
	}
	cmd.Flags().StringVar(&options.Dir, "dir", "", "the trial's `folder`")
	cmd.Flags().IntVar(&options.Approvals, "approvals", 0, "how many auditors must approve an enrolment (default 1)")
	databaseFlag(cmd, &options.Database)
	listenFlags(cmd, &options.Listen, &options.PublicListen, &options.MetricsListen)
	settings(cmd, "listen", "public-listen", "metrics-listen")
	required(cmd, "dir")
	return cmd
}
