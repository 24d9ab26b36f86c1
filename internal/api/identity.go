package api

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
)

// The files of an operator's folder.
const (
	KeyFile         = "operator.key"
	CertificateFile = "operator.pem"
	CAFile          = "api-ca.pem"
	EnvFile         = "env"
)

// FolderCSR returns a signing request for the key in an operator's folder. It
// makes the folder and the key if they are not there.
func FolderCSR(ctx context.Context, dir, name string) ([]byte, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path, err := filepath.Abs(filepath.Join(dir, KeyFile))
	if err != nil {
		return nil, err
	}
	uri, err := keystore.ParseURI(path)
	if err != nil {
		return nil, err
	}
	key, err := keystore.GenerateKey(ctx, uri, keystore.P256, keystore.Options{})
	if errors.Is(err, keystore.ErrExists) {
		key, err = keystore.OpenKey(ctx, uri, keystore.Options{})
	}
	if err != nil {
		return nil, err
	}
	defer key.Close()
	return pki.NewCSR(key.Signer(), name)
}

// A Folder is all that an operator needs to reach a daemon.
type Folder struct {
	Dir            string
	URL, PublicURL string
	Certificate    []byte // DER
	CA             []byte // PEM; nil if the system trusts the API's certificate
}

// Write stores the certificates, and an env file for a shell to read.
func (f Folder) Write() error {
	exports, err := f.Exports()
	if err == nil {
		err = os.MkdirAll(f.Dir, 0o700)
	}
	if err == nil && f.CA != nil {
		err = durable.Replace(filepath.Join(f.Dir, CAFile), f.CA, 0o644)
	}
	if err == nil {
		err = durable.Replace(filepath.Join(f.Dir, CertificateFile), pki.PEM(f.Certificate), 0o644)
	}
	if err != nil {
		return err
	}
	return durable.Replace(filepath.Join(f.Dir, EnvFile), []byte(exports), 0o644)
}

// Exports returns the shell lines that point wcad at the folder.
func (f Folder) Exports() (string, error) {
	dir, err := filepath.Abs(f.Dir)
	lines := Export("WCAD_URL", f.URL) + Export("WCAD_PUBLIC_URL", f.PublicURL) +
		Export("WCAD_OPERATOR_CERT", filepath.Join(dir, CertificateFile)) + Export("WCAD_OPERATOR_KEY", filepath.Join(dir, KeyFile))
	if f.CA != nil {
		lines += Export("WCAD_API_CA", filepath.Join(dir, CAFile))
	}
	return lines, err
}

// Export returns a shell line that sets a variable, quoted only if it must be,
// or nothing for an empty value.
func Export(name, value string) string {
	const safe = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./:"
	switch {
	case value == "":
		return ""
	case strings.Trim(value, safe) != "":
		value = "'" + strings.ReplaceAll(value, "'", `'\''`) + "'"
	}
	return fmt.Sprintf("export %s=%s\n", name, value)
}
