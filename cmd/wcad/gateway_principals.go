package main

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/warrant"
)

func newPrincipalCommand(role provenance.Role) *cobra.Command {
	return group(string(role), fmt.Sprintf("Add, list and remove a layer's %ss", role),
		newPrincipalAddCommand(role), newPrincipalListCommand(role), newPrincipalRemoveCommand(role))
}

func exampleID(role provenance.Role) string {
	if role == provenance.RoleAgent {
		return "urn:agent:advisor"
	}
	return "pharmacist"
}

// inLayerDir makes cmd one that works on a layer's folder.
func inLayerDir(cmd *cobra.Command, run func(cmd *cobra.Command, dir string, args []string) error) *cobra.Command {
	var dir string
	layerDirFlag(cmd, &dir)
	required(cmd, "dir")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if dir == "" {
			return errors.New("--dir is empty")
		}
		err := run(cmd, dir, args)
		if errors.Is(err, provenance.ErrExists) || errors.Is(err, provenance.ErrNotFound) {
			return refused(err)
		}
		return err
	}
	return cmd
}

func newPrincipalAddCommand(role provenance.Role) *cobra.Command {
	var keyFile string
	cmd := inLayerDir(&cobra.Command{
		Use:     "add ID --dir DIR",
		Short:   fmt.Sprintf("Print a new %s's bearer token, which is shown only once", role),
		Example: fmt.Sprintf("  wcad gateway %s add %s --dir layer > token", role, exampleID(role)),
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, dir string, args []string) error {
		p := provenance.Principal{ID: args[0], Role: role}
		keys, err := publicKeysFlag(cmd, "public-key", keyFile)
		if len(keys) > 1 {
			err = fmt.Errorf("%s holds %d keys; an agent has one", keyFile, len(keys))
		} else if len(keys) == 1 {
			if p.Key, err = warrant.NewPublicKey(keys[0]); err == nil {
				err = pki.CheckKey(p.Key)
			}
		}
		if err != nil {
			return err
		}
		token, err := provenance.AddPrincipal(dir, p)
		if err != nil {
			return err
		}
		added := struct {
			ID    string `json:"id"`
			Token string `json:"token"`
		}{p.ID, token}
		return report(cmd, added, func(t *table) { t.row(token) })
	})
	if role == provenance.RoleAgent {
		cmd.Flags().StringVar(&keyFile, "public-key", "", "a PEM `file` with the Ed25519 or P-256 key that signs the agent's queries, for WAL-3")
	}
	return reports(cmd)
}

func newPrincipalListCommand(role provenance.Role) *cobra.Command {
	return reports(inLayerDir(&cobra.Command{
		Use:     "list --dir DIR",
		Short:   fmt.Sprintf("List the %ss", role),
		Example: fmt.Sprintf("  wcad gateway %s list --dir layer", role),
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, dir string, _ []string) error {
		all, err := provenance.Principals(dir)
		if _, statErr := os.Stat(dir); cmp.Or(err, statErr) != nil {
			return cmp.Or(err, statErr)
		}
		all = slices.DeleteFunc(all, func(p provenance.Principal) bool { return p.Role != role })
		return report(cmd, all, func(t *table) {
			t.row("ID", "ADDED", "KEY ID")
			for _, p := range all {
				key := "-"
				if !p.Key.IsZero() {
					key = p.Key.ID()
				}
				t.row(p.ID, when(p.AddedAt), key)
			}
		})
	}))
}

func newPrincipalRemoveCommand(role provenance.Role) *cobra.Command {
	return inLayerDir(&cobra.Command{
		Use:     "remove ID --dir DIR",
		Short:   "End a token at once",
		Example: fmt.Sprintf("  wcad gateway %s remove %s --dir layer", role, exampleID(role)),
		Args:    cobra.ExactArgs(1),
	}, func(_ *cobra.Command, dir string, args []string) error {
		return provenance.RemovePrincipal(dir, args[0], role)
	})
}

func newGatewayKeyCommand() *cobra.Command {
	var name string
	cmd := inLayerDir(&cobra.Command{
		Use:     "key --dir DIR",
		Short:   "Print the public key that signs the log's heads, making it if need be",
		Long:    "Give this key to the SCITT service's operator, and to whoever verifies the log.",
		Example: "  wcad gateway key --dir layer > layer.pem",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, dir string, _ []string) error {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		name = cmp.Or(name, filepath.Join(dir, gatewayKeyFile))
		key, err := sourceKey(cmd, name, "", true)
		if errors.Is(err, keystore.ErrNotFound) {
			key, err = sourceKey(cmd, name, "", false)
		}
		if err != nil {
			return err
		}
		defer key.Close()
		der, err := x509.MarshalPKIXPublicKey(key.Signer().Public())
		if err != nil {
			return err
		}
		return pem.Encode(cmd.OutOrStdout(), &pem.Block{Type: "PUBLIC KEY", Bytes: der})
	})
	cmd.Flags().StringVar(&name, "anchor-key", "", "a file, or a pkcs11: or vault: `URI` (default DIR/"+gatewayKeyFile+")")
	layerSetting(cmd, "anchor-key")
	return cmd
}
