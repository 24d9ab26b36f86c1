package keystore

import (
	"context"
	"errors"

	"github.com/warrant-ca/wcad/internal/textfile"
)

// ReadSecret returns the PIN or password that ref names: a file that holds it
// on one line, or a field in Vault's KV engine, as in vault:secret/wcad#pin.
func ReadSecret(ctx context.Context, ref string, opts Options) (string, error) {
	u, err := parseSecretRef(ref)
	if err != nil {
		return "", err
	}
	if u.kind == Vault {
		return readVaultSecret(ctx, u, opts.withDefaults())
	}
	return textfile.ReadSecret(u.path)
}

func parseSecretRef(ref string) (URI, error) {
	u, err := ParseURI(ref)
	switch {
	case err != nil:
		return URI{}, err
	case u.kind == PKCS11:
		return URI{}, errors.New("a secret is read from a file or from Vault, not from a token")
	case u.kind == Vault && u.field == "":
		return URI{}, errors.New("a Vault secret needs a field, as in vault:secret/wcad#pin")
	}
	return u, nil
}
