package keystore

import (
	"cmp"
	"context"
	"errors"

	"github.com/miekg/pkcs11"
	"github.com/thales-e-security/pool"
)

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
	return !isBusy(err)
}

// isBusy reports whether err is only for want of a session.
func isBusy(err error) bool {
	return errors.Is(err, pool.ErrTimeout) || errors.Is(err, pkcs11.Error(pkcs11.CKR_SESSION_COUNT))
}

// reconnect replaces the login that failed with cause, which crypto11 never
// does, unless another caller has done so or the last attempt was too recent.
func (s *tokenStore) reconnect(ctx context.Context, failed *login, cause error) error {
	wait, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	select {
	case s.reconnecting <- struct{}{}:
		defer func() { <-s.reconnecting }()
	case <-wait.Done():
		return s.describe(cause)
	}

	var replaced, displaced bool
	err := s.locked(ctx, shared, func() error {
		replaced = s.login != failed && !s.login.ended
		displaced = s.login.ended && s.retry.err == nil // by another store's recovery
		if replaced || displaced || s.retry.due(s.opts.Now()) {
			return nil
		}
		return cmp.Or(s.retry.err, s.describe(cause))
	})
	if err != nil || replaced {
		return err
	}

	// The attempt serves every caller, so this one's context must not end it.
	err = s.replaceLogin(context.WithoutCancel(ctx), !displaced)
	switch {
	case errors.Is(err, errClosed):
		return err
	case err != nil:
		err = unavailable(err)
		if s.retry.err == nil || s.retry.err.Error() != err.Error() {
			s.opts.Logger.Error("cannot reach the token", "token", s.name(), "error", err)
		}
	case !displaced:
		s.opts.Logger.Info("reconnected to the token", "token", s.name())
	}
	s.retry.record(s.opts.Now(), err)
	if retry := s.retry; err != nil {
		s.outage.Store(&retry)
	} else {
		s.outage.Store(nil)
	}
	return err
}

// replaceLogin ends the store's login and makes a new one.
//
// Reading the PIN anew lets an operator change it without a restart. That is
// done only once the token is there and with no lock held, since it may mean
// logging in to Vault. If it fails, the last PIN accepted will have to do.
func (s *tokenStore) replaceLogin(ctx context.Context, rereadPIN bool) error {
	m, pin := s.module, s.pin
	if rereadPIN {
		err := s.locked(ctx, exclusive, func() error {
			m.end(s.login)
			return m.restartIfNeeded(func() error {
				_, err := m.locate(s.uri)
				return err
			})
		})
		if err != nil {
			return err
		}
		if current, err := readPIN(ctx, s.uri, s.opts); err == nil {
			pin = current
		} else {
			s.opts.Logger.Warn("using the last PIN that the token accepted", "token", s.name(), "error", err)
		}
	}
	return s.locked(ctx, exclusive, func() error {
		return m.restartIfNeeded(func() error {
			l, err := m.logIn(s.uri, pin, s.opts.Sessions, s.opts.Timeout)
			if err == nil {
				s.login, s.pin = l, pin
			}
			return err
		})
	})
}

// restartIfNeeded calls f and, if that meets an outage, calls it again with
// the library initialised afresh, as many modules notice a returning token only
// then. That ends every login; their stores log in again on their next call.
func (m *module) restartIfNeeded(f func() error) error {
	err := f()
	if !errors.Is(err, ErrUnavailable) || len(m.logins) == 0 {
		return err
	}
	for _, l := range m.logins {
		m.end(l)
	}
	return f()
}
