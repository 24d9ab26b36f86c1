package keystore

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/pkcs11"
)

// ErrNoToken reports that no token present matches a label or serial number.
var ErrNoToken = fmt.Errorf("token %w", ErrNotFound)

// A Token is a token and the slot that holds it. The slot's number is good
// only until the module is finalised.
type Token struct {
	Slot uint
	pkcs11.TokenInfo
}

type tokenID struct{ label, serial string }

func (t Token) id() tokenID { return tokenID{t.Label, t.SerialNumber} }

// Initialised reports whether the token has been given a label and an SO PIN.
func (t Token) Initialised() bool { return t.Flags&pkcs11.CKF_TOKEN_INITIALIZED != 0 }

// Tokens lists the tokens that are present and answer, blank ones included.
func Tokens(lib *pkcs11.Ctx) ([]Token, error) {
	slots, err := lib.GetSlotList(true)
	if err != nil {
		return nil, fmt.Errorf("listing tokens: %w", err)
	}
	var tokens []Token
	for _, slot := range slots {
		// One broken token must not hide the others.
		if info, err := lib.GetTokenInfo(slot); err == nil {
			tokens = append(tokens, Token{slot, info})
		}
	}
	return tokens, nil
}

// FindToken returns the one token with that label and serial number, either of
// which may be empty. With no match its error matches ErrNoToken and
// ErrNotFound. Several matches are an error too.
func FindToken(lib *pkcs11.Ctx, label, serial string) (Token, error) {
	if label == "" && serial == "" {
		return Token{}, errors.New("a token must be named by its label or serial number")
	}
	return findToken(lib, URI{attrs: map[string]string{"token": label, "serial": serial}})
}

func findToken(lib *pkcs11.Ctx, u URI) (Token, error) {
	tokens, err := Tokens(lib)
	if err != nil {
		return Token{}, err
	}
	is := func(name, value string) bool { return u.attrs[name] == "" || u.attrs[name] == value }
	var matches, others []Token
	for _, t := range tokens {
		if is("token", t.Label) && is("serial", t.SerialNumber) && is("manufacturer", t.ManufacturerID) && is("model", t.Model) {
			matches = append(matches, t)
		} else if t.Initialised() {
			others = append(others, t)
		}
	}
	wanted := u.formatAttrs(";", " ", []string{"token", "serial", "manufacturer", "model"})
	switch len(matches) {
	case 0:
		return Token{}, fmt.Errorf("%w: nothing matches %s (present: %s); connect it, or correct its name", ErrNoToken, wanted, describeTokens(others))
	case 1:
		return matches[0], nil
	default:
		return Token{}, fmt.Errorf("%w: %s matches %s; choose one with serial=", errAmbiguous, wanted, describeTokens(matches))
	}
}

var errAmbiguous = errors.New("ambiguous name")

func describeTokens(tokens []Token) string {
	if len(tokens) == 0 {
		return "none"
	}
	var names []string
	for _, t := range tokens {
		names = append(names, fmt.Sprintf("%q with serial %s", t.Label, t.SerialNumber))
	}
	return strings.Join(names, ", ")
}

// FindObjects returns all the objects that the session can see and that match template.
func FindObjects(lib *pkcs11.Ctx, session pkcs11.SessionHandle, template ...*pkcs11.Attribute) (found []pkcs11.ObjectHandle, err error) {
	if err := lib.FindObjectsInit(session, template); err != nil {
		return nil, fmt.Errorf("searching the token: %w", err)
	}
	defer func() { err = errors.Join(err, lib.FindObjectsFinal(session)) }()
	for {
		batch, _, err := lib.FindObjects(session, 64)
		if err != nil {
			return nil, fmt.Errorf("searching the token: %w", err)
		}
		if len(batch) == 0 {
			return found, nil
		}
		found = append(found, batch...)
	}
}
