package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/provenance/attestlog"
)

func newLogVerifyCommand() *cobra.Command {
	var trust trustFlags
	var logKey, layerKey string
	var heads []string
	var progress bool
	cmd := &cobra.Command{
		Use:   "verify --root root.json [FILE]",
		Short: "Verify an exported log",
		Long: `Checks the hash chain, every warrant as of its entry's time, agents' signatures
and the anchors, and names the first bad entry. Deliveries that a later
revocation touches are listed apart; they pass only if they were anchored before it.
A log with no warrant, as at WAL-1, needs no --root.

An export alone cannot show that its end was cut off, or that it was made anew
without anchors. For that, give a --head that was kept elsewhere, and --layer-key.`,
		Example: "  wcad log verify --root root.json --offline --head head.cose --layer-key layer.pem export.jsonl",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if trust.at != "" {
				return errors.New("a log takes no --at: each entry is judged at its own logged_at")
			}
			options := attestlog.Options{Trust: trust.config}
			if len(trust.roots) > 0 {
				if options.Trust, err = trust.load(cmd.Context(), cmd); err != nil {
					return err
				}
			}
			if options.LogKeys, err = publicKeysFlag(cmd, "log-key", logKey); err != nil {
				return err
			}
			if options.LayerKeys, err = publicKeysFlag(cmd, "layer-key", layerKey); err != nil {
				return err
			}
			for _, path := range heads {
				head, err := readVerbatim(cmd, path, scitt.MaxStatementSize)
				if err != nil {
					return err
				}
				options.Heads = append(options.Heads, head)
			}
			in, err := openInput(cmd, args)
			if err != nil {
				return err
			}
			defer in.Close()
			jsonl.WidenPipe(cmd.InOrStdin())
			export, done := withProgress(cmd, in, progress)
			result, err := attestlog.Verify(cmd.Context(), export, options)
			if done(); err != nil && len(trust.roots) == 0 {
				return fmt.Errorf("%w (no --root was given)", err)
			} else if err != nil {
				return unfit(err)
			}
			return reportLog(cmd, result)
		},
	}
	trust.add(cmd)
	cobra.CheckErr(cmd.Flags().SetAnnotation("root", cobra.BashCompOneRequiredFlag, []string{"false"}))
	cobra.CheckErr(cmd.Flags().MarkHidden("at"))
	cobra.CheckErr(cmd.Flags().MarkHidden("follow"))
	cmd.Flags().StringVar(&logKey, "log-key", "", "a PEM `file` with the SCITT service's key, unless the root has certified it")
	cmd.Flags().StringVar(&layerKey, "layer-key", "", "demand anchors, signed by a key in this PEM `file`")
	cmd.Flags().StringArrayVar(&heads, "head", nil, "a head.cose `file` that the log must reach and agree with; may be repeated")
	cmd.Flags().BoolVar(&progress, "progress", term.IsTerminal(int(os.Stderr.Fd())), "show progress on standard error (default on a terminal)")
	return reports(cmd)
}

func withProgress(cmd *cobra.Command, in io.Reader, wanted bool) (_ io.Reader, done func()) {
	if !wanted {
		return in, func() {}
	}
	size := int64(-1)
	if file, ok := in.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			size = info.Size()
		}
	}
	bar := progressbar.NewOptions64(size, progressbar.OptionSetWriter(cmd.ErrOrStderr()), progressbar.OptionSetDescription("verifying"),
		progressbar.OptionShowBytes(true), progressbar.OptionShowCount(), progressbar.OptionThrottle(200*time.Millisecond),
		progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish(), progressbar.OptionSetSpinnerChangeInterval(0))
	reader := progressbar.NewReader(in, bar)
	return &reader, func() { _ = bar.Finish() } // a bar that cannot be drawn changes no verdict
}

func reportLog(cmd *cobra.Command, r *attestlog.Report) error {
	verdict := struct {
		OK bool `json:"ok"`
		*attestlog.Report
	}{r.OK(), r}
	switch err := report(cmd, verdict, func(t *table) { logRows(t, r) }); {
	case err != nil:
		return err
	case r.Fault != nil:
		return refused(r.Fault)
	case !r.OK():
		return refused(fmt.Errorf("the log is intact, but %d of its deliveries rest on a certificate since revoked, and no anchor shows that they came before", r.Unproven()))
	}
	return nil
}

func logRows(t *table, r *attestlog.Report) {
	if r.Fault != nil {
		t.row("log", "BAD: "+r.Fault.Error())
		return
	}
	t.row("log", fmt.Sprintf("intact: %d entries, %d to %d", r.Entries, r.First, r.Last))
	t.row("last hash", r.LastHash)
	t.row("deliveries", fmt.Sprintf("%d with a valid warrant, %d unsigned", r.Warranted, r.Unsigned))
	t.row("rejections", fmt.Sprint(r.Rejected))
	if r.SignedQueries > 0 {
		t.row("signed queries", fmt.Sprint(r.SignedQueries))
	}
	if r.Anchors > 0 {
		t.row("anchored", fmt.Sprintf("through entry %d, at %s, by %s", r.AnchoredThrough, when(r.AnchoredAt), r.AnchoredBy))
	} else {
		t.row("anchored", "no, so the log's keeper could have made it anew")
	}
	if r.UnprovenAnchors > 0 {
		t.row("unproven anchors", fmt.Sprintf("%d; give the service's key with --log-key", r.UnprovenAnchors))
	}
	for _, v := range r.Revocations {
		t.row("revoked later", fmt.Sprintf("%s at %s: %d deliveries from %s, in entries %d to %d, of which the first %d were anchored before",
			v.Subject, when(v.RevokedAt), v.Entries, v.SourceID.Name(), v.First, v.Last, v.Proven))
	}
}
