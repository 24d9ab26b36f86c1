package ceremony

import (
	"errors"
	"fmt"

	"filippo.io/age"

	"github.com/warrant-ca/wcad/ceremony/internal/sshkey"
	"github.com/warrant-ca/wcad/internal/textfile"
)

const maxKeySize = 64 << 10

// A Key is a custodian's or an operator's private SSH key: Ed25519 or RSA.
type Key struct{ private *sshkey.Private }

// ReadKey reads a private SSH key. It calls passphrase, which may be nil, only
// if the key needs one.
func ReadKey(path string, passphrase func() ([]byte, error)) (*Key, error) {
	text, err := textfile.Read(path, maxKeySize)
	if err != nil {
		return nil, err
	}
	defer clear(text)
	private, err := sshkey.ParsePrivate(text, passphrase)
	if errors.Is(err, sshkey.ErrPassphrase) {
		err = refused(err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &Key{private}, nil
}

func sealTo(plaintext []byte, key sshkey.Public) ([]byte, error) {
	recipient, err := key.Recipient()
	if err != nil {
		return nil, err
	}
	return seal(plaintext, recipient)
}

// newOneTimeKey returns the public half of a plan's key, and the private half
// sealed to the operator. Whoever has that and enough approvals has the secret,
// so it is never on disk in the clear.
func newOneTimeKey(operator sshkey.Public) (public string, sealed []byte, err error) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return "", nil, err
	}
	sealed, err = sealTo([]byte(identity.String()+"\n"), operator)
	return identity.Recipient().String(), sealed, err
}
