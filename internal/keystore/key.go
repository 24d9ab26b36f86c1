package keystore

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"strings"
)

// Algorithm is a kind of key that a source may have.
type Algorithm string

// The algorithms. A PKCS#11 token holds P-256 keys only.
const (
	Ed25519 Algorithm = "ed25519"
	P256    Algorithm = "p256"
)

// ParseAlgorithm reads an algorithm under any of its usual names.
func ParseAlgorithm(name string) (Algorithm, error) {
	switch strings.ToLower(name) {
	case "ed25519":
		return Ed25519, nil
	case "p256", "p-256", "ecdsa-p256", "ecdsa-p256-sha256", "prime256v1", "secp256r1":
		return P256, nil
	}
	return "", fmt.Errorf("unknown key algorithm %q; use ed25519 or p256", name)
}

// A Key is a source's private key, in any kind of keystore.
type Key struct {
	signer crypto.Signer
	store  io.Closer // nil for a file
}

// Signer returns the key, which is safe for concurrent use. For a file it is
// an ed25519.PrivateKey or an *ecdsa.PrivateKey; otherwise it is as Store describes.
func (k *Key) Signer() crypto.Signer { return k.signer }

// Close ends the login to the key's token or server.
func (k *Key) Close() error {
	if k.store == nil {
		return nil
	}
	return k.store.Close()
}

// OpenKey opens the one key that u names.
func OpenKey(ctx context.Context, u URI, opts Options) (*Key, error) {
	return OpenKeyMatching(ctx, u, nil, opts)
}

// OpenKeyMatching is OpenKey for a caller who holds the key's certificate: pub,
// unless nil, chooses among keys of one label or versions of one transit key.
func OpenKeyMatching(ctx context.Context, u URI, pub crypto.PublicKey, opts Options) (*Key, error) {
	switch u.kind {
	case PKCS11:
		name := keyName{u.Object(), u.attrs["id"]}
		if name == (keyName{}) {
			return nil, errNoLabel
		}
		store, err := openToken(ctx, u, opts.withDefaults())
		if err != nil {
			return nil, err
		}
		signer, err := store.signer(ctx, name, pub)
		return keyIn(store, signer, err)
	case Vault:
		store, name, err := openTransitKey(ctx, u, opts.withDefaults())
		if err != nil {
			return nil, err
		}
		signer, err := store.signer(ctx, name, pub)
		return keyIn(store, signer, err)
	default:
		signer, err := readKeyFile(u.path)
		if err != nil {
			return nil, err
		}
		if pub != nil && !samePublicKey(signer.Public(), pub) {
			return nil, fmt.Errorf("%s is not the key of that certificate", u.path)
		}
		return &Key{signer: signer}, nil
	}
}

// GenerateKey makes the key that u names, or fails with ErrExists. An empty
// algorithm means Ed25519, or P-256 on a token.
func GenerateKey(ctx context.Context, u URI, algorithm Algorithm, opts Options) (*Key, error) {
	if algorithm == "" {
		if algorithm = Ed25519; u.kind == PKCS11 {
			algorithm = P256
		}
	}
	algorithm, err := ParseAlgorithm(string(algorithm))
	if err != nil {
		return nil, err
	}
	switch u.kind {
	case PKCS11:
		if algorithm != P256 {
			return nil, errors.New("keys on a PKCS#11 token must be P-256; ask for p256")
		}
		if u.Object() == "" {
			return nil, errNoLabel
		}
		store, err := openToken(ctx, u, opts.withDefaults())
		if err != nil {
			return nil, err
		}
		signer, err := store.generate(ctx, keyName{u.Object(), u.attrs["id"]})
		return keyIn(store, signer, err)
	case Vault:
		if u.attrs["version"] != "" {
			return nil, errors.New("a new transit key starts at version 1; leave out version")
		}
		store, name, err := openTransitKey(ctx, u, opts.withDefaults())
		if err != nil {
			return nil, err
		}
		signer, err := store.generate(ctx, name, algorithm)
		return keyIn(store, signer, err)
	default:
		signer, err := generateKeyFile(u.path, algorithm)
		if err != nil {
			return nil, err
		}
		return &Key{signer: signer}, nil
	}
}

// keyIn hands store over to a Key, or closes it if there is no signer.
func keyIn(store io.Closer, signer crypto.Signer, err error) (*Key, error) {
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return &Key{signer, store}, nil
}
