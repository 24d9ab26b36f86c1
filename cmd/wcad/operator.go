package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/registry"
)

func newOperatorCommand() *cobra.Command {
	list := operating(&cobra.Command{
		Use:     "list",
		Short:   "List operators' certificates",
		Example: "  wcad operator list",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *api.Client, _ []string) error {
		operators, err := client.Operators(cmd.Context())
		return reportOperators(cmd, operators, err)
	})
	revoke := operating(&cobra.Command{
		Use:     "revoke NAME|SERIAL",
		Short:   "End an operator's access",
		Long:    "It takes effect at the next request. Their approvals of open enrolments stop counting.",
		Example: "  wcad operator revoke auditor-1",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		operators, err := client.Dismiss(cmd.Context(), args[0])
		return reportOperators(cmd, operators, err)
	})
	return group("operator", "Manage the people who run the CA", newOperatorAddCommand(), list, revoke)
}

func reportOperators(cmd *cobra.Command, operators []registry.Operator, err error) error {
	if err != nil {
		return err
	}
	return report(cmd, operators, func(t *table) {
		t.row("NAME", "ROLE", "SERIAL", "UNTIL", "REVOKED")
		for _, o := range operators {
			t.row(o.Name, string(o.Role), o.Serial.String(), when(o.ValidUntil), when(o.RevokedAt))
		}
	})
}

// appointmentFlags are those of the two commands that certify an operator.
type appointmentFlags struct {
	ca.Appointment
	csr, out string
}

func (f *appointmentFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.out, "out", "", "the `folder` for the operator's certificate and env file")
	cmd.Flags().StringVar(&f.csr, "csr", "", "the operator's own signing request `file` (default: make a key in the folder)")
	cmd.Flags().IntVar(&f.Days, "days", 365, "the certificate's validity, at most 365")
	required(cmd, "out")
}

// prepare fills in the appointment's request.
func (f *appointmentFlags) prepare(cmd *cobra.Command) (err error) {
	if held, err := readCertificates(filepath.Join(f.out, api.CertificateFile)); err == nil && !strings.EqualFold(held[0].Subject.CommonName, f.Name) {
		return fmt.Errorf("%s is the folder of %s; name another", f.out, held[0].Subject.CommonName)
	}
	if f.csr == "" {
		f.CSR, err = api.FolderCSR(cmd.Context(), f.out, "operator")
		return err
	}
	csr, err := readCSR(cmd, f.csr)
	if err != nil {
		return err
	}
	f.CSR = csr.DER
	return os.MkdirAll(f.out, 0o700)
}

func (f *appointmentFlags) finish(cmd *cobra.Command, folder api.Folder, access ca.Access) error {
	folder.Dir, folder.Certificate = f.out, access.Certificate
	if err := folder.Write(); err != nil {
		return err
	}
	if f.csr != "" {
		note(cmd, "The env file expects the operator's key in the same folder, as %s.", api.KeyFile)
	}
	note(cmd, "To act as %s: . %s", access.Operator.Name, filepath.Join(f.out, api.EnvFile))
	return reportOperators(cmd, []registry.Operator{access.Operator}, nil)
}

func newOperatorAddCommand() *cobra.Command {
	var f appointmentFlags
	var folder api.Folder
	cmd := operating(&cobra.Command{
		Use:   "add NAME --role ROLE --out DIR",
		Short: "Certify an operator, or renew one",
		Long: `An auditor approves and rejects enrolments, and reads the audit trail. An operator
revokes sources and adds domains. An admin does all that, and manages issuers
and operators. With --csr, nobody but the operator ever holds their key.`,
		Example: "  wcad operator add auditor-1 --role auditor --csr auditor-1.csr --out auditor-1",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		f.Name = args[0]
		if err := f.prepare(cmd); err != nil {
			return err
		}
		// The new operator reaches the API as this one does.
		folder.URL = cmd.Flag("url").Value.String()
		if path := cmd.Flag("api-ca").Value.String(); path != "" {
			certificates, err := readCertificates(path)
			if err != nil {
				return err
			}
			for _, certificate := range certificates {
				folder.CA = append(folder.CA, pki.PEM(certificate.Raw)...)
			}
		}
		access, err := client.Appoint(cmd.Context(), f.Appointment)
		if err != nil {
			return err
		}
		return f.finish(cmd, folder, access)
	})
	cmd.Flags().Func("role", "auditor, operator or admin", func(typed string) (err error) {
		f.Role, err = registry.ParseRole(typed)
		return err
	})
	cmd.Flags().StringVar(&folder.PublicURL, "public-url", "", "the CA's public `address`, for the env file")
	settings(cmd, "public-url")
	required(cmd, "role")
	f.add(cmd)
	return cmd
}
