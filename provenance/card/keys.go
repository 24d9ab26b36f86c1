package card

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/warrant"
)

const maxKeys = 16

// ParseKeys reads Ed25519 and P-256 public keys: a JWK, a JWK Set, or PEM with
// public keys or one certificate, which is only a wrapper and is not checked.
func ParseKeys(file []byte) (keys []crypto.PublicKey, _ error) {
	text, err := textfile.ReadAll(bytes.NewReader(file), MaxSize)
	if err != nil {
		return nil, err
	}
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		keys, err = parseJWKs(text)
	} else {
		keys, err = parsePEM(text)
	}
	if err == nil && (len(keys) == 0 || len(keys) > maxKeys) {
		err = fmt.Errorf("expected 1 to %d public keys, as JWK or PEM", maxKeys)
	}
	for i := 0; err == nil && i < len(keys); i++ {
		_, err = warrant.NewPublicKey(keys[i])
	}
	if err != nil {
		return nil, err
	}
	return keys, nil
}

var errPrivate = errors.New("this is a private key; give its public half")

func parseJWKs(text []byte) (keys []crypto.PublicKey, _ error) {
	o, err := canon.ParseObject(text)
	members := []json.RawMessage{text}
	if err == nil {
		err = canon.Get(o, "keys", &members)
	}
	if err != nil {
		return nil, err
	}
	for _, member := range members {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(member) != nil {
			return nil, errors.New("this is not a JWK of an Ed25519 or P-256 key")
		}
		if !key.IsPublic() {
			return nil, errPrivate
		}
		keys = append(keys, key.Key)
	}
	return keys, nil
}

func parsePEM(text []byte) (keys []crypto.PublicKey, _ error) {
	blocks := textfile.PEMBlocks(text)
	for _, block := range blocks {
		if bytes.Contains([]byte(block.Type), []byte("PRIVATE")) {
			return nil, errPrivate
		}
		if block.Type == "CERTIFICATE" && len(blocks) == 1 { // of a chain, a CA's key would pass too
			c, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				return nil, err
			}
			return []crypto.PublicKey{c.PublicKey}, nil
		}
		key, err := x509.ParsePKIXPublicKey(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("expected public keys or one certificate, and found a %.40s that is neither", block.Type)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// hostKeys returns the keys that a card names as signers of its receipts.
func hostKeys(params canon.Object) ([]crypto.PublicKey, error) {
	if params["trustJwks"] == nil {
		return nil, nil
	}
	keys, err := ParseKeys(params["trustJwks"])
	if err != nil {
		return nil, fmt.Errorf("trustJwks: %w", err)
	}
	return keys, nil
}
