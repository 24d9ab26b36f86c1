package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func newSourceCommand() *cobra.Command {
	return group("source", "Make a source's key, wrap its service, and look sources up",
		newKeygenCommand(), newWrapCommand(), newSourceListCommand(), newSourceShowCommand())
}

func newKeygenCommand() *cobra.Command {
	var keyName, sourceID, algorithmName, csrPath string
	var existing bool
	cmd := &cobra.Command{
		Use:   "keygen --key KEY --source-id URN --csr FILE",
		Short: "Make a key in a file, an HSM or Vault, and its signing request",
		Example: `  wcad source keygen --key source.key --source-id drugs --csr source.csr
  wcad source keygen --source-id drugs --csr source.csr \
    --key 'pkcs11:token=sources;object=drugs?module-path=/usr/lib/p11.so&pin-source=pin.txt'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			id, err := warrant.ParseSourceID(sourceID)
			if err != nil {
				return refused(err)
			}
			if _, err := os.Lstat(csrPath); !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("%s is in the way; name another file", csrPath)
			}
			key, err := sourceKey(cmd, keyName, algorithmName, existing)
			if err != nil {
				return err
			}
			defer key.Close()
			public, err := warrant.NewPublicKey(key.Signer().Public())
			if err != nil {
				return err
			}
			csr, err := pki.NewCSR(key.Signer(), string(id))
			if err == nil {
				err = durable.Create(csrPath, csr, 0o644)
			}
			if err != nil {
				return fmt.Errorf("the key is made, but %w; try again with --existing", err)
			}
			made := struct {
				KeyID string `json:"key_id"`
				CSR   string `json:"csr"`
			}{public.ID(), csrPath}
			return report(cmd, made, func(t *table) { t.row("key id", made.KeyID); t.row("request", made.CSR) })
		},
	}
	cmd.Flags().StringVar(&keyName, "key", "", "where to make the key: a file, or a pkcs11: or vault: `URI`")
	cmd.Flags().StringVar(&sourceID, "source-id", "", "the source's `URN`; the request is good for no other")
	cmd.Flags().StringVar(&csrPath, "csr", "", "the `file` for the signing request")
	cmd.Flags().StringVar(&algorithmName, "algorithm", "", "ed25519 or p256 (default ed25519, or p256 in an HSM)")
	cmd.Flags().BoolVar(&existing, "existing", false, "make only the request, for a key that is there")
	required(cmd, "key", "source-id", "csr")
	return reports(cmd)
}

func sourceKey(cmd *cobra.Command, name, algorithmName string, existing bool) (*keystore.Key, error) {
	if existing {
		return openKey(cmd, name, nil)
	}
	uri, err := keystore.ParseURI(name)
	var algorithm keystore.Algorithm
	if err == nil && algorithmName != "" {
		algorithm, err = keystore.ParseAlgorithm(algorithmName)
	}
	if err != nil {
		return nil, err
	}
	key, err := keystore.GenerateKey(cmd.Context(), uri, algorithm, keystore.Options{})
	if errors.Is(err, keystore.ErrExists) {
		return nil, refused(fmt.Errorf("%w; to make a request for that key, give --existing", err))
	}
	return key, err
}

func newSourceListCommand() *cobra.Command {
	var domain warrant.Domain
	cmd := browsing(&cobra.Command{
		Use:     "list",
		Short:   "List the registered sources",
		Example: "  wcad source list --domain pharmacology",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *registry.Client, _ []string) (err error) {
		all := []registry.Source{}
		for page := (registry.SourcePage{}); ; {
			if page, err = client.Sources(cmd.Context(), domain, page.Next); err != nil {
				return err
			}
			if all = append(all, page.Sources...); page.Next == "" {
				break
			}
		}
		return report(cmd, all, func(t *table) {
			t.row("SOURCE", "DOMAIN", "STATUS", "UNTIL", "ORGANIZATION")
			for _, s := range all {
				for _, c := range s.Certificates {
					if domain == "" || c.Domain == domain {
						t.row(string(s.ID), c.Domain.Name(), string(c.Status), when(c.ValidUntil), s.Organization)
					}
				}
			}
		})
	})
	cmd.Flags().Func("domain", "only those of the domain with this `name`", func(typed string) (err error) {
		domain, err = warrant.ParseDomain(typed)
		return err
	})
	return cmd
}

func newSourceShowCommand() *cobra.Command {
	return browsing(&cobra.Command{
		Use:     "show SOURCE_ID",
		Short:   "Show a source and its certificates",
		Example: "  wcad source show urn:wca:source:drugs",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *registry.Client, args []string) error {
		id, err := warrant.ParseSourceID(args[0])
		if err != nil {
			return refused(err)
		}
		s, err := client.Source(cmd.Context(), id)
		if err != nil {
			return err
		}
		return report(cmd, s, func(t *table) {
			t.row(fmt.Sprintf("%s, of %s, registered %s", s.ID, s.Organization, when(s.RegisteredAt)))
			t.row("SERIAL", "DOMAIN", "STATUS", "UNTIL", "KEY ID")
			for _, c := range s.Certificates {
				t.row(c.Serial.String(), c.Domain.Name(), string(c.Status), when(c.ValidUntil), c.KeyID)
			}
		})
	})
}
