// Package token works on a root's own PKCS#11 token: it sets one up, keeps the
// root's key on it, and changes its PINs. Every change is on disk when the
// call returns.
package token

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/softhsm/tokendir"
)

// minPINLength is the fewest characters, of 5 bits each, that a PIN is cut to.
const minPINLength = 16

// ErrPIN reports that a token refused a PIN.
var ErrPIN = errors.New("refused the PIN that this quorum's shares give (not retried)")

// An Identity is how a token names itself.
type Identity struct {
	Label        string `json:"label"`
	Serial       string `json:"serial"`
	Manufacturer string `json:"manufacturer"`
	Model        string `json:"model"`
}

func (id Identity) String() string {
	return fmt.Sprintf("%q (%s, serial %s)", id.Label, id.Model, id.Serial)
}

// PINs are a token's two PINs. A token that takes only shorter ones gets their start.
type PINs struct{ User, SO string }

// A Module is an initialised PKCS#11 library.
type Module struct {
	lib     *pkcs11.Ctx
	changed func(what string)
}

// With calls f with the module at path. It calls changed after each change to a
// token. Sessions end when f returns.
func With(path string, changed func(what string), f func(Module) error) error {
	return keystore.WithModule(path, func(lib *pkcs11.Ctx) error { return f(Module{lib, changed}) })
}

// A Session is an open token.
type Session struct {
	Module
	token  keystore.Token
	handle pkcs11.SessionHandle
}

// Open finds a token, and does not log in.
func (m Module) Open(id Identity) (*Session, error) {
	token, err := keystore.FindToken(m.lib, id.Label, id.Serial)
	if err != nil {
		return nil, err
	}
	handle, err := m.lib.OpenSession(token.Slot, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
	if err != nil {
		return nil, fmt.Errorf("opening token %q: %w", token.Label, err)
	}
	return &Session{m, token, handle}, nil
}

// CheckBlank checks that Initialise would find a blank token, and the label free.
func (m Module) CheckBlank(label, serial string) error {
	_, err := m.blank(label, serial)
	return err
}

func (m Module) blank(label, serial string) (keystore.Token, error) {
	tokens, err := keystore.Tokens(m.lib)
	if err != nil {
		return keystore.Token{}, err
	}
	for _, t := range tokens {
		if t.Initialised() && (t.Label == label || serial != "" && t.SerialNumber == serial) {
			return keystore.Token{}, fmt.Errorf("token %q (serial %s) is in use and may hold keys, so it is left alone; use a blank token, and a label that no token has", t.Label, t.SerialNumber)
		}
	}
	tokens = slices.DeleteFunc(tokens, func(t keystore.Token) bool {
		return t.Initialised() || serial != "" && t.SerialNumber != serial
	})
	switch {
	case len(tokens) == 0:
		return keystore.Token{}, errors.New("there is no blank token; connect one, or reset one with its maker's tool")
	case len(tokens) > 1:
		return keystore.Token{}, fmt.Errorf("there are %d blank tokens; choose one by its serial number", len(tokens))
	case tokens[0].MaxPinLen != 0 && tokens[0].MaxPinLen < minPINLength:
		return keystore.Token{}, fmt.Errorf("the blank token's PINs have at most %d characters, and a root needs %d", tokens[0].MaxPinLen, minPINLength)
	}
	return tokens[0], nil
}

// Initialise gives a blank token its label and PINs, and logs in. If a token
// has that label it is never initialised again: it is taken for the work of an
// interrupted call, which its PINs must bear out.
func (m Module) Initialise(label, serial string, pins PINs) (*Session, error) {
	s, err := m.Open(Identity{Label: label})
	if errors.Is(err, keystore.ErrNoToken) {
		s, err = m.initBlank(label, serial, pins)
	}
	if err != nil {
		return nil, err
	}
	if s.token.Flags&pkcs11.CKF_USER_PIN_INITIALIZED == 0 {
		err := s.as(pkcs11.CKU_SO, pins.SO, func() error {
			return s.done("user PIN set", m.lib.InitPIN(s.handle, fit(s.token, pins.User)))
		})
		if err != nil {
			return nil, err
		}
	}
	return s, s.Login(pins)
}

func (m Module) initBlank(label, serial string, pins PINs) (*Session, error) {
	blank, err := m.blank(label, serial)
	if err != nil {
		return nil, err
	}
	if err := m.lib.InitToken(blank.Slot, fit(blank, pins.SO), label); err != nil {
		return nil, fmt.Errorf("initialising token %q: %w", label, err)
	}
	s, err := m.Open(Identity{Label: label})
	if err != nil {
		return nil, err
	}
	return s, s.done("token initialised", nil)
}

// Identity returns the token's identity.
func (s *Session) Identity() Identity {
	return Identity{s.token.Label, s.token.SerialNumber, s.token.ManufacturerID, s.token.Model}
}

// Login logs the user in.
func (s *Session) Login(pins PINs) error { return s.login(pkcs11.CKU_USER, pins.User) }

// CheckSO checks the SO PIN. Nobody may be logged in.
func (s *Session) CheckSO(pins PINs) error {
	return s.as(pkcs11.CKU_SO, pins.SO, func() error { return nil })
}

// Logout ends a login.
func (s *Session) Logout() error { return s.lib.Logout(s.handle) }

// ChangePINs changes both PINs. Nobody may be logged in. When resuming, either
// may have been changed already, and finding out costs one wrong try of each.
func (s *Session) ChangePINs(from, to PINs, resuming bool) error {
	for _, role := range []struct {
		user     uint
		name     string
		from, to string
	}{{pkcs11.CKU_SO, "SO", from.SO, to.SO}, {pkcs11.CKU_USER, "user", from.User, to.User}} {
		if resuming {
			if err := s.as(role.user, role.to, func() error { return nil }); err == nil {
				continue
			} else if !errors.Is(err, ErrPIN) {
				return err
			}
		}
		err := s.as(role.user, role.from, func() error {
			return s.done(role.name+" PIN changed", s.lib.SetPIN(s.handle, fit(s.token, role.from), fit(s.token, role.to)))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Session) login(user uint, pin string) error {
	switch err := s.lib.Login(s.handle, user, fit(s.token, pin)); {
	case errors.Is(err, pkcs11.Error(pkcs11.CKR_PIN_INCORRECT)):
		return fmt.Errorf("token %q %w", s.token.Label, ErrPIN)
	case err != nil:
		return fmt.Errorf("logging in to token %q: %w", s.token.Label, err)
	}
	return nil
}

func (s *Session) as(user uint, pin string, f func() error) error {
	if err := s.login(user, pin); err != nil {
		return err
	}
	return errors.Join(f(), s.Logout())
}

func fit(t keystore.Token, pin string) string {
	if t.MaxPinLen >= minPINLength && t.MaxPinLen < uint(len(pin)) {
		return pin[:t.MaxPinLen]
	}
	return pin
}

// done ends a change to the token, whose outcome was err.
func (s *Session) done(what string, err error) error {
	if err == nil && s.token.Model == tokendir.Model {
		err = tokendir.SyncActive()
	}
	if err != nil {
		return fmt.Errorf("token %q failed at the step %q: %w", s.token.Label, what, err)
	}
	s.changed(what)
	return nil
}

func (s *Session) find(class uint, label string) ([]pkcs11.ObjectHandle, error) {
	return keystore.FindObjects(s.lib, s.handle,
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, class),
		pkcs11.NewAttribute(pkcs11.CKA_LABEL, label),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true))
}

func (s *Session) read(object pkcs11.ObjectHandle, kind uint) ([]byte, error) {
	values, err := s.lib.GetAttributeValue(s.handle, object, []*pkcs11.Attribute{pkcs11.NewAttribute(kind, nil)})
	if err != nil {
		return nil, fmt.Errorf("reading token %q: %w", s.token.Label, err)
	}
	return values[0].Value, nil
}

func (s *Session) destroy(what string, objects []pkcs11.ObjectHandle) error {
	for _, object := range objects {
		if err := s.done(what, s.lib.DestroyObject(s.handle, object)); err != nil {
			return err
		}
	}
	return nil
}
