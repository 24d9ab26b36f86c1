package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/internal/softhsm"
)

const pinFile = "online.pin"

// initFlags read no WCAD_ variable: in a shell that has one, it names another CA.
type initFlags struct {
	server.Site
	config, module, token string
}

func newInitCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init [--module FILE] [--public-url URL]",
		Short: "Write a production CA's configuration, and say what to do next",
		Long: `Writes one commented file, and never replaces one. It makes no key and no
database. What you do not give here, you fill in there.`,
		Example: `  wcad init --module softhsm --public-url http://127.0.0.1:8080
  wcad init --config /etc/wcad/wcad.yaml --data-dir /var/lib/wcad \
      --module /opt/hsm/libpkcs11.so --public-url http://ca.example.org`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.write(); err != nil {
				return err
			}
			result := struct {
				Config string   `json:"config"`
				Next   []string `json:"next_steps"`
			}{f.config, f.nextSteps()}
			return report(cmd, result, func(t *table) {
				t.row("Wrote " + f.config + ". Next:")
				for i, step := range result.Next {
					t.row()
					for line := range strings.SplitSeq(fmt.Sprintf("%d. %s", i+1, strings.ReplaceAll(step, "\n", "\n   ")), "\n") {
						t.row(line)
					}
				}
			})
		},
	}
	cmd.Flags().StringVar(&f.config, "config", "wcad.yaml", "the `file` to write")
	cmd.Flags().StringVar(&f.DataDir, "data-dir", "", "the `folder`, made if need be, for the database and the log's mirror (default: beside the file)")
	cmd.Flags().StringVar(&f.module, "module", "", "the HSM's PKCS#11 module `file`, or softhsm to practise")
	cmd.Flags().StringVar(&f.token, "token", "wcad-online", "the `label` of the token for the online keys")
	cmd.Flags().StringVar(&f.PublicURL, "public-url", "", "the `URL` at which verifiers will reach OCSP and CRLs")
	cmd.Flags().StringVar(&f.URL, "url", "", "the `URL` at which sources and operators will reach the API")
	return reports(cmd)
}

func (f *initFlags) write() (err error) {
	if f.Keystore, err = f.keystoreURI(); err != nil {
		return err
	}
	if f.DataDir != "" { // the file would take a relative path from its own folder
		if f.DataDir, err = filepath.Abs(f.DataDir); err != nil {
			return err
		}
	}
	text, err := f.ConfigFile()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(f.config), 0o750); err != nil {
		return err
	}
	// It holds no secret, and the daemon may be another user than its author.
	if err = durable.Create(f.config, text, 0o644); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and is left as it is; name another file with --config", f.config)
	}
	if err != nil || f.DataDir == "" {
		return err
	}
	return os.MkdirAll(f.DataDir, 0o700)
}

func (f *initFlags) keystoreURI() (string, error) {
	var module string
	var err error
	switch f.module {
	case "":
		return "", nil
	case "softhsm":
		module, err = softhsm.FindModule()
	default:
		if _, err = os.Stat(f.module); err == nil {
			module, err = filepath.Abs(f.module)
		}
	}
	if err != nil {
		return "", fmt.Errorf("--module: %w", err)
	}
	uri := keystore.TokenURI(module, f.token, pinFile).String()
	if _, err := keystore.ParseURI(uri); err != nil {
		return "", fmt.Errorf("--token: %w", err)
	}
	return uri, nil
}

func (f *initFlags) nextSteps() []string {
	pin := filepath.Join(filepath.Dir(f.config), pinFile)
	review := "Read the file."
	if f.Keystore == "" || f.PublicURL == "" {
		review = "Read the file, and fill in what is marked REQUIRED."
	}
	config := " --config " + f.config
	if strings.ContainsAny(f.config, " '\"\\$`&;|<>()*?#") {
		config = " --config '" + strings.ReplaceAll(f.config, "'", `'\''`) + "'"
	}
	return []string{
		review + "\nOnly this machine reaches the CA until you set listen and public_listen.",
		"Hold the root ceremony on an offline machine, and put its root.json beside " + f.config + ".\n" +
			"  wcad ceremony plan root --help",
		fmt.Sprintf("Make the token %q with your HSM's tools.\nPut its user PIN in %s, for the daemon's user alone to read.", f.token, pin),
		"As the daemon's user, make the database and the first admin, and start.\n" +
			"  wcad bootstrap" + config + " --admin admin-1 --out admin-1\n" +
			"  wcad serve" + config,
		"In another shell, request a Domain WCA. Take the requests to a domain ceremony.\n" +
			"  . admin-1/env\n" +
			"  wcad issuer request health --out requests",
		"Import that ceremony's transcript, and check the whole.\n" +
			"  wcad issuer import transcript.json\n" +
			"  wcad doctor" + config,
	}
}
