package keystore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/miekg/pkcs11"
	"github.com/thales-e-security/pool"
)

// A tokenStore is a Store on a PKCS#11 token. This file keeps it connected,
// which crypto11 does not; tokenkeys.go has the operations on keys.
type tokenStore struct {
	uri      URI
	opts     Options
	module   *module
	sessions int
	// reconnecting holds a value while one caller reconnects for all.
	reconnecting chan struct{}
	// outage lets callers fail at once, with no lock, until the next attempt has succeeded.
	outage atomic.Pointer[backoff]

	// Guarded by the module's lock.
	login  *login // never nil, but it may have ended
	pin    string // the last that the token accepted
	retry  backoff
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
	if u.PINSource() == "" {
		return "", errors.New("the pkcs11: URI has no PIN; add &pin-source=FILE, and quote the URI in a shell")
	}
	pin, err := ReadSecret(ctx, u.PINSource(), opts)
	if errors.Is(err, ErrNotFound) { // which callers would take to be about a key
		return "", fmt.Errorf("reading the PIN: %s", err.Error())
	} else if err != nil {
		return "", fmt.Errorf("reading the PIN: %w", err)
	}
	return pin, nil
}

func (s *tokenStore) Kind() Kind { return PKCS11 }

func (s *tokenStore) name() string { return cmp.Or(s.uri.TokenLabel(), s.uri.TokenSerial()) }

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
		return f(l)
	})
	return l, err
}

// do calls f and, if the token seems lost, reconnects and calls it again.
func (s *tokenStore) do(ctx context.Context, f func(*login) error) error {
	if o := s.outage.Load(); o != nil && (!o.due(s.opts.Now()) || len(s.reconnecting) > 0) {
		return o.err
	}
	l, err := s.once(ctx, shared, f)
	if !isLost(err) {
		return s.describe(err)
	}
	if err := s.reconnect(ctx, l, err); err != nil {
		return err
	}
	_, err = s.once(ctx, shared, f)
	return s.describe(err)
}

// isLost reports whether a new login might cure err. Modules report a lost
// device in many ways, their own codes included, so the list is of the errors
// that blame the request instead.
func isLost(err error) bool {
	code, ok := errors.AsType[pkcs11.Error](err)
	if !ok {
		return errors.Is(err, errLoginEnded) || errors.Is(err, errKeyGone)
	}
	switch code {
	case pkcs11.CKR_ARGUMENTS_BAD, pkcs11.CKR_ATTRIBUTE_READ_ONLY, pkcs11.CKR_ATTRIBUTE_SENSITIVE,
		pkcs11.CKR_ATTRIBUTE_TYPE_INVALID, pkcs11.CKR_ATTRIBUTE_VALUE_INVALID, pkcs11.CKR_CURVE_NOT_SUPPORTED,
		pkcs11.CKR_DATA_INVALID, pkcs11.CKR_DATA_LEN_RANGE, pkcs11.CKR_DOMAIN_PARAMS_INVALID,
		pkcs11.CKR_FUNCTION_NOT_SUPPORTED, pkcs11.CKR_KEY_FUNCTION_NOT_PERMITTED, pkcs11.CKR_MECHANISM_INVALID,
		pkcs11.CKR_TEMPLATE_INCOMPLETE, pkcs11.CKR_TEMPLATE_INCONSISTENT, pkcs11.CKR_TOKEN_WRITE_PROTECTED:
		return false
	}
	return true
}

// describe names the token in err, and marks an outage as one.
func (s *tokenStore) describe(err error) error {
	switch {
	case err == nil:
		return nil
	case isLost(err), errors.Is(err, pool.ErrTimeout):
		return unavailable(fmt.Errorf("token %q: %w", s.name(), err))
	default:
		return fmt.Errorf("token %q: %w", s.name(), err)
	}
}

// reconnect replaces the login that failed with cause, unless another caller
// has done so or the last attempt was too recent.
func (s *tokenStore) reconnect(ctx context.Context, failed *login, cause error) error {
	wait, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	select {
	case s.reconnecting <- struct{}{}:
		defer func() { <-s.reconnecting }()
	case <-wait.Done():
		return s.describe(cause)
	}

	var needed bool
	err := s.locked(ctx, shared, func() error {
		switch {
		case s.login != failed && !s.login.ended:
			return nil
		case s.retry.due(s.opts.Now()), s.login.ended && s.retry.err == nil: // the latter: another store ended it
			needed = true
			return nil
		default:
			return cmp.Or(s.retry.err, s.describe(cause))
		}
	})
	if err != nil || !needed {
		return err
	}

	// Reading the PIN anew lets an operator mend it without a restart. The
	// token can come back without the PIN's source, though.
	pin, pinErr := readPIN(ctx, s.uri, s.opts)
	return s.locked(ctx, exclusive, func() error {
		if pinErr != nil {
			pin = s.pin
		}
		err := s.replaceLogin(pin)
		switch {
		case err == nil:
			s.opts.Logger.Info("reconnected to the token", "token", s.name(), "after", cause)
		case s.retry.err == nil || s.retry.err.Error() != err.Error():
			s.opts.Logger.Error("cannot reach the token", "token", s.name(), "error", err)
		}
		s.retry.record(s.opts.Now(), err)
		if retry := s.retry; err != nil {
			s.outage.Store(&retry)
		} else {
			s.outage.Store(nil)
		}
		return err
	})
}

func (s *tokenStore) replaceLogin(pin string) error {
	m := s.module
	m.end(s.login)
	l, err := m.logIn(s.uri, pin, s.opts.Sessions, s.opts.Timeout)
	if errors.Is(err, ErrUnavailable) && len(m.logins) > 0 {
		// Many modules notice a returning token only when initialised again,
		// which means ending every login. The other stores log in again on
		// their next call.
		for _, other := range m.logins {
			m.end(other)
		}
		l, err = m.logIn(s.uri, pin, s.opts.Sessions, s.opts.Timeout)
	}
	if err != nil {
		return unavailable(err)
	}
	s.login, s.pin = l, pin
	return nil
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
		s.closed, s.pin = true, ""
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
