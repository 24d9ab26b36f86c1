package keystore

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"
)

// A transitSigner signs with one version of a key, however the key is rotated.
type transitSigner struct {
	store   *transitStore
	name    string
	key     transitKey
	version int
	public  crypto.PublicKey
}

func (k *transitSigner) Public() crypto.PublicKey { return k.public }

// Concurrency returns how many connections to Vault there may be.
func (k *transitSigner) Concurrency() int { return k.store.opts.Sessions }

// Sign returns an ASN.1 ECDSA signature of a digest, or an Ed25519 signature of a message.
func (k *transitSigner) Sign(_ io.Reader, input []byte, opts crypto.SignerOpts) ([]byte, error) {
	request := struct {
		Input      string `json:"input"`
		Version    int    `json:"key_version"`
		Prehashed  bool   `json:"prehashed,omitempty"`
		Hash       string `json:"hash_algorithm,omitempty"`
		Marshaling string `json:"marshaling_algorithm,omitempty"`
	}{Input: base64.StdEncoding.EncodeToString(input), Version: k.version}
	if k.key.Type == transitP256 {
		if err := checkDigest(input, opts); err != nil {
			return nil, err
		}
		request.Prehashed, request.Hash, request.Marshaling = true, "sha2-256", "asn1"
	} else if o, ok := opts.(*ed25519.Options); ok && o.Context != "" || opts != nil && opts.HashFunc() != 0 {
		return nil, errors.New("a transit key makes plain Ed25519 signatures only")
	}

	var answer struct {
		Data struct {
			Signature string `json:"signature"` // vault:v1:BASE64
		} `json:"data"`
	}
	if err := k.store.call(context.Background(), vaultRequest{path: k.store.mount + "/sign/" + k.name, body: request}, &answer); err != nil {
		return nil, err
	}
	// A key deleted and made again has the old name and version, so check.
	text := answer.Data.Signature
	signature, err := base64.StdEncoding.DecodeString(text[strings.LastIndexByte(text, ':')+1:])
	if err != nil || !k.verify(input, signature) {
		return nil, fmt.Errorf("transit key %s/%s gave a signature that does not verify; it may have been deleted and made again", k.store.mount, k.name)
	}
	return signature, nil
}

func (k *transitSigner) verify(input, signature []byte) bool {
	switch public := k.public.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(public, input, signature)
	case ed25519.PublicKey:
		return ed25519.Verify(public, input, signature)
	}
	return false
}
