// Package sshkey signs with, and encrypts to, the SSH keys that people have.
package sshkey

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"filippo.io/age"
	"filippo.io/age/agessh"
	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"

	"github.com/warrant-ca/wcad/internal/textfile"
)

// namespace keeps these signatures apart from a key's other uses.
const namespace = "wcad-ceremony"

// A Public is an Ed25519 or RSA key. Keys compare with ==.
type Public struct{ wire, line string }

func newPublic(key ssh.PublicKey) Public {
	return Public{string(key.Marshal()), strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))}
}

// ParsePublic reads one key as in a .pub or an authorized_keys file.
func ParsePublic(text string) (Public, error) {
	if strings.Contains(text, "PRIVATE KEY") {
		return Public{}, errors.New("this is a private key, which stays with its owner; give the .pub file")
	}
	key, _, _, rest, err := ssh.ParseAuthorizedKey([]byte(text))
	if err != nil {
		return Public{}, errors.New("not an SSH public key; give a .pub file, whose one line begins ssh-ed25519 or ssh-rsa")
	}
	if _, _, _, _, err := ssh.ParseAuthorizedKey(rest); err == nil {
		return Public{}, errors.New("there are several SSH keys; give one")
	}
	if _, err := recipient(key); err != nil {
		return Public{}, err
	}
	return newPublic(key), nil
}

func recipient(key ssh.PublicKey) (age.Recipient, error) {
	switch key.Type() {
	case ssh.KeyAlgoED25519:
		return agessh.NewEd25519Recipient(key)
	case ssh.KeyAlgoRSA:
		r, err := agessh.NewRSARecipient(key)
		if err != nil {
			return nil, fmt.Errorf("%w; it needs 2048 bits or more", err)
		}
		return r, nil
	}
	return nil, unusable(key.Type())
}

func unusable(kind string) error {
	return fmt.Errorf("a share cannot be encrypted to a key of type %s; use an Ed25519 or RSA key, or make one with: ssh-keygen -t ed25519", kind)
}

func (p Public) parse() (ssh.PublicKey, error) { return ssh.ParsePublicKey([]byte(p.wire)) }

// Fingerprint returns what ssh-keygen -l prints.
func (p Public) Fingerprint() string {
	key, err := p.parse()
	if err != nil {
		return "none"
	}
	return ssh.FingerprintSHA256(key)
}

// String returns the key as in a .pub file, with no comment.
func (p Public) String() string { return p.line }

// MarshalText implements encoding.TextMarshaler.
func (p Public) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Public) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePublic(string(text))
	return err
}

// Recipient returns the key for age to encrypt to.
func (p Public) Recipient() (age.Recipient, error) {
	key, err := p.parse()
	if err != nil {
		return nil, err
	}
	return recipient(key)
}

// Verify reports whether signature is this key's, as Private.Sign makes it.
func (p Public) Verify(message []byte, signature string) bool {
	key, err := p.parse()
	if err != nil {
		return false
	}
	parsed, err := sshsig.Unarmor([]byte(signature))
	return err == nil && sshsig.Verify(bytes.NewReader(message), parsed, key, sshsig.HashSHA512, namespace) == nil
}

// A Private is an unlocked private key.
type Private struct {
	age.Identity
	signer ssh.Signer
}

// ParsePrivate reads a private key. It calls passphrase, which may be nil, only
// if the key needs one.
func ParsePrivate(text []byte, passphrase func() ([]byte, error)) (*Private, error) {
	blocks := textfile.PEMBlocks(text)
	at := slices.IndexFunc(blocks, func(b *pem.Block) bool { return strings.HasSuffix(b.Type, "PRIVATE KEY") })
	if at < 0 {
		return nil, errors.New("not an SSH private key; give the file without .pub, and export a PuTTY key in OpenSSH's format")
	}
	text = pem.EncodeToMemory(blocks[at])
	key, err := ssh.ParseRawPrivateKey(text)
	if locked, ok := errors.AsType[*ssh.PassphraseMissingError](err); ok && passphrase != nil {
		key, err = unlock(text, locked.PublicKey, passphrase)
	}
	if err != nil {
		return nil, err
	}
	return newPrivate(key)
}

// ErrPassphrase reports a wrong passphrase.
var ErrPassphrase = errors.New("the passphrase is wrong")

func unlock(text []byte, public ssh.PublicKey, passphrase func() ([]byte, error)) (crypto.PrivateKey, error) {
	if public != nil { // older formats hide it
		if _, err := recipient(public); err != nil {
			return nil, err
		}
	}
	typed, err := passphrase()
	if err != nil {
		return nil, err
	}
	defer clear(typed)
	key, err := ssh.ParseRawPrivateKeyWithPassphrase(text, typed)
	if errors.Is(err, x509.IncorrectPasswordError) || len(typed) == 0 {
		return nil, ErrPassphrase
	}
	return key, err
}

func newPrivate(key crypto.PrivateKey) (*Private, error) {
	signer, err := ssh.NewSignerFromKey(key)
	if err != nil {
		return nil, err
	}
	var identity age.Identity
	switch key := key.(type) {
	case *ed25519.PrivateKey:
		identity, err = agessh.NewEd25519Identity(*key)
	case ed25519.PrivateKey:
		identity, err = agessh.NewEd25519Identity(key)
	case *rsa.PrivateKey:
		identity, err = agessh.NewRSAIdentity(key)
	default:
		err = unusable(signer.PublicKey().Type())
	}
	if err != nil {
		return nil, err
	}
	return &Private{identity, signer}, nil
}

// Generate returns a new Ed25519 key in OpenSSH's format, with no passphrase.
func Generate(comment string) ([]byte, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	block, err := ssh.MarshalPrivateKey(key, comment)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(block), nil
}

// Public returns the key's public half.
func (k *Private) Public() Public { return newPublic(k.signer.PublicKey()) }

// Sign returns a signature that ssh-keygen -Y verify accepts.
func (k *Private) Sign(message []byte) (string, error) {
	signature, err := sshsig.Sign(bytes.NewReader(message), k.signer, sshsig.HashSHA512, namespace)
	if err != nil {
		return "", err
	}
	return string(sshsig.Armor(signature)), nil
}
