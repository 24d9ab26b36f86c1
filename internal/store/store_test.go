package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store/pgtest"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

var postgres pgtest.Cluster

func TestMain(m *testing.M) { postgres.Main(m) }

var check = pkitest.Check

func must[T any](value T, err error) T { return pkitest.Must(value, err) }

// onBoth runs a test on each kind of database. place names a new one of that kind.
func onBoth(t *testing.T, test func(t *testing.T, place func() Location)) {
	t.Run("sqlite", func(t *testing.T) {
		test(t, func() Location { return Location{URL: filepath.Join(t.TempDir(), "a registry?.db")} })
	})
	t.Run("postgres", func(t *testing.T) {
		test(t, func() Location { return Location{URL: postgres.Database(t)} })
	})
}

func create(t *testing.T, l Location) *Store {
	t.Helper()
	s, err := Create(t.Context(), l)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func update(t *testing.T, s *Store, f func(context.Context, *Tx) error) {
	t.Helper()
	check(t, s.Update(t.Context(), time.Now(), f))
}

func statement(name string) translog.Leaf {
	return translog.Leaf{Statement: new(sha256.Sum256([]byte(name)))}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

// fill puts rows in every table, and returns a revoked certificate's serial.
func fill(t *testing.T, s *Store) warrant.Serial {
	root := pkitest.NewRoot("root", time.Now())
	wca := root.NewWCA("health")
	source := wca.NewSource("drugs", pkitest.NewKey())
	rootKey, wcaKey, serial := root.JSON.PublicKey.ID(), wca.JSON.PublicKey.ID(), source.JSON.Serial()
	operator := registry.Operator{Serial: warrant.Serial{0x41}, Name: "ada", Role: registry.RoleAdmin}
	enrolment := registry.Enrolment{ID: "007", State: registry.Pending, Domain: pkitest.Domain, PublicKey: source.JSON.PublicKey}
	update(t, s, func(ctx context.Context, tx *Tx) error {
		for i := range 250 { // more than one INSERT of a copy
			check(t, tx.Log(ctx, statement(fmt.Sprint(i))))
		}
		fillACME(ctx, t, tx)
		number := must(tx.ReserveCRLNumber(ctx, wcaKey, 1<<52))
		return errors.Join(
			tx.PutRoot(ctx, Root{Authority: root.Authority, CRLNumber: 1, CRL: []byte{0, 0xff}}),
			tx.Log(ctx, translog.Leaf{WCA: &translog.WCA{Authority: wca.Authority, IssuerKeyID: rootKey}}),
			tx.Log(ctx, translog.Leaf{Source: &translog.Source{Certificate: source.JSON, X509: source.X509.Raw, IssuerKeyID: wcaKey}}),
			tx.Log(ctx, translog.Leaf{Revocation: &translog.Revocation{Serial: serial, Reason: warrant.KeyCompromise, RevokedAt: tx.Now()}}),
			tx.Log(ctx, translog.Leaf{Agent: &translog.Agent{Serial: warrant.Serial{0x30}, TokenHash: "00"}}),
			tx.AddDomain(ctx, registry.Domain{ID: "urn:wca:domain:tides", Description: "Marés, $1 'quoted'"}),
			tx.AddOperator(ctx, operator, []byte("123")), tx.AddEnrolment(ctx, enrolment, []byte{0}),
			tx.AddAudit(ctx, enrolment.ID, operator.Serial, "two\nlines"), tx.Intend(ctx, warrant.Serial{0x42}, []byte("{}")),
			tx.AddSession(ctx, SessionKey{"link", "00"}, operator.Serial, time.Now().Add(time.Hour), 1),
			tx.AddKey(ctx, Key{Purpose: "log", Label: "log_1", PublicKey: wca.JSON.PublicKey}),
			tx.AddLogCertificate(ctx, rootKey, []byte{1}), tx.AddTranscript(ctx, "00", []byte("{}")),
			tx.PutCRL(ctx, wcaKey, CRL{Number: number, Covers: 1}, []byte{2}), tx.Record(ctx, "ada", "test", "all", "tables"))
	})
	return serial
}

func TestOpenMakesNoRegistryByAccident(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		l := place()
		for range 2 {
			if _, err := Open(t.Context(), l); !errors.Is(err, ErrNoDatabase) {
				t.Fatalf("got %v", err)
			}
		}
		create(t, l)
		check(t, must(Open(t.Context(), l)).Close())
	})
}

func TestSQLiteFileIsPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "registry.db")
	fill(t, create(t, Location{URL: path}))
	for _, file := range []string{path, path + "-wal"} {
		if mode := must(os.Stat(file)).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %s", file, mode)
		}
	}
}

func TestStoreFromANewerVersionIsRefused(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		l := place()
		must(create(t, l).writes.Exec(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, true)`))
		_, err := Open(t.Context(), l)
		wantError(t, err, "run a newer wcad")
		_, err = Create(t.Context(), l)
		wantError(t, err, "run a newer wcad")
	})
}

func TestReplicasMayStartTogether(t *testing.T) {
	l := Location{URL: postgres.Database(t)}
	var starts sync.WaitGroup
	for range 3 {
		starts.Go(func() {
			s, err := Create(t.Context(), l)
			if err == nil {
				err = s.Close()
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	starts.Wait()
}

func TestServerThatAcknowledgesBeforeWritingIsRefused(t *testing.T) {
	_, err := Create(t.Context(), Location{URL: postgres.Database(t) + "&synchronous_commit=off"})
	wantError(t, err, "synchronous_commit")
}

func TestPasswordIsAskedForAndNeverShown(t *testing.T) {
	user, rest, _ := strings.Cut(strings.TrimPrefix(postgres.Database(t), "postgres://"), ":")
	password, server, _ := strings.Cut(rest, "@")
	create(t, Location{URL: "postgres://" + user + "@" + server, Password: func(context.Context) (string, error) { return password, nil }})
	for _, address := range []string{"postgres://wcad:hunter2@" + server, "postgres://wcad:hunter2@[", "mysql://wcad:hunter2@" + server} {
		if _, err := Open(t.Context(), Location{URL: address}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v", err)
		}
	}
}

func TestFailedTransactionLeavesNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		s := create(t, place())
		fill(t, s)
		before := dump(t, s)
		err := s.Update(t.Context(), time.Now(), func(ctx context.Context, tx *Tx) error {
			check(t, errors.Join(tx.Log(ctx, statement("lost")), tx.Record(ctx, "ada", "test", "lost", "")))
			return tx.Log(ctx, translog.Leaf{Revocation: &translog.Revocation{Serial: warrant.Serial{0x7f}, Reason: warrant.KeyCompromise}})
		})
		if !errors.Is(err, ErrNotFound) || !slices.Equal(dump(t, s), before) {
			t.Errorf("after %v, the tables differ", err)
		}
	})
}

func TestWritersOnSeveralConnectionsMakeOneLogAndOneTrail(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		const writers, turns = 3, 20
		l, ctx := place(), t.Context()
		s := create(t, l)
		var running sync.WaitGroup
		numbers := make([]int64, writers*turns)
		for w := range writers {
			own := create(t, l)
			running.Go(func() {
				for i := w * turns; i < (w+1)*turns; i++ {
					err := own.Update(ctx, time.Now(), func(ctx context.Context, tx *Tx) (err error) {
						numbers[i], err = tx.ReserveCRLNumber(ctx, "key", 1)
						return errors.Join(err, tx.Log(ctx, statement(fmt.Sprint(i))), tx.Record(ctx, "ada", "test", "", ""))
					})
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
		running.Wait()

		head, reference := must(s.Head(ctx)), testonly.New(rfc6962.DefaultHasher)
		reference.AppendData(must(s.Leaves(ctx, 0, 2*writers*turns))...)
		if head.Log != (tlog.Tree{N: 2 * writers * turns, Hash: tlog.Hash(reference.Hash())}) {
			t.Errorf("the head %v is not the tree of the leaves", head.Log)
		}
		previous := ""
		for i, event := range must(s.Events(ctx, 0, 1000)) {
			if logged := must(s.Leaf(ctx, int64(2*i+1))).AuditHead; event.Previous != previous || logged.Hash != event.Hash {
				t.Fatalf("event %d is not chained, or not in the log", event.Sequence)
			}
			previous = event.Hash
		}
		if slices.Sort(numbers); previous != head.Audit.Hash || len(slices.Compact(numbers)) != writers*turns {
			t.Errorf("the trail ends at %s, not %s, or a CRL number recurs in %v", previous, head.Audit.Hash, numbers)
		}
	})
}

func TestLoggedLeavesChangeTheTables(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		s, ctx := create(t, place()), t.Context()
		serial := fill(t, s)
		c, standing, wcas := must(s.Certificate(ctx, serial)), must(s.Standing(ctx, serial)), must(s.WCACertificates(ctx))
		want := Standing{IssuerKeyID: wcas[0].KeyID, RevokedAt: c.RevokedAt, Reason: warrant.KeyCompromise, Log: must(s.Head(ctx)).Log}
		if c.RevokedAt.IsZero() || standing != want || !must(s.Standing(ctx, wcas[0].Serial)).IsWCA {
			t.Errorf("got %+v, want %+v", standing, want)
		}
		if got := must(s.RevocationsAfter(ctx, 0, 10)); !slices.Equal(got, []Revocation{{1, serial, false, c.RevokedAt, warrant.KeyCompromise}}) {
			t.Errorf("the revocations are %v", got)
		}
		if must(s.Leaf(ctx, c.LogIndex)).Source.Certificate.Serial() != serial || must(s.StatementIndex(ctx, *statement("7").Statement)) != 7 {
			t.Error("a row points at another leaf than its own")
		}
	})
}

func TestStoredCRLIsNeverReplacedByALowerNumber(t *testing.T) {
	onBoth(t, func(t *testing.T, place func() Location) {
		s := create(t, place())
		update(t, s, func(ctx context.Context, tx *Tx) error {
			var got []int64
			for _, floor := range []int64{100, 50, 101, 200} {
				got = append(got, must(tx.ReserveCRLNumber(ctx, "key", floor)))
			}
			if !slices.Equal(got, []int64{100, 101, 102, 200}) {
				t.Errorf("the numbers are %v", got)
			}
			return errors.Join(tx.PutCRL(ctx, "key", CRL{Number: 200}, []byte("new")), tx.PutCRL(ctx, "key", CRL{Number: 102}, []byte("old")))
		})
		if got := must(s.CRLData(t.Context(), "key", must(s.CRL(t.Context(), "key")).Number)); string(got) != "new" {
			t.Errorf("the list is %s", got)
		}
	})
}
