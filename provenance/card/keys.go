package card

import (
	"fmt"

	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/warrant"
)

// ParseKeys reads Ed25519 and P-256 public keys: a JWK, a JWK Set, or PEM with
// public keys or one certificate, which is only a wrapper and is not checked.
func ParseKeys(file []byte) ([]warrant.PublicKey, error) { return jws.ParseKeyFile(file) }

// hostKeys returns the keys that a card names as signers of its receipts.
func hostKeys(params canon.Object) ([]warrant.PublicKey, error) {
	if params["trustJwks"] == nil {
		return nil, nil
	}
	keys, err := ParseKeys(params["trustJwks"])
	if err != nil {
		return nil, fmt.Errorf("trustJwks: %w", err)
	}
	return keys, nil
}
