package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/textfile"
)

const maxCeremonyInput = 64 << 10 // a public key, a CSR or a paper share

func newCeremonyPlanCommand() *cobra.Command {
	return group("plan", "Write the plan of the next ceremony",
		newPlanCommand(ceremony.Root, "Make a root, its token and its quorum",
			`--name example-root-1 --organization "Example Trust" --basis "Its charter" \
      --operator olga.pub --threshold 2 --custodian ann=ann.pub --custodian ben=ben.pub --custodian cy=cy.pub`,
			(*planFlags).newRoot, (*planFlags).quorum, (*planFlags).token),
		newPlanCommand(ceremony.Domain, "Certify or renew a Domain WCA from its CSR",
			`--csr health.csr --scope pharmacology,genomics \
      --ocsp-csr ocsp.csr --log-csr log.csr --public-url http://ca.example.org`,
			(*planFlags).domain),
		newPlanCommand(ceremony.Revoke, "Revoke every certificate of a Domain WCA's key",
			"--name health --reason key-compromise", (*planFlags).revoke, (*planFlags).whichRoot),
		newPlanCommand(ceremony.CRL, "Renew the root's CRL and OCSP delegate",
			"--status-validity 180d", (*planFlags).whichRoot),
		newPlanCommand(ceremony.Reshare, "Give the root a new secret, PINs and quorum",
			"--threshold 2 --custodian ann=ann.pub --custodian ben=ben.pub --custodian dee=dee.pub",
			(*planFlags).quorum, (*planFlags).whichRoot),
		newPlanCommand(ceremony.Restore, "Put the root's key on a blank token, from its backup",
			"--token root-spare", (*planFlags).token, (*planFlags).whichRoot),
		newPlanCommand(ceremony.Rollover, "Make a new root, which the old one certifies",
			"--name example-root-2", (*planFlags).newRoot, (*planFlags).quorum, (*planFlags).token),
	)
}

// planFlags gathers a request, and the files that go into it.
type planFlags struct {
	cmd                            *cobra.Command
	request                        ceremony.Request
	operator, csr, ocspCSR, logCSR string
	custodians                     []string
}

func newPlanCommand(kind ceremony.Kind, short, example string, groups ...func(*planFlags)) *cobra.Command {
	var archive ceremony.Archive
	f := &planFlags{request: ceremony.Request{Kind: kind}}
	f.cmd = &cobra.Command{
		Use:     string(kind),
		Short:   short,
		Example: fmt.Sprintf("  wcad ceremony plan %s %s", kind, example),
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.readFiles(); err != nil {
				return err
			}
			plan, err := archive.Plan(f.request)
			if err != nil {
				return ceremonyVerdict(err)
			}
			path := filepath.Join(archive.Dir, plan.Name(), "plan.json")
			defer note(cmd, "Send %s to the custodians, for: wcad ceremony approve plan.json", path)
			return reportPlan(cmd, plan, path)
		},
	}
	if kind != ceremony.Root {
		f.cmd.Long = short + ". What you leave out carries over from earlier ceremonies."
	}
	archiveFlag(f.cmd, &archive)
	flags := f.cmd.Flags()
	flags.StringVar(&f.operator, "operator", "", "the SSH public key `file` of whoever will run the ceremony")
	flags.StringVar(&f.request.PublicURL, "public-url", "", "the `address` at which the CA serves CRLs and OCSP")
	flags.StringVar(&f.ocspCSR, "ocsp-csr", "", "the CSR `file` of a new key for the root's OCSP delegate")
	flags.StringVar(&f.logCSR, "log-csr", "", "the CSR `file` of a new key for the transparency log")
	flags.Var((*lifetime)(&f.request.StatusValidity), "status-validity", "how long the root's CRL and OCSP delegate last (default 180d)")
	flags.Var((*lifetime)(&f.request.Expiry), "expires", "how long the custodians have to answer (default 7d)")
	for _, add := range groups {
		add(f)
	}
	if kind == ceremony.Root {
		required(f.cmd, "organization", "basis", "operator", "custodian", "threshold")
	}
	return reports(f.cmd)
}

func (f *planFlags) certificate(name, scope, validity string) {
	flags := f.cmd.Flags()
	flags.StringVar(&f.request.Name, "name", "", name)
	flags.StringSliceVar(&f.request.Scope, "scope", nil, scope)
	flags.StringVar(&f.request.Organization, "organization", "", "who stands behind the certificate")
	flags.StringVar(&f.request.Basis, "basis", "", "what their authority rests on")
	flags.Var((*lifetime)(&f.request.Validity), "validity", "how long the certificate lasts (default "+validity+")")
}

func (f *planFlags) newRoot() {
	f.certificate("the new root's name", "the `domains` that the root covers, if not all", "20y")
	f.cmd.Flags().BoolVar(&f.request.NoBackup, "no-backup", false, "make a key that is never extractable: if the token is lost, so is the root")
	required(f.cmd, "name")
}

func (f *planFlags) domain() {
	f.certificate("the Domain WCA's name, if its CSR carries none", "the `domains` in which it may certify sources", "5y")
	f.cmd.Flags().StringVar(&f.csr, "csr", "", "the Domain WCA's CSR `file`")
	required(f.cmd, "csr")
}

func (f *planFlags) revoke() {
	f.cmd.Flags().StringVar(&f.request.Name, "name", "", "the WCA's name, a certificate's serial or the key's id")
	f.cmd.Flags().StringVar((*string)(&f.request.Reason), "reason", "", "key-compromise, standing-change, misrepresentation or operator")
	required(f.cmd, "name", "reason")
}

func (f *planFlags) quorum() {
	f.cmd.Flags().StringArrayVar(&f.custodians, "custodian", nil, "a custodian and their SSH public key, as `NAME=FILE`; repeat for each")
	f.cmd.Flags().IntVar(&f.request.Threshold, "threshold", 0, "how many custodians must approve a ceremony")
}

func (f *planFlags) token() {
	f.cmd.Flags().StringVar(&f.request.Token, "token", "", "the `label` to give the blank token (default the root's name)")
}

func (f *planFlags) whichRoot() {
	f.cmd.Flags().StringVar(&f.request.Root, "root-name", "", "which root, after a rollover (default the newest)")
}

func (f *planFlags) readFiles() error {
	var faults []error
	read := func(flag, path string) []byte {
		if !f.cmd.Flags().Changed(flag) {
			return nil
		}
		data, err := textfile.Read(path, maxCeremonyInput)
		if err == nil && len(data) == 0 {
			err = fmt.Errorf("%s is empty", path)
		}
		if err != nil {
			faults = append(faults, fmt.Errorf("--%s: %w", flag, err))
		}
		return data
	}
	r := &f.request
	r.Operator, r.CSR = string(read("operator", f.operator)), read("csr", f.csr)
	r.OCSPCSR, r.LogCSR = read("ocsp-csr", f.ocspCSR), read("log-csr", f.logCSR)
	for _, custodian := range f.custodians {
		name, path, ok := strings.Cut(custodian, "=")
		if !ok {
			return fmt.Errorf("--custodian takes NAME=FILE, such as ann=ann.pub, and not %.40q", custodian)
		}
		r.Custodians = append(r.Custodians, ceremony.Custodian{Name: name, Key: string(read("custodian", path))})
	}
	return errors.Join(faults...)
}

// A lifetime is a flag's duration, which may also be in days or in years of 365 days.
type lifetime time.Duration

func (l *lifetime) Set(text string) error {
	const day = 24 * time.Hour
	d, _ := time.ParseDuration(text)
	for suffix, unit := range map[string]time.Duration{"d": day, "y": 365 * day} {
		number, ok := strings.CutSuffix(text, suffix)
		if n, err := strconv.Atoi(number); ok && err == nil && n > 0 && time.Duration(n) <= 100*365*day/unit {
			d = time.Duration(n) * unit
		}
	}
	if d <= 0 || d > 100*365*day {
		return errors.New("give a time such as 12h, 180d or 5y, of at most 100y")
	}
	*l = lifetime(d)
	return nil
}

func (l *lifetime) String() string {
	if *l == 0 {
		return ""
	}
	return time.Duration(*l).String()
}

func (*lifetime) Type() string { return "time" }

func reportPlan(cmd *cobra.Command, plan *ceremony.Plan, path string) error {
	return report(cmd, struct {
		Ceremony    string    `json:"ceremony"`
		Plan        string    `json:"plan"`
		Fingerprint string    `json:"plan_fingerprint"`
		Expires     time.Time `json:"expires"`
		Text        string    `json:"text"`
	}{plan.Name(), path, plan.Fingerprint(), plan.Expires(), plan.String()}, func(t *table) { printPage(t, plan.String()+"\n") })
}

func newCeremonyShowCommand() *cobra.Command {
	return reports(&cobra.Command{
		Use:     "show PLAN",
		Short:   "Say in plain words what a plan will do",
		Example: "  wcad ceremony show plan.json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			plan, err := ceremony.ReadPlan(args[0])
			if err != nil {
				return ceremonyVerdict(err)
			}
			return reportPlan(cmd, plan, args[0])
		},
	})
}
