package keystore

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"time"

	"github.com/ThalesGroup/crypto11"
	"github.com/miekg/pkcs11"
)

// A login is a pool of logged-in sessions on a token. PKCS#11 allows a process
// one login a token, so the stores on that token share it. The functions of
// this file need the module's exclusive lock.
type login struct {
	pool     *crypto11.Context
	token    Token
	pin      [sha256.Size]byte
	sessions int
	users    int
	ended    bool
}

// locate finds the token that u names.
func (m *module) locate(u URI) (token Token, err error) {
	err = m.initialised(func() (err error) {
		token, err = findToken(m.lib, u)
		return err
	})
	if err != nil && !errors.Is(err, errAmbiguous) {
		// Not wrapped: an absent token says nothing of its keys, so the error
		// must not match ErrNotFound.
		return Token{}, fmt.Errorf("%w: %s", ErrUnavailable, err.Error())
	}
	return token, err
}

// logIn joins or makes the login on the token that u names.
func (m *module) logIn(u URI, pin string, sessions int, timeout time.Duration) (*login, error) {
	token, err := m.locate(u)
	if err != nil {
		return nil, err
	}
	attempt := pinAttempt{token.id(), sha256.Sum256([]byte(pin))}
	if err := m.refused[attempt]; err != nil {
		return nil, err
	}
	if l := m.logins[token.id()]; l != nil {
		// The token would say "already logged in" without looking at the PIN.
		if subtle.ConstantTimeCompare(l.pin[:], attempt.pin[:]) != 1 {
			return nil, fmt.Errorf("token %q %w: it is already open with another; check pin-source", token.Label, ErrPINRefused)
		}
		l.users++
		return l, nil
	}

	// Beside the pool, crypto11 keeps one session for the login, and checks need another.
	for _, limit := range []uint{token.MaxSessionCount, token.MaxRwSessionCount} {
		if limit != pkcs11.CK_EFFECTIVELY_INFINITE && limit < uint(sessions)+2 {
			sessions = int(limit) - 2
		}
	}
	if sessions < 1 {
		return nil, fmt.Errorf("token %q allows fewer than the three sessions that are needed", token.Label)
	}
	config := &crypto11.Config{Path: m.path, TokenSerial: token.SerialNumber, Pin: pin, MaxSessions: sessions + 1, PoolWaitTimeout: timeout}
	if token.SerialNumber == "" {
		config.TokenLabel = token.Label
	}
	pool, err := crypto11.Configure(config)
	if err != nil {
		m.closeSessions(token) // crypto11 leaves one open when a login fails
		if code, ok := errors.AsType[pkcs11.Error](err); ok && isPINError(code) {
			m.refused[attempt] = fmt.Errorf("token %q %w (%w; not retried); check pin-source", token.Label, ErrPINRefused, code)
			return nil, m.refused[attempt]
		}
		return nil, unavailable(fmt.Errorf("logging in to token %q: %w", token.Label, err))
	}
	l := &login{pool: pool, token: token, pin: attempt.pin, sessions: sessions, users: 1}
	m.logins[token.id()] = l
	// crypto11 has looked for the token anew, and slot numbers last only as
	// long as one initialisation.
	if l.token, err = findToken(m.lib, u); err != nil || l.token.id() != token.id() {
		l.token = token
		m.end(l)
		return nil, unavailable(fmt.Errorf("token %q went away during the login", token.Label))
	}
	return l, nil
}

func isPINError(code pkcs11.Error) bool {
	switch code {
	case pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_INVALID, pkcs11.CKR_PIN_LEN_RANGE, pkcs11.CKR_PIN_EXPIRED, pkcs11.CKR_PIN_LOCKED:
		return true
	}
	return false
}

// leave gives up one store's share of l.
func (m *module) leave(l *login) {
	if l.users--; l.users == 0 {
		m.end(l)
	}
}

// end closes l for all its users. Ending the last login finalises the library.
func (m *module) end(l *login) {
	if l.ended {
		return
	}
	l.ended = true
	delete(m.logins, l.token.id())
	_ = l.pool.Close() // always nil
	m.closeSessions(l.token)
}

// closeSessions logs the process out of a token, so that the next PIN offered
// is really checked. With no login left, finalising has done that already.
func (m *module) closeSessions(token Token) {
	if len(m.logins) > 0 {
		_ = m.lib.CloseAllSessions(token.Slot) // the token may be gone
	}
}
