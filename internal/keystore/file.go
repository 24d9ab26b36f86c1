package keystore

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/textfile"
)

const maxKeyFile = 256 << 10

var errEncryptedKey = errors.New("the key is encrypted; decrypt it with `openssl pkey -in FILE -out NEW`, or keep it in a token or Vault")

func readKeyFile(path string) (crypto.Signer, error) {
	data, err := textfile.Read(path, maxKeyFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("key file %s %w", path, ErrNotFound)
	} else if err != nil {
		return nil, err
	}
	key, err := parseKeyFile(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// parseKeyFile finds the one private key in data, which may have certificates
// or EC parameters beside it.
func parseKeyFile(data []byte) (crypto.Signer, error) {
	blocks := textfile.PEMBlocks(data)
	var keys []*pem.Block
	for _, block := range blocks {
		if strings.HasSuffix(block.Type, "PRIVATE KEY") {
			keys = append(keys, block)
		}
	}
	switch {
	case len(keys) == 0 && bytes.Count(data, []byte("-----BEGIN")) > len(blocks):
		return nil, errors.New("the PEM text is damaged or cut short; copy the file again")
	case len(blocks) == 0:
		return parseKeyDER(data)
	case len(keys) == 0:
		return parseKeyDER(blocks[len(blocks)-1].Bytes) // to say what it is instead
	case len(keys) > 1:
		return nil, fmt.Errorf("it holds %d private keys; keep one in a file", len(keys))
	case strings.Contains(keys[0].Headers["Proc-Type"], "ENCRYPTED"):
		return nil, errEncryptedKey
	case keys[0].Type == "OPENSSH PRIVATE KEY":
		return nil, errors.New("it is an OpenSSH key; a source's key is PKCS#8, as `wcad source keygen` or `openssl genpkey` makes")
	}
	return parseKeyDER(keys[0].Bytes)
}

func parseKeyDER(der []byte) (crypto.Signer, error) {
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		if key, err = x509.ParseECPrivateKey(der); err != nil {
			return nil, explainNonKey(der)
		}
	}
	switch key := key.(type) {
	case ed25519.PrivateKey:
		return key, nil
	case *ecdsa.PrivateKey:
		if key.Curve != elliptic.P256() {
			return nil, unsupportedKey("a " + key.Params().Name + " key")
		}
		return key, nil
	case *rsa.PrivateKey:
		return nil, unsupportedKey("an RSA key")
	default:
		return nil, unsupportedKey("a key for key agreement")
	}
}

func unsupportedKey(what string) error {
	return fmt.Errorf("it is %s; use Ed25519 or P-256, as `wcad source keygen` makes", what)
}

// explainNonKey says what der is, given that it is no usable private key.
func explainNonKey(der []byte) error {
	if _, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return unsupportedKey("an RSA key")
	}
	if _, err := x509.ParsePKIXPublicKey(der); err == nil {
		return errors.New("it is a public key; give the private key")
	}
	if _, err := x509.ParseCertificateRequest(der); err == nil {
		return errors.New("it is a certificate request; give the private key that made it")
	}
	if _, err := x509.ParseCertificate(der); err == nil {
		return errors.New("it is a certificate; give its private key")
	}
	var encrypted struct { // RFC 5958 section 3
		Algorithm pkix.AlgorithmIdentifier
		Data      []byte
	}
	if _, err := asn1.Unmarshal(der, &encrypted); err == nil {
		return errEncryptedKey
	}
	var versioned struct{ Version int } // how PKCS#8 and SEC 1 both begin
	if _, err := asn1.Unmarshal(der, &versioned); err == nil && versioned.Version <= 1 {
		return unsupportedKey("a key of another algorithm or curve, or a damaged one")
	}
	return errors.New("it holds no private key; expected PKCS#8 or SEC 1, as PEM or DER")
}

func generateKeyFile(path string, algorithm Algorithm) (key crypto.Signer, err error) {
	if algorithm == P256 {
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	} else {
		_, key, err = ed25519.GenerateKey(rand.Reader)
	}
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	err = durable.Create(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s %w; a key is never overwritten, so choose another name", path, ErrExists)
	} else if err != nil {
		return nil, err
	}
	return key, nil
}
