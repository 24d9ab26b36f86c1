package keystore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/miekg/pkcs11"
)

// A tokenStore is a Store on a PKCS#11 token. Its operations on keys are in
// tokenkeys.go, and its recovery in reconnect.go.
type tokenStore struct {
	uri      URI
	opts     Options
	module   *module
	sessions int
	// outage lets callers fail at once, with no lock, until the next attempt has succeeded.
	outage atomic.Pointer[backoff]

	// reconnecting is a lock, held while one caller reconnects for all. It
	// guards the next two fields.
	reconnecting chan struct{}
	pin          string // the last that the token accepted
	retry        backoff

	// Guarded by the module's lock.
	login  *login // never nil, but it may have ended
	closed bool
}

var (
	errLoginEnded = errors.New("the login has ended")
	errKeyGone    = errors.New("the key is no longer on the token")
)

func openToken(ctx context.Context, u URI, opts Options) (*tokenStore, error) {
	m, err := loadModule(u.ModulePath())
	if err != nil {
		return nil, err
	}
	s := &tokenStore{uri: u, opts: opts, module: m, reconnecting: make(chan struct{}, 1)}
	if s.pin, err = readPIN(ctx, u, opts); err != nil {
		return nil, err
	}
	err = s.locked(ctx, exclusive, func() (err error) {
		if s.login, err = m.logIn(u, s.pin, opts.Sessions, opts.Timeout); err == nil {
			s.sessions = s.login.sessions
			m.stores++
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func readPIN(ctx context.Context, u URI, opts Options) (string, error) {
	source := u.attrs["pin-source"]
	if source == "" {
		return "", errors.New("the pkcs11: URI has no PIN; add &pin-source=FILE, and quote the URI in a shell")
	}
	pin, err := ReadSecret(ctx, source, opts)
	if errors.Is(err, ErrNotFound) { // which callers would take to be about a key
		return "", fmt.Errorf("reading the PIN: %s", err.Error())
	} else if err != nil {
		return "", fmt.Errorf("reading the PIN: %w", err)
	}
	return pin, nil
}

func (s *tokenStore) Kind() Kind { return PKCS11 }

func (s *tokenStore) name() string { return cmp.Or(s.uri.TokenLabel(), s.uri.attrs["serial"]) }

func (s *tokenStore) locked(ctx context.Context, weight int64, f func() error) error {
	return s.module.locked(ctx, weight, s.opts.Timeout, func() error {
		if s.closed {
			return errClosed
		}
		return f()
	})
}

// once calls f with the store's login, and returns that login.
func (s *tokenStore) once(ctx context.Context, weight int64, f func(*login) error) (l *login, err error) {
	err = s.locked(ctx, weight, func() error {
		if l = s.login; l.ended {
			return errLoginEnded
		}
		err := f(l)
		// A token on its way out may blame the request, and to a process that
		// has been logged out it seems to hold no key. So ask before believing it.
		if err != nil && !isLost(err) && !isBusy(err) {
			if gone := s.alive(l); isLost(gone) {
				return gone
			}
		}
		return err
	})
	return l, err
}

// do calls f and, if the token seems lost, reconnects and calls it again.
func (s *tokenStore) do(ctx context.Context, f func(*login) error) error {
	if o := s.outage.Load(); o != nil && (!o.due(s.opts.Now()) || len(s.reconnecting) > 0) {
		return o.err
	}
	for reconnects := 0; ; reconnects++ {
		l, err := s.once(ctx, shared, f)
		// Another store's recovery can end even the new login, so try a few times.
		if !isLost(err) || reconnects == 3 {
			return s.describe(err)
		}
		if err := s.reconnect(ctx, l, err); err != nil {
			return err
		}
	}
}

// describe names the token in err, and marks an outage as one.
func (s *tokenStore) describe(err error) error {
	switch {
	case err == nil:
		return nil
	case isLost(err), isBusy(err):
		return unavailable(fmt.Errorf("token %q: %w", s.name(), err))
	default:
		return fmt.Errorf("token %q: %w", s.name(), err)
	}
}

// withSession calls f with a session outside crypto11's pool. It shares the login.
func (s *tokenStore) withSession(l *login, f func(pkcs11.SessionHandle) error) error {
	session, err := s.module.lib.OpenSession(l.token.Slot, pkcs11.CKF_SERIAL_SESSION)
	if err != nil {
		return err
	}
	return errors.Join(f(session), s.module.lib.CloseSession(session))
}

// alive checks that the token is present and the process still logged in to it.
func (s *tokenStore) alive(l *login) error {
	info, err := s.module.lib.GetTokenInfo(l.token.Slot)
	if err != nil {
		return err
	}
	if info.SerialNumber != l.token.SerialNumber {
		return errLoginEnded
	}
	return s.withSession(l, func(session pkcs11.SessionHandle) error {
		info, err := s.module.lib.GetSessionInfo(session)
		if err == nil && info.State != pkcs11.CKS_RO_USER_FUNCTIONS {
			return errLoginEnded
		}
		return err
	})
}

func (s *tokenStore) Check(ctx context.Context) error { return s.do(ctx, s.alive) }

func (s *tokenStore) Close() error {
	err := s.locked(context.Background(), exclusive, func() error {
		s.closed = true
		s.outage.Store(nil)
		s.module.leave(s.login)
		s.module.stores--
		return nil
	})
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}
