package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/publish"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/provenance/witness"
)

// logCertificatePath is where the certificate of the log's key lies beside a receipt.
func logCertificatePath(receipt string) string {
	return strings.TrimSuffix(receipt, ".cose") + ".log.pem"
}

// saveBesideBundle writes DIR.cose. An earlier receipt shows an earlier time, or another
// log, so it is kept as DIR.N.cose.
func saveBesideBundle(cmd *cobra.Command, dir string, e publish.Evidence) error {
	path, kept := dir+".cose", dir+".cose"
	for n := 1; ; n++ {
		if _, err := os.Lstat(kept); err != nil {
			break
		}
		kept = fmt.Sprintf("%s.%d.cose", dir, n)
	}
	if kept != path {
		if err := os.Rename(path, kept); err != nil {
			return err
		}
		note(cmd, "The earlier receipt is now %s.", kept)
		if err := os.Rename(logCertificatePath(path), logCertificatePath(kept)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if e.LogCertificates != nil {
		if err := durable.Replace(logCertificatePath(path), pki.PEM(e.LogCertificates...), 0o644); err != nil {
			return err
		}
	}
	return durable.Replace(path, e.Statement, 0o644)
}

func newWitnessPublishCommand() *cobra.Command {
	var log publishFlags
	cmd := &cobra.Command{
		Use:   "publish DIR --key URI --issuer NAME",
		Short: "Register a bundle's root and run id with a SCITT service",
		Long: `Verifies the bundle, registers its root and run id, and stores the statement with its
receipt beside the bundle, as DIR.cose. Nothing else of the run is sent but the agent's id.`,
		Example: "  wcad witness publish run_42 --key layer/layer.key --issuer https://layer.example",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			verdict, err := witness.Verify(cmd.Context(), args[0], witness.Options{})
			if err != nil {
				return err
			}
			if !verdict.OK {
				return bundleRefusal(verdict)
			}
			dir, err := filepath.Abs(args[0])
			if err != nil {
				return err
			}
			key, err := openKey(cmd, log.key, nil)
			if err != nil {
				return err
			}
			defer key.Close()
			result := struct {
				witness.Summary
				Receipt  string    `json:"receipt"`
				LoggedBy time.Time `json:"logged_by,omitzero"`
			}{Summary: verdict.Summary, Receipt: dir + ".cose"}
			claims := scitt.Claims{Subject: verdict.AgentID, ContentType: witness.StatementType}
			evidence, proof, err := log.register(cmd, key.Signer(), claims, verdict.Statement())
			if err != nil {
				return err
			}
			if err := saveBesideBundle(cmd, dir, evidence); err != nil {
				return errReceiptNotSaved(err)
			}
			result.LoggedBy = proof.IssuedAt
			return report(cmd, result, func(t *table) {
				summaryRows(t, result.Summary)
				t.row("logged by", when(result.LoggedBy))
				t.row("receipt", result.Receipt)
			})
		},
	}
	log.add(cmd, "the publisher's key")
	required(cmd, "key", "issuer")
	return reports(cmd)
}
