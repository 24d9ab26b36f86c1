package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/pki"
)

func newACMECommand() *cobra.Command {
	var (
		ca                        endpoint
		keyName, certificate, out string
		replace                   bool
	)
	cmd := &cobra.Command{
		Use:   "credentials --key KEY --cert cert.json --out FILE",
		Short: "Get the credentials with which an ACME client opens an account",
		Long: `Proves possession of the source's key, and writes the CA's address and an external
account binding to a new private file, as certbot's --config reads it. They open
one account, within a day. The account gets TLS certificates for the hosts in the
source's audit (wcad enroll --host).`,
		Example: `  wcad acme credentials --key source.key --cert cert/cert.json --out acme.ini
  certbot certonly --config acme.ini --standalone -d api.example.org`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			credential, err := pki.ReadCredential(certificate)
			if err != nil {
				return unfit(err)
			}
			// Before the CA is asked, since --replace cannot be undone.
			if err := checkNewFile(out); err != nil {
				return err
			}
			key, err := openKey(cmd, keyName, credential.Source().PublicKey.Crypto())
			if err != nil {
				return err
			}
			defer key.Close()
			request, err := backend.NewRequest(credential.Source(), key.Signer(), time.Now(), replace)
			if err != nil {
				return err
			}
			return ca.with(cmd, func(client *api.Client) error { return fetchACMECredentials(cmd, client, request, out) })
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&keyName, "key", "", "the source's key: a file, or a pkcs11: or vault: `URI`")
	flags.StringVar(&certificate, "cert", "", "the source's cert.json `file`")
	flags.StringVar(&out, "out", "", "the new `file` for the credentials")
	flags.BoolVar(&replace, "replace", false, "close the key's other accounts, as when one was stolen")
	settings(cmd, "key", "cert")
	required(cmd, "key", "cert", "out")
	ca.addFlags(cmd)
	return group("acme", "Get TLS certificates for a source's hosts", reports(cmd))
}

func checkNewFile(path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s is there already; name a new file", path)
	}
	_, err := os.Stat(filepath.Dir(path))
	return err
}

func fetchACMECredentials(cmd *cobra.Command, client *api.Client, request backend.Request, path string) error {
	c, err := client.GrantACME(cmd.Context(), request)
	if err != nil {
		return err
	}
	// certbot would run a hook that a line break smuggled into its settings.
	if word := regexp.MustCompile(`^[\w-]+$`); !word.MatchString(c.KeyID) || !word.MatchString(c.HMACKey) {
		return fmt.Errorf("%s did not answer with credentials", client.ACMEDirectory())
	}
	granted := struct {
		Directory string    `json:"directory"`
		Hosts     []string  `json:"hosts"`
		ExpiresAt time.Time `json:"expires_at"`
		File      string    `json:"file"`
	}{client.ACMEDirectory(), c.Hosts, c.ExpiresAt, path}
	if err := durable.Create(path, fmt.Appendf(nil, "server = %s\neab-kid = %s\neab-hmac-key = %s\n", granted.Directory, c.KeyID, c.HMACKey), 0o600); err != nil {
		return err
	}
	return report(cmd, granted, func(t *table) {
		t.row("directory", granted.Directory)
		t.row("hosts", strings.Join(c.Hosts, " "))
		t.row("use before", when(c.ExpiresAt))
		t.row("written to", path)
	})
}
