package ca

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/feed"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/store/pgtest"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

// newSharedFixture returns a CA on PostgreSQL, in one of the package's two runs.
func newSharedFixture(t *testing.T) *fixture {
	if onPostgres() {
		t.Skip("the run on SQLite does this on PostgreSQL already")
	}
	return newFixture(t, func(c *Config) { c.Database = postgres.Database(t) })
}

// another starts a replica of f, which reaches the database at that address.
func (f *fixture) another(database string) *fixture {
	other := *f
	other.CA, other.config.Database, other.config.MirrorDir = nil, database, f.t.TempDir()
	other.restart()
	f.t.Cleanup(other.stop)
	return &other
}

// inBackground runs task until the test ends.
func inBackground(t *testing.T, task func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { task(t.Context()) })
	t.Cleanup(running.Wait)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s did not happen", what)
		}
	}
}

// freshStatus is what the responder would sign, lease or no lease.
func (f *fixture) freshStatus(serial warrant.Serial) (ocsp.Record, error) {
	ctx, cancel := context.WithTimeout(f.t.Context(), time.Second)
	defer cancel()
	return statusSource{f.CA}.Status(ctx, f.healthWCA.JSON.PublicKey, serial)
}

func TestAnActOnOneReplicaShowsOnAnother(t *testing.T) {
	one := newSharedFixture(t)
	other := one.another(one.config.Database)
	c := one.certify(application("drugs", pkitest.NewKey()))
	wantEqual(t, "a new certificate", other.askOCSP(c.Serial, one.healthWCA.X509), "good")
	before := one.readCRL(one.healthWCA)

	one.revokeFor("drugs", warrant.KeyCompromise)
	if crl := other.readCRL(one.healthWCA); !listed(crl, c.Serial) || crl.Number.Cmp(before.Number) <= 0 {
		t.Errorf("CRL %d, after %d, lists %v", crl.Number, before.Number, crl.RevokedCertificateEntries)
	}
	wantEqual(t, "the cached answer", other.askOCSP(c.Serial, one.healthWCA.X509), "revoked for 1")
	wantEqual(t, "the tree", must(other.Log().checkpoint(t.Context())).Tree, must(one.Log().checkpoint(t.Context())).Tree)
}

func TestTheFeedOfAnotherReplicaEndsACachedGoodAndCatchesUpAfterADrop(t *testing.T) {
	one, ctx := newSharedFixture(t), t.Context()
	other := one.another(one.config.Database)
	inBackground(t, other.Run)
	var away, refused, following atomic.Bool
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path != "/revocations":
			other.OCSP().ServeHTTP(w, r)
		case away.Load():
			refused.Store(true)
			w.WriteHeader(http.StatusBadGateway)
		default:
			following.Store(r.FormValue("after") != "-1")
			other.RevocationFeed(ctx.Done()).ServeHTTP(w, r)
		}
	}))
	t.Cleanup(site.Close)
	// The clock stands still, so only the feed can end what the client has cached.
	client := must(ocsp.NewClient(ocsp.ClientConfig{URLs: []string{site.URL}, Now: one.time}))
	inBackground(t, client.Follow)
	eventually(t, "joining the feed", following.Load)
	cachedStatus := func(name string) func() error {
		links := must(one.verify(one.certify(application(name, pkitest.NewKey())))).Links()
		check(t, client.CheckStatus(ctx, links))
		return func() error { return client.CheckStatus(ctx, links) }
	}

	first, second := cachedStatus("first"), cachedStatus("second")
	one.revokeFor("first", warrant.KeyCompromise)
	eventually(t, "the refusal", func() bool { return errors.Is(first(), warrant.Revoked) })

	away.Store(true)
	eventually(t, "the drop", func() bool { site.CloseClientConnections(); return refused.Load() })
	one.revokeFor("second", warrant.KeyCompromise)
	check(t, second())
	away.Store(false)
	eventually(t, "catching up", func() bool { return errors.Is(second(), warrant.Revoked) })
}

func TestTheFeedPagesThroughEveryRevocationInOrder(t *testing.T) {
	f := newFixture(t)
	var serials []warrant.Serial
	for i := range 3 {
		serials = append(serials, f.revokeFor(f.certify(application(fmt.Sprint("source-", i), pkitest.NewKey())).Subject, warrant.OperatorDecision)[0].Serial)
	}
	for cursor, want := range map[int64][]warrant.Serial{feed.Start: serials, 0: serials, 2: serials[2:], 3: {}, 99: serials} {
		page := must(statusSource{f.CA}.RevocationsAfter(t.Context(), cursor))
		wantEqual(t, fmt.Sprint("after ", cursor), fmt.Sprint(page), fmt.Sprint(feed.Page{Serials: want, Next: 3}))
	}
	w := httptest.NewRecorder()
	f.RevocationFeed(nil).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/revocations?after=soon", nil))
	wantEqual(t, "a bad cursor", w.Code, http.StatusBadRequest)
}

func TestACutOffReplicaNeverSignsAFreshGood(t *testing.T) {
	one := newSharedFixture(t)
	link := pgtest.NewLink(t, one.config.Database)
	other, issuer := one.another(link.Address), one.healthWCA.X509
	signatures := new(fault)
	signatures.inject(other.CA)

	for name, breakLink := range map[string]func() func(){"cut": link.Cut, "stalled": link.Stall} {
		cached, uncached := one.certify(application("cached-"+name, pkitest.NewKey())), one.certify(application(name, pkitest.NewKey()))
		wantEqual(t, "before", other.askOCSP(cached.Serial, issuer), "good")
		mend := sync.OnceFunc(breakLink())
		defer mend()
		signatures.steps = nil
		one.revokeFor(cached.Subject, warrant.KeyCompromise)

		if status, err := other.freshStatus(uncached.Serial); err == nil {
			t.Errorf("%s: it would sign %v", name, status)
		}
		eventually(t, "the end of the lease", func() bool { return strings.Contains(other.askOCSP(cached.Serial, issuer), "try later") })
		wantEqual(t, name+": what it asked of the HSM", fmt.Sprint(signatures.steps), "[]")

		mend()
		eventually(t, "rejoining", func() bool {
			answer := other.askOCSP(cached.Serial, issuer)
			if answer == "good" {
				t.Fatalf("%s: the stale answer came back", name)
			}
			return answer == "revoked for 1"
		})
	}
}

// snapshot copies the database, and returns what puts the copy in its place, as
// a fail-over to a standby that lagged would.
func (f *fixture) snapshot() (rollBack func()) {
	ctx, standby := f.t.Context(), postgres.Database(f.t)
	copied := must(store.Create(ctx, store.Location{URL: standby}))
	check(f.t, errors.Join(f.store.CopyTo(ctx, copied), copied.Close()))
	name := func(address string) string { return must(url.Parse(address)).Path[1:] }
	return func() {
		admin := strings.Replace(standby, name(standby), "postgres", 1)
		check(f.t, pgtest.Exec(admin, "DROP DATABASE "+name(f.config.Database)+" WITH (FORCE)"))
		check(f.t, pgtest.Exec(admin, "ALTER DATABASE "+name(standby)+" RENAME TO "+name(f.config.Database)))
	}
}

func TestADatabaseRolledBackUnderAReplicaHaltsIt(t *testing.T) {
	f, ctx := newSharedFixture(t), t.Context()
	c, spared := f.certify(application("drugs", pkitest.NewKey())), f.certify(application("spared", pkitest.NewKey()))
	wantEqual(t, "before", f.askOCSP(spared.Serial, f.healthWCA.X509), "good")
	rollBack := f.snapshot()
	f.revokeFor("drugs", warrant.KeyCompromise)
	rollBack()

	eventually(t, "the halt", func() bool {
		status, err := f.freshStatus(c.Serial)
		if err == nil {
			t.Fatalf("it would sign %v", status)
		}
		return errors.Is(err, ErrRolledBack) // the first errors are of broken connections
	})
	wantEqual(t, "a cached answer", f.askOCSP(spared.Serial, f.healthWCA.X509), "ocsp: error from server: try later")
	wantFinding(t, f, Failure, "wcad recover")
	for name, act := range map[string]func() error{
		"a CRL":        func() error { _, err := f.CRL(ctx, c.IssuerKeyID); return err },
		"a checkpoint": func() error { _, err := f.Log().Checkpoint(ctx); return err },
		"a revocation": func() error { _, err := f.Revoke(ctx, f.admin, "spared", warrant.KeyCompromise); return err },
		"a bootstrap beside it": func() error {
			_, err := Bootstrap(ctx, f.config, newAdmin())
			return err
		},
	} {
		eventually(t, "refusing "+name, func() bool {
			err := act()
			if err == nil {
				t.Fatalf("it allowed %s", name)
			}
			return errors.Is(err, ErrRolledBack)
		})
	}

	f.stop()
	must(Recover(ctx, f.config, ""))
	f.restart()
	wantEqual(t, "after recovery", f.askOCSP(c.Serial, f.healthWCA.X509), "revoked for 1")
}

func TestACommitLostInAFailOverIsNotAcknowledged(t *testing.T) {
	f := newSharedFixture(t)
	f.certify(application("drugs", pkitest.NewKey()))
	rollBack := f.snapshot()
	f.commit = func(ctx context.Context, now time.Time, change func(context.Context, *store.Tx) error) error {
		err := f.store.Update(ctx, now, change)
		rollBack()
		eventually(t, "reconnecting", func() bool { _, err := f.store.Head(ctx); return err == nil })
		return err
	}
	if _, err := f.Revoke(t.Context(), f.admin, "drugs", warrant.KeyCompromise); err == nil {
		t.Error("the revocation was acknowledged")
	}
}
