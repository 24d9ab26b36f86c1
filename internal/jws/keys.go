package jws

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	maxKeys    = 32
	maxKeyFile = 64 << 10
)

var errPrivate = errors.New("it holds a private key; give the public key (openssl pkey -pubout)")

// Thumbprint returns a key's thumbprint (RFC 7638).
func Thumbprint(key crypto.PublicKey) (string, error) {
	sum, err := (&jose.JSONWebKey{Key: key}).Thumbprint(crypto.SHA256)
	return base64.RawURLEncoding.EncodeToString(sum), err
}

// MarshalKeys writes a JWK Set.
func MarshalKeys(keys ...warrant.PublicKey) ([]byte, error) {
	var set jose.JSONWebKeySet
	for _, key := range keys {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key.Crypto(), KeyID: key.ID(), Algorithm: string(algorithmOf(key)), Use: "sig"})
	}
	return json.Marshal(set)
}

// ParseKeys reads a JWK Set, and passes over keys of other kinds (RFC 7517, section 5).
func ParseKeys(data []byte) (keys []warrant.PublicKey, _ error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(data, &set); err != nil || len(set.Keys) > maxKeys {
		return nil, fmt.Errorf("it is not a JWK Set of at most %d keys", maxKeys)
	}
	for _, raw := range set.Keys {
		var jwk jose.JSONWebKey
		if jwk.UnmarshalJSON(raw) != nil || jwk.Use == "enc" {
			continue
		}
		if key, err := warrant.NewPublicKey(jwk.Key); err == nil {
			keys = append(keys, key)
		}
	}
	if keys == nil {
		return nil, errors.New("it is not a JWK Set with a public Ed25519 or P-256 key")
	}
	return keys, nil
}

// ReadKeys reads files as ParseKeyFile does.
func ReadKeys(paths ...string) (all []warrant.PublicKey, _ error) {
	for _, path := range paths {
		text, err := textfile.Read(path, maxKeyFile)
		if err != nil {
			return nil, err
		}
		keys, err := ParseKeyFile(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		all = append(all, keys...)
	}
	return all, nil
}

// ParseKeyFile reads a JWK, a JWK Set, or PEM with public keys or one certificate,
// which is only a wrapper and is not checked.
func ParseKeyFile(file []byte) ([]warrant.PublicKey, error) {
	text, err := textfile.ReadAll(bytes.NewReader(file), maxKeyFile)
	if err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return parsePEM(text)
	}
	var members map[string]json.RawMessage
	switch err := strictjson.Unmarshal(text, &members); {
	case err != nil:
		return nil, fmt.Errorf("it is not a JWK or a JWK Set: %w", err)
	case members["keys"] != nil:
		return ParseKeys(text)
	case members["d"] != nil || members["k"] != nil:
		return nil, errPrivate
	}
	var jwk jose.JSONWebKey
	if jwk.UnmarshalJSON(text) != nil {
		return nil, errors.New("it is not a JWK Set, or the JWK of an Ed25519 or P-256 key")
	}
	key, err := warrant.NewPublicKey(jwk.Key)
	if err != nil {
		return nil, err
	}
	return []warrant.PublicKey{key}, nil
}

func parsePEM(text []byte) (keys []warrant.PublicKey, _ error) {
	blocks := textfile.PEMBlocks(text)
	if len(blocks) == 0 || len(blocks) > maxKeys {
		return nil, fmt.Errorf("it is neither a JWK Set nor PEM with 1 to %d blocks headed %q", maxKeys, "PUBLIC KEY")
	}
	for _, block := range blocks {
		der := block.Bytes
		switch {
		case strings.Contains(block.Type, "PRIVATE"):
			return nil, errPrivate
		case block.Type == "CERTIFICATE" && len(blocks) == 1: // of a chain, a CA's key would pass too
			certificate, err := x509.ParseCertificate(der)
			if err != nil {
				return nil, err
			}
			der = certificate.RawSubjectPublicKeyInfo
		case block.Type != "PUBLIC KEY":
			return nil, fmt.Errorf("it holds a %.40q; give the public key (openssl pkey -pubout), or one certificate alone", block.Type)
		}
		key, err := warrant.ParsePublicKey(der)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}
