package main

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/publish"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/provenance/witness"
	"github.com/warrant-ca/wcad/warrant"
)

// A bundleVerdict is the result of witness verify.
type bundleVerdict struct {
	*witness.Report
	RootMatched bool         `json:"root_matched"` // against --expect or a receipt
	Warrants    string       `json:"warrants"`     // valid, valid_offline or not_checked
	Publication *publication `json:"publication,omitempty"`
}

type publication struct {
	Issuer             string    `json:"issuer"`
	StatementSignature string    `json:"statement_signature"` // valid or not_checked
	LoggedBy           time.Time `json:"logged_by,omitzero"`
}

type witnessVerifyFlags struct {
	trust                      trustFlags
	options                    witness.Options
	receipt, logKey, issuerKey string
}

func newWitnessVerifyCommand() *cobra.Command {
	var f witnessVerifyFlags
	cmd := &cobra.Command{
		Use:   "verify DIR [--expect ROOT]",
		Short: "Recompute a witness bundle, and say what differs",
		Long: `Recompute every hash of a bundle, in the draft's format or the reference
implementation's. With --root, also check the warrant of each answer. Revocation
is checked if the CA's public address is known, and --offline is not given.`,
		Example: `  wcad witness verify run_42 --expect 024e1ad7...
  wcad witness verify run_42 --root root.json --offline --receipt run_42.cose --issuer-key layer.pem`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			v, err := f.verify(cmd, args[0])
			if err != nil {
				return err
			}
			return errors.Join(report(cmd, v, v.rows), bundleRefusal(v.Report))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.options.Expect, "expect", "", "the `root` that was published")
	flags.StringArrayVar(&f.trust.roots, "root", nil, "check warrants up to the root in this root.json `file`; may be repeated")
	flags.StringSliceVar(&f.trust.status.URLs, "public-url", nil, "the public `address` of a CA to ask for status")
	flags.BoolVar(&f.trust.config.Offline, "offline", false, "do not check revocation")
	flags.StringVar(&f.trust.at, "at", "", "with --root, judge the certificates' validity at this RFC 3339 `time`")
	flags.BoolVar(&f.options.AllowUnwarranted, "allow-unwarranted", false, "with --root, let answers that have no warrant pass")
	flags.StringVar(&f.receipt, "receipt", "", "check that the root is logged, by this `file` of wcad witness publish")
	flags.StringVar(&f.logKey, "log-key", "", "the log's public key, in a PEM `file`, unless --root has certified it")
	flags.StringVar(&f.issuerKey, "issuer-key", "", "the publisher's public key, in a PEM `file`")
	settings(cmd, "public-url")
	limitFlags(cmd, &f.trust.config.Limits)
	return reports(cmd)
}

// bundleRefusal returns nil for a bundle that verifies.
func bundleRefusal(r *witness.Report) error {
	if r.OK {
		return nil
	}
	lines := []string{"the bundle does not verify:"}
	for _, problem := range r.Problems {
		lines = append(lines, "  "+plain(problem.Error()))
	}
	return refused(errors.New(strings.Join(lines, "\n")))
}

func (f *witnessVerifyFlags) verify(cmd *cobra.Command, dir string) (v bundleVerdict, err error) {
	changed := cmd.Flags().Changed
	if f.options.Expect = strings.TrimSpace(f.options.Expect); changed("expect") && f.options.Expect == "" { // as from an unset variable
		return v, errors.New("--expect is empty")
	}
	if (changed("log-key") || changed("issuer-key")) && !changed("receipt") {
		return v, errors.New("--log-key and --issuer-key are for --receipt")
	}
	checked := "not_checked"
	if changed("root") {
		checked = "valid"
		if f.trust.config.Offline = f.trust.config.Offline || len(f.trust.status.URLs) == 0; f.trust.config.Offline {
			checked = "valid_offline"
		}
		if f.options.Warrants, err = f.trust.verifier(cmd.Context(), cmd); err != nil {
			return v, err
		}
	}
	if v.Report, err = witness.Verify(cmd.Context(), dir, f.options); err != nil {
		return v, err
	}
	if v.OK && changed("receipt") {
		if v.Publication, err = f.published(cmd, v.Summary); exitCode(err) == exitRefused {
			v.OK, v.Problems, err = false, []witness.Problem{{File: f.receipt, Detail: err.Error()}}, nil
		}
	}
	if v.Warrants, v.RootMatched = checked, v.OK && (changed("expect") || changed("receipt")); !v.OK {
		v.Warrants, v.Sources = "not_checked", nil
	}
	return v, err
}

// published checks that a receipt is for this very run.
func (f *witnessVerifyFlags) published(cmd *cobra.Command, s witness.Summary) (_ *publication, err error) {
	var evidence publish.Evidence
	var roots []warrant.WCACertificate
	var logKeys, issuerKeys []crypto.PublicKey
	if evidence.Statement, err = readVerbatim(cmd, f.receipt, scitt.MaxStatementSize); err != nil {
		return nil, err
	}
	if issuerKeys, err = publicKeysFlag(cmd, "issuer-key", f.issuerKey); err != nil {
		return nil, err
	}
	if logKeys, err = publicKeysFlag(cmd, "log-key", f.logKey); err != nil {
		return nil, err
	}
	if logKeys == nil {
		certificates, err := readCertificates(logCertificatePath(f.receipt))
		if err != nil || f.trust.roots == nil {
			return nil, fmt.Errorf("--receipt needs --log-key, or else --root and the log's certificate in %s", logCertificatePath(f.receipt))
		}
		for _, c := range certificates {
			evidence.LogCertificates = append(evidence.LogCertificates, c.Raw)
		}
		if roots, err = pki.ReadWCAs(f.trust.roots...); err != nil {
			return nil, err
		}
	}
	statement, proof, err := evidence.Verify(roots, logKeys)
	if err != nil {
		return nil, refused(err)
	}
	claims := statement.Claims()
	if claims.ContentType != witness.StatementType || claims.Subject != s.AgentID || !bytes.Equal(statement.Payload(), s.Statement()) {
		return nil, refused(errors.New("it is the receipt of another root, run or agent"))
	}
	if issuerKeys == nil {
		return &publication{claims.Issuer, "not_checked", proof.IssuedAt}, nil
	}
	if err := statement.Verify(issuerKeys...); err != nil {
		return nil, refused(err)
	}
	return &publication{claims.Issuer, "valid", proof.IssuedAt}, nil
}

func (v bundleVerdict) rows(t *table) {
	if !v.OK {
		return
	}
	t.row("bundle", fmt.Sprintf("valid, in the %s format", v.Format))
	summaryRows(t, v.Summary)
	for _, source := range slices.Sorted(maps.Keys(v.Sources)) {
		t.row("answered by", fmt.Sprintf("%s, %d times", source, v.Sources[source]))
	}
	if v.Unwarranted > 0 {
		t.row("answered by", fmt.Sprintf("UNKNOWN, %d times: these answers have no warrant", v.Unwarranted))
	}
	if p := v.Publication; p != nil && p.StatementSignature == "valid" {
		t.row("published", fmt.Sprintf("by %s, logged by %s", p.Issuer, when(p.LoggedBy)))
	} else if p != nil {
		t.row("published", fmt.Sprintf("logged by %s; the issuer %s is NOT CHECKED without --issuer-key", when(p.LoggedBy), p.Issuer))
	}
	if v.Drifted {
		t.row("drift", "this is a replay that departed from its original; see drift_report.json")
	}
	if v.Format == witness.Reference {
		t.row("not checked", "in this format the root covers the events and meta.json's witnessed part alone")
	} else if v.Warrants == "not_checked" {
		t.row("not checked", "who answered; give --root")
	}
	if !v.RootMatched {
		t.row("not checked", "that this is the root that was published; give --expect or --receipt")
	}
}
