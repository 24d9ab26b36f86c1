package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func newIssuerCommand() *cobra.Command {
	list := browsing(&cobra.Command{
		Use:     "list",
		Short:   "List the roots and Domain WCAs",
		Example: "  wcad issuer list",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *registry.Client, _ []string) error {
		issuers, err := client.Issuers(cmd.Context())
		return reportIssuers(cmd, issuers, err)
	})
	revoke := revoking(&cobra.Command{
		Use:   "revoke NAME|SERIAL|KEY_ID --reason REASON",
		Short: "Revoke a Domain WCA, and so every warrant under it",
		Long: `For a WCA under the root this is the emergency measure: the root's OCSP delegate
reports it at once. Follow it with a revoke ceremony, which puts it on the
root's CRL. It cannot be undone.`,
		Example: "  wcad issuer revoke health --reason key-compromise",
	}, (*api.Client).RevokeIssuer)
	return group("issuer", "Set up, rotate and revoke Domain WCAs",
		list, newIssuerRequestCommand(), newIssuerImportCommand(), newIssuerCertifyCommand(), revoke)
}

func reportIssuers(cmd *cobra.Command, issuers []registry.Issuer, err error) error {
	if err != nil {
		return err
	}
	return report(cmd, issuers, func(t *table) {
		t.row("NAME", "KEY ID", "STATUS", "UNTIL", "KEY", "ISSUES IN")
		for _, issuer := range issuers {
			held := "elsewhere"
			switch {
			case issuer.Certificate.Parent == "":
				held = "offline"
			case issuer.Keystore == string(keystore.PKCS11):
				held = "HSM"
			case issuer.Keystore != "":
				held = "Vault (not an HSM)"
			}
			t.row(issuer.Certificate.ID.Name(), issuer.KeyID, string(issuer.Status), when(issuer.Certificate.ValidUntil.Time()), held, domainNames(issuer.Issues))
		}
	})
}

func domainNames(domains []warrant.Domain) string {
	names := make([]string, len(domains))
	for i, domain := range domains {
		names[i] = domain.Name()
	}
	return strings.Join(names, ", ")
}

func newIssuerRequestCommand() *cobra.Command {
	var request ca.IssuerRequest
	var out string
	cmd := operating(&cobra.Command{
		Use:   "request NAME --out DIR",
		Short: "Make a Domain WCA's key in the HSM, and the requests to certify",
		Long: `Writes NAME.csr, and ocsp.csr and log.csr for the daemon's two service keys.
Take them to a domain ceremony, or to a parent's "wcad issuer certify".

If NAME is certified already this makes a new key, which takes over issuing when
its certificate is imported.`,
		Example: "  wcad issuer request health --out requests",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		request.Name = args[0]
		if id, _ := warrant.ParseAuthorityID(request.Name); id.Name() == "ocsp" || id.Name() == "log" {
			return fmt.Errorf("%s.csr is the file of a service key; give the WCA another name", id.Name())
		}
		if err := os.MkdirAll(out, 0o750); err != nil {
			return err
		}
		csrs, err := client.RequestIssuer(cmd.Context(), request)
		var paths []string
		for i, name := range []string{filepath.Base(csrs.ID.Name()), "ocsp", "log"} {
			if paths = append(paths, filepath.Join(out, name+".csr")); err == nil {
				err = durable.Replace(paths[i], [][]byte{csrs.WCA, csrs.OCSP, csrs.Log}[i], 0o644)
			}
		}
		if err != nil {
			return err
		}
		return report(cmd, paths, func(t *table) {
			for _, path := range paths {
				t.row(path)
			}
		})
	})
	cmd.Flags().StringVar(&out, "out", "", "the `folder` for the requests")
	cmd.Flags().BoolVar(&request.Renew, "renew", false, "keep the WCA's present key")
	cmd.Flags().BoolVar(&request.NewOCSPKey, "new-ocsp-key", false, "replace the key of the root's OCSP delegate")
	required(cmd, "out")
	return cmd
}

func newIssuerImportCommand() *cobra.Command {
	return operating(&cobra.Command{
		Use:     "import FILE",
		Short:   "Import a ceremony's transcript, or a certificate from a parent WCA",
		Example: "  wcad issuer import ceremonies/002-domain/transcript.json",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		path := args[0]
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			path = filepath.Join(path, "transcript.json")
		}
		document, err := readInput(cmd, path, 16<<20)
		if err != nil {
			return unfit(err)
		}
		issuers, err := client.Import(cmd.Context(), document)
		return reportIssuers(cmd, issuers, err)
	})
}

func newIssuerCertifyCommand() *cobra.Command {
	var d ca.Delegation
	var csrPath, logCSRPath, out string
	cmd := operating(&cobra.Command{
		Use:   "certify NAME --parent NAME --csr FILE --scope DOMAINS --organization ORG --basis BASIS --out FILE",
		Short: "Have a Domain WCA certify a narrower one",
		Long: `The new WCA's key may be in this daemon, where it takes effect at once, or in
another organisation's, whose admin imports the file that this writes.`,
		Example: `  wcad issuer certify genes --parent health --csr genes.csr --log-csr log.csr --scope genomics \
    --organization "Example Institute" --basis "Delegation agreement" --out genes.json`,
		Args: cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		d.Name = args[0]
		if _, err := os.Lstat(out); !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is in the way; name another file", out)
		}
		for into, path := range map[*[]byte]string{&d.CSR: csrPath, &d.LogCSR: logCSRPath} {
			if path != "" {
				csr, err := readCSR(cmd, path)
				if err != nil {
					return err
				}
				*into = csr.DER
			}
		}
		// The CA is asked only once the file is known to be writable.
		var document json.RawMessage
		var callErr error
		err := durable.CreateWith(out, 0o644, func(w io.Writer) (err error) {
			if document, callErr = client.Delegate(cmd.Context(), d); callErr != nil {
				return callErr
			}
			_, err = w.Write(append(document, '\n'))
			return err
		})
		if err != nil {
			return cmp.Or(callErr, err)
		}
		return report(cmd, document, func(t *table) { t.row(out) })
	})
	flags := cmd.Flags()
	flags.StringVar(&d.Parent, "parent", "", "the Domain WCA that signs: its `name` or key id")
	flags.StringVar(&csrPath, "csr", "", "the new WCA's request `file`, from wcad issuer request")
	flags.StringVar(&logCSRPath, "log-csr", "", "another daemon's log.csr `file`")
	flags.StringSliceVar(&d.Scope, "scope", nil, "its `domains`, within the parent's")
	flags.StringVar(&d.Organization, "organization", "", "who runs it")
	flags.StringVar(&d.Basis, "basis", "", "the basis of its authority")
	flags.IntVar(&d.Days, "days", 0, "its validity (default: as long as the parent)")
	flags.StringVar(&out, "out", "", "the `file` for the certificate and its chain")
	required(cmd, "parent", "csr", "scope", "organization", "basis", "out")
	return cmd
}
