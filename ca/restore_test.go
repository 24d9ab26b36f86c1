package ca

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func newAdmin() Appointment {
	return Appointment{Name: "second", Role: registry.RoleAdmin, CSR: must(pki.NewCSR(pkitest.NewKey(), "second"))}
}

func (f *fixture) backUp() string {
	path := filepath.Join(f.t.TempDir(), "backup")
	must(Backup(f.t.Context(), f.config, path))
	return path
}

// copyMirror returns the mirror as it is now, which is also what a monitor would hold.
func (f *fixture) copyMirror() string {
	dir := f.t.TempDir()
	check(f.t, os.CopyFS(dir, os.DirFS(f.config.MirrorDir)))
	return dir
}

// restore loses the database, and restores into a new one.
func (f *fixture) restore(r Restoration) error {
	f.advance(time.Minute)
	f.stop()
	f.config.Database = newDatabase(f.t)
	_, err := Restore(f.t.Context(), f.config, r)
	return err
}

func wantRolledBack(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, ErrRolledBack) {
		t.Fatalf("%s: got %v, want %v", what, err, ErrRolledBack)
	}
}

func (f *fixture) wantShut() {
	f.t.Helper()
	_, err := Open(f.t.Context(), f.config)
	wantRolledBack(f.t, "opening", err)
}

// An incident is a CA that issued and revoked after its last backup.
type incident struct {
	*fixture
	backup         string
	revoked, later registry.Certificate
	crlNumber      int64
	checkpoint     translog.Checkpoint
}

func newIncident(t *testing.T) incident {
	x := incident{fixture: newFixture(t)}
	x.revoked = x.certify(application("revoked", pkitest.NewKey()))
	x.backup = x.backUp()
	x.later = x.certify(application("later", pkitest.NewKey()))
	x.revokeFor("revoked", warrant.KeyCompromise)
	x.crlNumber, x.checkpoint = x.readCRL(x.healthWCA).Number.Int64(), must(x.Log().checkpoint(t.Context()))
	return x
}

// recoverFrom follows the runbook, and checks that nothing public was lost.
func (x incident) recoverFrom(mirror string) {
	t, ctx := x.t, x.t.Context()
	t.Helper()
	recovery, err := Recover(ctx, x.config, mirror)
	check(t, err)
	wantEqual(t, "the recovery", recovery, Recovery{Entries: 5, Certificates: 1, Revocations: 1, LostActs: 3})
	wantEqual(t, "a second one", must(Recover(ctx, x.config, "")), Recovery{})
	x.restart()
	wantEqual(t, "the revoked", x.askOCSP(x.revoked.Serial, x.healthWCA.X509), "revoked for 1")
	wantEqual(t, "the later", x.askOCSP(x.later.Serial, x.healthWCA.X509), "good")
	if crl := x.readCRL(x.healthWCA); !listed(crl, x.revoked.Serial) || crl.Number.Int64() <= x.crlNumber {
		t.Errorf("CRL %d, after %d, lists %v", crl.Number, x.crlNumber, crl.RevokedCertificateEntries)
	}
	wantEqual(t, "the log's past", must(x.store.Tree(ctx, x.checkpoint.Tree.N)), x.checkpoint.Tree)
	wantEqual(t, "operators in good standing", slices.ContainsFunc(must(x.Operators(ctx)), func(o registry.Operator) bool { return o.RevokedAt.IsZero() }), false)

	x.admin = must(Bootstrap(ctx, x.config, newAdmin())).Operator
	x.certify(application("afterwards", pkitest.NewKey()))
	wantEqual(t, "gaps in the trail", len(x.verifyTrail().Lost), 1)
}

func TestAnOlderBackupIsCaughtByTheMirrorAndRecoveredFromIt(t *testing.T) {
	x := newIncident(t)
	wantRolledBack(t, "restoring", x.restore(Restoration{Backup: x.backup}))
	x.wantShut()
	x.recoverFrom("")
}

func TestWithTheMirrorLostTooACheckpointCatchesItAndAMonitorRecoversIt(t *testing.T) {
	x, ctx := newIncident(t), t.Context()
	monitor := x.copyMirror()
	x.config.MirrorDir = t.TempDir()
	wantCode(t, "with nothing to check against", x.restore(Restoration{Backup: x.backup}), Conflict)
	foreign := must(translog.SignCheckpoint(x.checkpoint.Tree, pkitest.NewKey()))
	wantCode(t, "with another log's checkpoint", x.restore(Restoration{Backup: x.backup, Checkpoint: foreign.Note}), Invalid)
	wantRolledBack(t, "restoring", x.restore(Restoration{Backup: x.backup, Checkpoint: x.checkpoint.Note}))
	x.wantShut()

	_, err := Recover(ctx, x.config, "")
	wantRolledBack(t, "from the empty mirror", err)
	_, err = Recover(ctx, x.config, t.TempDir())
	wantCode(t, "from an empty folder", err, NotFound)
	_, err = Recover(ctx, x.config, x.forge(monitor))
	wantRolledBack(t, "from a mirror with another reason in it", err)
	x.wantShut()
	x.recoverFrom(monitor)
}

// forge returns a well-formed copy of a mirror in which the compromise has a milder reason.
func (x incident) forge(mirror string) string {
	dir, ctx := x.t.TempDir(), x.t.Context()
	var leaves [][]byte
	check(x.t, translog.ReadMirror(mirror, func(leaf []byte) error {
		leaves = append(leaves, bytes.ReplaceAll(leaf, []byte(warrant.KeyCompromise), []byte(warrant.StandingChange)))
		return nil
	}))
	forged := must(translog.OpenMirror(dir))
	scratch := must(store.Create(ctx, store.Location{URL: filepath.Join(dir, "scratch.db")}))
	check(x.t, scratch.Update(ctx, x.time(), func(ctx context.Context, tx *store.Tx) (err error) {
		for _, leaf := range leaves {
			err = errors.Join(err, tx.Replay(ctx, leaf))
		}
		return err
	}))
	check(x.t, errors.Join(forged.Append(leaves, must(scratch.Head(ctx)).Log), forged.Keep(x.checkpoint), forged.Close(), scratch.Close()))
	return dir
}

func TestRecoveryNeverSkipsARevocationThatNoCheckpointCoversYet(t *testing.T) {
	x := newIncident(t)
	x.revokeFor("later", warrant.KeyCompromise)
	otherReplica := x.copyMirror()
	x.config.MirrorDir = t.TempDir()
	wantRolledBack(t, "restoring", x.restore(Restoration{Backup: x.backup, Checkpoint: x.checkpoint.Note}))
	_, err := Recover(t.Context(), x.config, otherReplica)
	wantCode(t, "recovering", err, Conflict)
}

func TestADatabaseThatWentAnotherWayIsNeitherOpenedNorRecovered(t *testing.T) {
	x := newIncident(t)
	mirror := x.config.MirrorDir
	x.config.MirrorDir = t.TempDir()
	check(t, x.restore(Restoration{Backup: x.backup, Unchecked: true}))
	x.restart()
	x.certify(application("one", pkitest.NewKey()))
	x.certify(application("longer", pkitest.NewKey()))
	x.stop()

	x.config.MirrorDir = mirror
	x.wantShut()
	_, err := Recover(t.Context(), x.config, "")
	wantRolledBack(t, "recovering", err)
}

func TestACurrentBackupNeedsNoRecoveryAndServesNoOlderCRL(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	c := f.certify(application("drugs", pkitest.NewKey()))
	backup := f.backUp()
	_, err := Restore(ctx, f.config, Restoration{Backup: backup})
	wantEqual(t, "restoring under the daemon", errors.Is(err, translog.ErrMirrorBusy), true)
	issuer := f.hierarchy.Load().active(c.IssuerKeyID, f.time())
	check(t, f.signCRL(ctx, issuer, f.hierarchy.Load().keys[c.IssuerKeyID]))
	served := f.readCRL(f.healthWCA).Number

	check(t, f.restore(Restoration{Backup: backup}))
	_, err = Restore(ctx, f.config, Restoration{Backup: backup})
	wantCode(t, "restoring over a registry", err, Conflict)
	f.restart()
	if number := f.readCRL(f.healthWCA).Number; number.Cmp(served) <= 0 {
		t.Errorf("CRL %d follows %d", number, served)
	}
	f.revokeFor("drugs", warrant.OperatorDecision)
	wantEqual(t, "gaps in the trail", len(f.verifyTrail().Lost), 0)
}

func TestRecoveryBringsBackANewIssuerAndWithholdsTheRootsOlderCRL(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	backup := f.backUp()
	rotated := f.addIssuer(IssuerRequest{Name: "health"}, 5*365*day, pharmacology)
	c := f.certify(application("drugs", pkitest.NewKey()))
	f.root.revoked = append(f.root.revoked, f.healthWCA.JSON.Serial())
	latest := f.root.transcript(f.time())
	check(t, f.importTranscript(ctx, "admin", latest))

	wantRolledBack(t, "restoring", f.restore(Restoration{Backup: backup}))
	wantEqual(t, "transcripts", must(Recover(ctx, f.config, "")).Transcripts, 2)
	f.restart()
	wantEqual(t, "under the new key", f.askOCSP(c.Serial, rotated.X509), "good")
	wantEqual(t, "the old issuer", f.askOCSP(f.healthWCA.JSON.Serial(), f.root.X509), "revoked for 2")
	_, err := f.CRL(ctx, f.root.JSON.PublicKey.ID())
	wantCode(t, "the root's CRL", err, NotFound)
	check(t, f.importTranscript(ctx, "admin", latest))
	wantEqual(t, "on the root's CRL", listed(f.readCRL(f.root.Authority), f.healthWCA.JSON.Serial()), true)
}

func TestAsALastResortAMirrorsEntriesAloneRecoverWhatTheyHold(t *testing.T) {
	x := newIncident(t)
	entries := must(os.ReadFile(filepath.Join(x.config.MirrorDir, "entries")))
	x.config.MirrorDir = t.TempDir()
	check(t, os.WriteFile(filepath.Join(x.config.MirrorDir, "entries"), entries, 0o600))
	wantRolledBack(t, "restoring", x.restore(Restoration{Backup: x.backup}))
	x.recoverFrom("")
}
