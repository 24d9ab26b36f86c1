package softhsm

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/softhsm/tokendir"
)

// InitToken makes a token in d, which must be in use, and flushes it to disk.
// If the label is taken, the token is left alone and the error matches
// keystore.ErrExists; but one left by a crash with no user PIN is finished.
func (d *Dir) InitToken(label, userPIN, soPIN string) error {
	switch {
	case os.Getenv(tokendir.ConfVariable) != d.Conf:
		return fmt.Errorf("%s is not SoftHSM2's configuration in this process; call Use first", d.Conf)
	case label == "" || len(label) > 32 || strings.TrimSpace(label) != label:
		return fmt.Errorf("token label %q must be 1 to 32 bytes, with no space at either end", label)
	case min(len(userPIN), len(soPIN)) < 4 || max(len(userPIN), len(soPIN)) > 255:
		return errors.New("a SoftHSM2 PIN must be 4 to 255 bytes")
	}
	err := keystore.WithModule(d.Module, func(lib *pkcs11.Ctx) error {
		token, err := keystore.FindToken(lib, label, "")
		switch {
		case errors.Is(err, keystore.ErrNoToken):
			if token, err = initBlankToken(lib, label, soPIN); err != nil {
				return err
			}
		case err != nil:
			return err
		case token.Flags&pkcs11.CKF_USER_PIN_INITIALIZED != 0:
			return keystore.ErrExists
		}
		session, err := lib.OpenSession(token.Slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
		if err != nil {
			return err
		}
		if err := lib.Login(session, pkcs11.CKU_SO, soPIN); err != nil {
			return err
		}
		return lib.InitPIN(session, userPIN)
	})
	if err != nil {
		return fmt.Errorf("making token %q: %w", label, err)
	}
	return d.Sync()
}

// initBlankToken initialises the spare token that SoftHSM2 always offers.
func initBlankToken(lib *pkcs11.Ctx, label, soPIN string) (keystore.Token, error) {
	tokens, err := keystore.Tokens(lib)
	if err != nil {
		return keystore.Token{}, err
	}
	blank := slices.IndexFunc(tokens, func(t keystore.Token) bool { return !t.Initialised() })
	if blank < 0 {
		return keystore.Token{}, errors.New("the module offers no blank token")
	}
	if err := lib.InitToken(tokens[blank].Slot, soPIN, label); err != nil {
		return keystore.Token{}, err
	}
	return keystore.FindToken(lib, label, "")
}
