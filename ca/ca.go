// Package ca is the online certificate authority: it enrols, certifies and
// revokes sources under the Domain WCAs whose keys it holds, and answers for
// their status. The root stays offline, in package ceremony.
//
// [Bootstrap] makes a CA, [Open] opens it, and [CA.Run] keeps it fresh. Every
// change is durable, in the audit trail and in the transparency log before a
// method returns. A method that fails with anything but a [Refusal] may or may
// not have taken effect, and is safe to call again.
//
// The package trusts its caller to have checked the operator's role.
//
// [CA.ACME] and [Log.Statements] connect the CA to the daemon's own servers.
// Their results have internal types, which other programs have no use for.
package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	day = 24 * time.Hour
	// maxValidity is the draft's limit for a source's certificate.
	maxValidity = 365 * day
	// backdate lets a verifier whose clock is a little behind accept a new certificate.
	backdate = time.Minute
)

// Config configures a CA. The first five fields are required.
type Config struct {
	Database  string                   // a postgres:// address, or the path of a SQLite file
	Keystore  string                   // the pkcs11: or vault: URI of the online keys
	MirrorDir string                   // this replica's copy of the log, best on another disk than Database
	PublicURL string                   // where verifiers reach OCSP and CRLs; it goes into certificates
	Roots     []warrant.WCACertificate // whose ceremonies may be imported

	DatabasePassword string // a file, or a vault: secret
	AllowVault       bool   // the draft wants an HSM, so Vault's transit engine needs saying
	Sessions         int    // signatures asked of the keystore at once; default 16

	Approvals    int           // distinct auditors for each certificate; default 1
	Validity     time.Duration // of a source's certificate; the default and the most is 365 days
	MaxPending   int           // enrolments that may wait for an audit; default 1,000
	CRLValidity  time.Duration // default 24 hours
	OCSPValidity time.Duration // default 1 hour
	HTTPMaxAge   time.Duration // how long HTTP caches may keep status; default 1 minute

	Logger *slog.Logger
	Now    func() time.Time
}

func (c Config) withDefaults() (Config, error) {
	c.Sessions = cmp.Or(c.Sessions, 16)
	c.Approvals = cmp.Or(c.Approvals, 1)
	c.Validity = cmp.Or(c.Validity, maxValidity).Truncate(time.Second)
	c.MaxPending = cmp.Or(c.MaxPending, 1000)
	c.CRLValidity = cmp.Or(c.CRLValidity, day)
	c.OCSPValidity = cmp.Or(c.OCSPValidity, time.Hour)
	c.HTTPMaxAge = cmp.Or(c.HTTPMaxAge, time.Minute)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Now == nil {
		c.Now = time.Now
	}
	switch {
	case c.Database == "" || c.Keystore == "" || c.MirrorDir == "" || len(c.Roots) == 0:
		return c, errors.New("a CA needs a database, a keystore, a folder for the log's mirror and a root")
	case c.Validity > maxValidity || c.Validity <= backdate:
		return c, fmt.Errorf("a source's certificate must last over a minute and at most 365 days, not %s", c.Validity)
	case min(c.CRLValidity, c.OCSPValidity) < 2*time.Second || c.OCSPValidity > day || c.HTTPMaxAge < 0:
		return c, errors.New("CRLs and OCSP answers must last at least 2 seconds, and OCSP answers at most 24 hours")
	case min(c.Sessions, c.Approvals, c.MaxPending) < 1:
		return c, errors.New("the numbers of sessions, approvals and pending enrolments must be positive")
	}
	_, err := warrant.NewVerifier(warrant.Config{Roots: c.Roots, Offline: true}) // it checks each root
	return c, err
}

func (c Config) location() store.Location {
	l := store.Location{URL: c.Database}
	if c.DatabasePassword != "" {
		l.Password = func(ctx context.Context) (string, error) {
			return keystore.ReadSecret(ctx, c.DatabasePassword, keystore.Options{})
		}
	}
	return l
}

// A CA is one replica of a certificate authority. It is safe for concurrent use.
type CA struct {
	config Config
	public wcaname.PublicURL
	log    *slog.Logger

	store  *store.Store
	commit func(context.Context, time.Time, func(context.Context, *store.Tx) error) error // store.Update, but for injected faults
	keys   keystore.Store
	mirror *translog.Mirror // nil while another process has it

	hierarchy atomic.Pointer[hierarchy]
	replica   replica
	responder *ocsp.Responder

	flights    singleflight.Group
	generating sync.Mutex // keys are made one at a time
	crls       sync.Map   // by issuer's key id, the *CRL last served
	checkpoint atomic.Pointer[translog.Checkpoint]
}

// Open opens a CA that [Bootstrap] made. It refuses a database that has lost
// entries of the log, as after a restore; see [Recover].
func Open(ctx context.Context, config Config) (*CA, error) {
	return open(ctx, config, mode{})
}

// A mode is how a CA is opened.
type mode struct {
	create bool // make the registry if there is none
	beside bool // the daemon may be running, and have the mirror
}

func open(ctx context.Context, config Config, how mode) (_ *CA, err error) {
	if config, err = config.withDefaults(); err != nil {
		return nil, err
	}
	c := &CA{config: config, log: config.Logger, replica: newReplica()}
	if c.public, err = wcaname.ParsePublicURL(config.PublicURL); err != nil {
		return nil, fmt.Errorf("the CA's public address: %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.Close())
		}
	}()
	if err = c.openKeystore(ctx); err != nil {
		return nil, err
	}
	if err = c.openStore(ctx, how.create); err != nil {
		return nil, err
	}
	c.mirror, err = translog.OpenMirror(config.MirrorDir)
	if err != nil && (!how.beside || !errors.Is(err, translog.ErrMirrorBusy)) {
		return nil, err
	}
	// Each class of OCSP request gets a quarter of the sessions, so half are always free to issue.
	c.responder, err = ocsp.NewResponder(ocsp.ResponderConfig{
		Backend: statusSource{c}, Validity: config.OCSPValidity, HTTPMaxAge: config.HTTPMaxAge,
		Signers: max(config.Sessions/4, 1), Now: config.Now, Logger: c.log,
	})
	if err != nil {
		return nil, err
	}
	if err = c.sync(ctx); err != nil {
		return nil, err
	}
	return c, c.hierarchy.Load().checkPinned(config.Roots)
}

func (c *CA) openKeystore(ctx context.Context) error {
	uri, err := keystore.ParseURI(c.config.Keystore)
	if err != nil {
		return err
	}
	if uri.Kind() == keystore.Vault && !c.config.AllowVault {
		return errors.New("a WCA's key must be in an HSM, and Vault's transit engine is not one; set allow_vault to accept that")
	}
	keys, err := keystore.OpenStore(ctx, uri, keystore.Options{Sessions: c.config.Sessions, Logger: c.log})
	if err == nil {
		c.keys = keys
	}
	return err
}

func (c *CA) openStore(ctx context.Context, create bool) (err error) {
	location := c.config.location()
	c.store, err = store.Open(ctx, location)
	if errors.Is(err, store.ErrNoDatabase) {
		// A second registry on the same keys would sign a second log, and know of no revocation.
		switch _, findErr := c.keys.Signer(ctx, label(accessKey, 1), nil); {
		case findErr == nil:
			return fmt.Errorf("%w, but the keystore holds a CA's keys; check the database's address, or run wcad restore", err)
		case !errors.Is(findErr, keystore.ErrNotFound):
			return findErr
		case !create:
			return fmt.Errorf("%w; check its address, or make a new CA with wcad bootstrap", err)
		}
		c.store, err = store.Create(ctx, location)
	}
	if err == nil {
		c.commit = c.store.Update
	}
	return err
}

// Close releases the database, the mirror and the keystore. Run must have returned.
func (c *CA) Close() (err error) {
	if c.mirror != nil {
		err = c.mirror.Close()
	}
	if c.store != nil {
		err = errors.Join(err, c.store.Close())
	}
	if c.keys != nil {
		err = errors.Join(err, c.keys.Close())
	}
	return err
}

func (c *CA) now() time.Time { return c.config.Now().UTC().Truncate(time.Second) }
