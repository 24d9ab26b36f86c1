package keystore

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// Transit's names for the key types that wcad uses.
const (
	transitP256    = "ecdsa-p256"
	transitEd25519 = "ed25519"
)

var transitNamePattern = regexp.MustCompile(`^\w([\w.-]*\w)?$`)

// A transitStore is a Store on a transit mount.
type transitStore struct {
	*vaultClient
	mount   string
	version int // the one key version allowed, or 0
}

func openTransit(ctx context.Context, u URI, path string, opts Options) (*transitStore, error) {
	c, err := dialVault(ctx, u, opts)
	if err != nil {
		return nil, err
	}
	mount, rest, err := c.mountOf(ctx, path)
	switch {
	case err != nil:
	case mount.Type != "transit":
		err = fmt.Errorf("%s is a %s engine; keys are kept in a transit engine", mount.Path, mount.Type)
	case rest != "":
		err = fmt.Errorf("%s is not a mount; write vault:%s for the store, or vault:%sNAME for a key", path, strings.TrimSuffix(mount.Path, "/"), mount.Path)
	default:
		return &transitStore{c, path, u.version()}, nil
	}
	return nil, errors.Join(err, c.Close())
}

// openTransitKey opens the mount of the key that u names, and returns the key's name.
func openTransitKey(ctx context.Context, u URI, opts Options) (*transitStore, string, error) {
	slash := strings.LastIndexByte(u.path, '/')
	if slash < 0 || u.field != "" {
		return nil, "", errors.New("a key in Vault is named vault:MOUNT/NAME, as in vault:transit/source")
	}
	s, err := openTransit(ctx, u, u.path[:slash], opts)
	return s, u.path[slash+1:], err
}

func (s *transitStore) Kind() Kind { return Vault }

func (s *transitStore) Check(ctx context.Context) error {
	return s.call(ctx, vaultRequest{path: lookupSelf}, nil)
}

// A transitKey is Vault's description of a key and all its versions.
type transitKey struct {
	Type            string                  `json:"type"`
	Derived         bool                    `json:"derived"`
	Exportable      bool                    `json:"exportable"`
	PlaintextBackup bool                    `json:"allow_plaintext_backup"`
	Imported        bool                    `json:"imported_key"`
	MinVersion      int                     `json:"min_encryption_version"`
	Versions        map[int]json.RawMessage `json:"keys"` // whose form depends on Type
}

func (k transitKey) publicKey(version int) (crypto.PublicKey, error) {
	var entry struct {
		PublicKey string `json:"public_key"`
	}
	if err := json.Unmarshal(k.Versions[version], &entry); err != nil {
		return nil, err
	}
	if k.Type == transitEd25519 {
		if raw, err := base64.StdEncoding.DecodeString(entry.PublicKey); err == nil && len(raw) == ed25519.PublicKeySize {
			return ed25519.PublicKey(raw), nil
		}
	} else if block, _ := pem.Decode([]byte(entry.PublicKey)); block != nil {
		return x509.ParsePKIXPublicKey(block.Bytes)
	}
	return nil, errors.New("its public key is malformed")
}

func (s *transitStore) describe(ctx context.Context, name string) (transitKey, error) {
	if !transitNamePattern.MatchString(name) {
		return transitKey{}, fmt.Errorf("transit cannot name a key %q; use letters, digits and _, with . or - between them", name)
	}
	var answer struct {
		Data transitKey `json:"data"`
	}
	err := s.call(ctx, vaultRequest{path: s.mount + "/keys/" + name}, &answer)
	if isAbsent(err) {
		err = fmt.Errorf("transit key %s/%s %w", s.mount, name, ErrNotFound)
	}
	return answer.Data, err
}

// signer pins the version of a key whose public key is pub or, if pub is nil, its only version.
func (s *transitStore) signer(ctx context.Context, name string, pub crypto.PublicKey) (*transitSigner, error) {
	key, err := s.describe(ctx, name)
	if err != nil {
		return nil, err
	}
	what := "transit key " + s.mount + "/" + name
	if key.Type != transitP256 && key.Type != transitEd25519 {
		return nil, fmt.Errorf("%s is of type %s; use %s or %s", what, key.Type, transitP256, transitEd25519)
	}
	if key.Derived {
		return nil, fmt.Errorf("%s is derived, so it has no one public key; use a key made without derived=true", what)
	}
	var matches []*transitSigner
	for _, version := range slices.Sorted(maps.Keys(key.Versions)) {
		public, err := key.publicKey(version)
		if err != nil {
			return nil, fmt.Errorf("%s, version %d: %w", what, version, err)
		}
		if (s.version == 0 || s.version == version) && (pub == nil || samePublicKey(public, pub)) {
			matches = append(matches, &transitSigner{s, name, key, version, public})
		}
	}
	switch {
	case len(matches) == 0:
		return nil, fmt.Errorf("%s with the expected version and public key %w", what, ErrNotFound)
	case len(matches) > 1 && pub == nil:
		return nil, fmt.Errorf("%w: %s has %d versions; choose one with ?version=N", errAmbiguous, what, len(matches))
	}
	signer := matches[len(matches)-1]
	if signer.version < key.MinVersion {
		return nil, fmt.Errorf("%s may no longer sign with version %d; lower its min_encryption_version, or certify a newer version", what, signer.version)
	}
	return signer, nil
}

// caSigner is signer for P-256 keys only.
func (s *transitStore) caSigner(ctx context.Context, label string, pub crypto.PublicKey) (*transitSigner, error) {
	signer, err := s.signer(ctx, label, pub)
	if err == nil && signer.key.Type != transitP256 {
		return nil, fmt.Errorf("transit key %s/%s is of type %s; a CA's key must be %s", s.mount, label, signer.key.Type, transitP256)
	}
	return signer, err
}

func (s *transitStore) Signer(ctx context.Context, label string, pub crypto.PublicKey) (crypto.Signer, error) {
	signer, err := s.caSigner(ctx, label, pub)
	if err != nil {
		return nil, err
	}
	return signer, nil
}

// Attributes puts transit's settings in PKCS#11's terms. Vault never lets
// exportable or allow_plaintext_backup be turned off, so a key that has neither
// never had.
func (s *transitStore) Attributes(ctx context.Context, label string, pub crypto.PublicKey) (Attributes, error) {
	signer, err := s.caSigner(ctx, label, pub)
	if err != nil {
		return Attributes{}, err
	}
	readable, imported := signer.key.Exportable || signer.key.PlaintextBackup, signer.key.Imported
	return Attributes{
		Private:          true,
		Sensitive:        !readable,
		AlwaysSensitive:  !readable && !imported,
		Extractable:      readable,
		NeverExtractable: !readable && !imported,
		Local:            !imported,
		Sign:             true,
	}, nil
}

func (s *transitStore) Generate(ctx context.Context, label string) (crypto.Signer, error) {
	return s.generate(ctx, label, P256)
}

func (s *transitStore) generate(ctx context.Context, name string, algorithm Algorithm) (crypto.Signer, error) {
	taken := fmt.Errorf("transit key %s/%s %w; choose another name", s.mount, name, ErrExists)
	if _, err := s.describe(ctx, name); err == nil {
		return nil, taken
	} else if !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	request := struct {
		Type            string `json:"type"`
		Derived         bool   `json:"derived"`
		Exportable      bool   `json:"exportable"`
		PlaintextBackup bool   `json:"allow_plaintext_backup"`
	}{Type: transitP256}
	if algorithm == Ed25519 {
		request.Type = transitEd25519
	}
	var answer struct {
		Warnings []string `json:"warnings"`
	}
	if err := s.call(ctx, vaultRequest{path: s.mount + "/keys/" + name, body: request}, &answer); err != nil {
		return nil, err
	}
	// Making a key that exists succeeds, with a warning as the only sign.
	if slices.ContainsFunc(answer.Warnings, func(w string) bool { return strings.HasSuffix(w, "already existed") }) {
		return nil, taken
	}
	signer, err := s.signer(ctx, name, nil)
	if err != nil {
		return nil, err
	}
	return signer, nil
}
