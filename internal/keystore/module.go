package keystore

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/miekg/pkcs11"
	"golang.org/x/sync/semaphore"
)

// A module is the one owner of a PKCS#11 library in this process.
//
// Initialisation and logins belong to the process, not to a caller, and
// crypto11 insists on initialising and finalising the library itself. So the
// library is initialised either by crypto11, while there are logins, or else
// for the length of one call to initialised.
type module struct {
	path string
	// lib is never destroyed. That keeps the library mapped when crypto11
	// unloads it: modules leave exit handlers behind, which then crash.
	lib *pkcs11.Ctx

	// lock is a readers-writer lock whose waits can end. It guards the fields
	// below, every login, and which login each store has.
	lock    *semaphore.Weighted
	stores  int
	logins  map[tokenID]*login
	refused map[pinAttempt]error
}

// How much of a module's lock to take.
const (
	shared    int64 = 1
	exclusive int64 = 1 << 30
)

// A pinAttempt is one PIN offered to one token.
type pinAttempt struct {
	token tokenID
	pin   [sha256.Size]byte
}

// modules holds each loaded library by its real path, for the life of the process.
var modules = struct {
	sync.Mutex
	byPath map[string]*module
}{byPath: map[string]*module{}}

func loadModule(path string) (*module, error) {
	resolved, err := filepath.Abs(path)
	if err == nil {
		resolved, err = filepath.EvalSymlinks(resolved)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot find the PKCS#11 module %s: %w; check module-path", path, err)
	}
	modules.Lock()
	defer modules.Unlock()
	if m := modules.byPath[resolved]; m != nil {
		return m, nil
	}
	lib := pkcs11.New(resolved)
	if lib == nil {
		return nil, fmt.Errorf("%s does not load as a PKCS#11 module; check module-path, and with ldd that its libraries are installed", path)
	}
	m := &module{
		path:    resolved,
		lib:     lib,
		lock:    semaphore.NewWeighted(exclusive),
		logins:  map[tokenID]*login{},
		refused: map[pinAttempt]error{},
	}
	modules.byPath[resolved] = m
	return m, nil
}

// WithModule initialises the PKCS#11 module at path, calls f, and finalises
// the module, which ends all sessions and logins. Callers queue, so f has the
// module to itself. It must not keep its argument, nor call WithModule or
// OpenStore. WithModule fails if a Store or Key is open on the module.
func WithModule(path string, f func(*pkcs11.Ctx) error) error {
	m, err := loadModule(path)
	if err != nil {
		return err
	}
	if err := m.lock.Acquire(context.Background(), exclusive); err != nil {
		return err
	}
	defer m.lock.Release(exclusive)
	if m.stores > 0 {
		return fmt.Errorf("the PKCS#11 module %s is in use by a keystore in this process; close that first", path)
	}
	return m.initialised(func() error { return f(m.lib) })
}

// initialised calls f with the library initialised. It needs the exclusive lock.
func (m *module) initialised(f func() error) (err error) {
	if len(m.logins) > 0 {
		return f()
	}
	if err := m.lib.Initialize(); err != nil {
		return fmt.Errorf("the PKCS#11 module %s does not start: %w; check its own configuration (for SoftHSM2, SOFTHSM2_CONF and the token directory)", m.path, err)
	}
	defer func() {
		if finalErr := m.lib.Finalize(); finalErr != nil {
			err = errors.Join(err, fmt.Errorf("finalising the PKCS#11 module %s: %w", m.path, finalErr))
		}
	}()
	return f()
}

// locked calls f holding that much of the lock, for which it waits at most timeout.
func (m *module) locked(ctx context.Context, weight int64, timeout time.Duration, f func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !m.lock.TryAcquire(weight) {
		wait, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		if err := m.lock.Acquire(wait, weight); err != nil {
			return unavailable(fmt.Errorf("the PKCS#11 module %s is busy or stuck: %w", m.path, err))
		}
	}
	defer m.lock.Release(weight)
	return f()
}
