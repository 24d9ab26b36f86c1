package jws

import (
	"bytes"
	"fmt"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

// ReadKeys reads public keys from files, each a JWK Set or PEM.
func ReadKeys(paths ...string) (all []warrant.PublicKey, _ error) {
	for _, path := range paths {
		text, err := textfile.Read(path, 64<<10)
		if err != nil {
			return nil, err
		}
		parse := parsePEM
		if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
			parse = ParseKeys
		}
		keys, err := parse(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		all = append(all, keys...)
	}
	return all, nil
}

func parsePEM(text []byte) (keys []warrant.PublicKey, _ error) {
	for _, block := range textfile.PEMBlocks(text) {
		if block.Type != "PUBLIC KEY" {
			return nil, fmt.Errorf("it holds a %.40q; give the public key (openssl pkey -pubout)", block.Type)
		}
		key, err := warrant.ParsePublicKey(block.Bytes)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	if keys == nil {
		return nil, fmt.Errorf("it is neither a JWK Set nor PEM headed %q", "PUBLIC KEY")
	}
	return keys, nil
}
