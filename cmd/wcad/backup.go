package main

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/internal/translog"
)

func newBackupCommand() *cobra.Command {
	return reports(configured(&cobra.Command{
		Use:     "backup FILE --config FILE",
		Short:   "Write the whole registry to a new file, while the daemon runs",
		Long:    "The file holds private audit evidence, but no key: back the HSM up by its own means.",
		Example: "  wcad backup wcad-2026-06-01.backup --config /etc/wcad/wcad.yaml",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, _ server.Config, config ca.Config, args []string) error {
		entries, err := ca.Backup(cmd.Context(), config, args[0])
		return reportCopy(cmd, entries, err)
	}))
}

func reportCopy(cmd *cobra.Command, entries int64, err error) error {
	if errors.Is(err, ca.ErrRolledBack) {
		return pending(fmt.Errorf("it is copied, but %w; the daemon will not start until wcad recover brings back the rest", err))
	} else if err != nil {
		return err
	}
	copied := struct {
		Entries int64 `json:"log_entries"`
	}{entries}
	return report(cmd, copied, func(t *table) { t.row(fmt.Sprintf("Copied the registry, with %d log entries.", entries)) })
}

func newRestoreCommand() *cobra.Command {
	var r ca.Restoration
	var checkpoint string
	cmd := configured(&cobra.Command{
		Use:   "restore FILE --config FILE",
		Short: "Restore a backup into the configured database, which must be new",
		Long: `The backup is held against the log's mirror, and against --checkpoint. If the log
went on after the backup, this exits 3, and the daemon will not start until
"wcad recover" has brought the later certificates and revocations back.`,
		Example: "  wcad restore wcad-2026-06-01.backup --config /etc/wcad/wcad.yaml --checkpoint monitor/checkpoint",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, _ server.Config, config ca.Config, args []string) error {
		if r.Backup = args[0]; checkpoint != "" {
			text, err := readInput(cmd, checkpoint, translog.MaxCheckpointSize)
			if err != nil {
				return err
			}
			// A note has no CR and ends in one LF, so this only undoes what an editor did.
			r.Checkpoint = append(bytes.TrimSpace(bytes.ReplaceAll(text, []byte("\r"), nil)), '\n')
		}
		entries, err := ca.Restore(cmd.Context(), config, r)
		return reportCopy(cmd, entries, err)
	})
	cmd.Flags().StringVar(&checkpoint, "checkpoint", "", "a `file` with the log's latest checkpoint, such as a monitor's")
	cmd.Flags().BoolVar(&r.Unchecked, "unchecked", false, "restore with no mirror or checkpoint, although later revocations would be undone")
	return reports(cmd)
}

func newMigrateCommand() *cobra.Command {
	return reports(configured(&cobra.Command{
		Use:     "migrate SQLITE_FILE --config FILE",
		Short:   "Move a SQLite registry into the configured PostgreSQL database",
		Long:    "Stop the daemon first. The destination must be new; the SQLite file stays as it is.",
		Example: "  wcad migrate registry.db --config /etc/wcad/wcad.yaml --database postgres://wcad@db.example/wcad",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, _ server.Config, config ca.Config, args []string) error {
		entries, err := ca.Restore(cmd.Context(), config, ca.Restoration{SQLite: args[0]})
		return reportCopy(cmd, entries, err)
	}))
}

func newRecoverCommand() *cobra.Command {
	var from string
	cmd := configured(&cobra.Command{
		Use:   "recover --config FILE",
		Short: "Bring back what the log recorded after a restored backup",
		Long: `Replays the missing log entries, and with them every certificate and revocation.
Audit events and operators' records since the backup are not in the public log,
so if any are lost, every operator is revoked: run wcad bootstrap afterwards.`,
		Example: "  wcad recover --config /etc/wcad/wcad.yaml --from /srv/monitor",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, _ server.Config, config ca.Config, _ []string) error {
		recovery, err := ca.Recover(cmd.Context(), config, from)
		if errors.Is(err, ca.ErrRolledBack) {
			return refused(err)
		} else if err != nil {
			return err
		}
		if recovery.LostActs > 0 {
			note(cmd, "Every operator is revoked, as a lost act may have revoked one. Make an admin with wcad bootstrap.")
		}
		if recovery.Transcripts > 0 {
			note(cmd, "Import the latest ceremony's transcript again: the root's CRL is not served until then.")
		}
		return report(cmd, recovery, func(t *table) {
			t.row("log entries replayed", strconv.Itoa(recovery.Entries))
			t.row("certificates", strconv.Itoa(recovery.Certificates))
			t.row("revocations", strconv.Itoa(recovery.Revocations))
			t.row("audit events lost", strconv.FormatInt(recovery.LostActs, 10))
		})
	})
	cmd.Flags().StringVar(&from, "from", "", "another replica's or a monitor's `folder` (default: this daemon's log mirror)")
	return reports(cmd)
}
