package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

type monitorFlags struct {
	roots    []string
	dir      string
	address  *string
	watch    translog.Watch
	once     bool
	interval time.Duration
}

func newMonitorCommand() *cobra.Command {
	var f monitorFlags
	cmd := &cobra.Command{
		Use:   "monitor --root root.json --dir DIR",
		Short: "Follow a CA's transparency log",
		Long: `Checks that the log only ever grows, keeps a copy in the folder, and prints each
new certificate and revocation that concerns what you watch; by default, all.
If the log forks, it keeps the evidence in DIR/fork.json and exits 1.`,
		Example: "  wcad monitor --root root.json --public-url http://ca.example --dir monitor --source drugs",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.roots, "root", nil, "the root.json `file`, or the certificate of the WCA that certified the log")
	flags.StringVar(&f.dir, "dir", "", "the monitor's `folder`")
	flags.BoolVar(&f.once, "once", false, "catch up, then exit")
	flags.DurationVar(&f.interval, "interval", 30*time.Second, "how often to look")
	flags.Func("source", "watch the source with this `id`; may be repeated", func(typed string) error {
		id, err := warrant.ParseSourceID(typed)
		f.watch.Sources = append(f.watch.Sources, id)
		return err
	})
	flags.Func("domain", "watch the domain with this `name`; may be repeated", func(typed string) error {
		domain, err := warrant.ParseDomain(typed)
		f.watch.Domains = append(f.watch.Domains, domain)
		return err
	})
	f.address = publicURLFlag(cmd)
	settings(cmd, "root")
	required(cmd, "root", "dir")
	return reports(cmd)
}

func (f *monitorFlags) run(cmd *cobra.Command) error {
	ctx, stop := untilSignal(cmd)
	defer stop()
	monitor, err := f.open(ctx)
	if err != nil {
		return err
	}
	defer monitor.Mirror.Close()
	for {
		tree, err := monitor.Poll(ctx, func(index int64, leaf translog.Leaf) error {
			news, ok := f.watch.News(index, leaf)
			if !ok {
				return nil
			}
			return report(cmd, news, func(t *table) {
				t.row(fmt.Sprint(index), when(news.Time), news.Event, news.Subject, news.Serial, news.Detail)
			})
		})
		switch {
		case errors.Is(err, translog.ErrFork):
			return refused(err)
		case f.once && err == nil:
			note(cmd, "The log %s is consistent, with %d entries.", monitor.Key.Name(), tree.N)
			return nil
		case f.once:
			return err
		case err != nil && ctx.Err() == nil:
			note(cmd, "Will try again: %v", err)
		}
		select {
		case <-time.After(max(f.interval, 100*time.Millisecond)):
		case <-ctx.Done():
			return nil
		}
	}
}

func (f *monitorFlags) open(ctx context.Context) (m translog.Monitor, err error) {
	roots, err := pki.ReadWCAs(f.roots...)
	if err != nil {
		return m, err
	}
	public, err := wcaname.ParsePublicURL(*f.address)
	if err != nil {
		return m, fmt.Errorf("--public-url: %w", err)
	}
	m.Client = translog.NewClient(public, nil)
	if m.Key, err = m.Client.Key(ctx, roots); errors.Is(err, translog.ErrUncertified) {
		return m, refused(err)
	} else if err != nil {
		return m, err
	}
	m.Mirror, err = translog.OpenMirror(f.dir)
	return m, err
}
