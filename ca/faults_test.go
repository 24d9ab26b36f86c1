package ca

import (
	"bytes"
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/warrant-ca/wcad/internal/audittrail"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

var errInjected = errors.New("injected fault")

// A fault fails one of the steps that reach the database, the mirror or the HSM.
type fault struct {
	at    int  // which step, from 1
	kept  bool // it takes effect all the same
	crash bool // the daemon restarts before the caller tries again
	steps []string
}

func (x *fault) step(name string, do func() error) error {
	if x.steps = append(x.steps, name); len(x.steps) != x.at {
		return do()
	}
	if x.kept {
		return errors.Join(errInjected, do())
	}
	return errInjected
}

func (x *fault) inject(c *CA) {
	c.commit = func(ctx context.Context, now time.Time, change func(context.Context, *store.Tx) error) error {
		return x.step("commit", func() error { return c.store.Update(ctx, now, change) })
	}
	c.replica.appendTo = func(m *translog.Mirror, leaves [][]byte, tree tlog.Tree) error {
		return x.step("mirror", func() error { return m.Append(leaves, tree) })
	}
	c.keys = faultyKeys{c.keys, x}
	for _, key := range c.hierarchy.Load().keys {
		signer := must(key.find(context.Background()))
		key.signer.Store(new(crypto.Signer(faultySigner{signer, x})))
	}
}

type faultyKeys struct {
	keystore.Store
	fault *fault
}

func (k faultyKeys) Check(ctx context.Context) error {
	return k.fault.step("check", func() error { return k.Store.Check(ctx) })
}

type faultySigner struct {
	crypto.Signer
	fault *fault
}

func (s faultySigner) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) (signature []byte, err error) {
	err = s.fault.step("sign", func() (err error) {
		signature, err = s.Signer.Sign(rand, digest, opts)
		return err
	})
	return signature, err
}

// eachFault fails each of an act's steps in every way. prepare returns the act,
// and what must hold after it has failed or is done. The steps must be those given.
func eachFault(t *testing.T, f *fixture, steps []string, prepare func(name string) (act func() error, holds func(done bool))) {
	for at := range len(steps) + 1 {
		for _, x := range []*fault{{}, {kept: true}, {crash: true}, {kept: true, crash: true}} {
			x.at = at
			t.Logf("%+v", *x)
			act, holds := prepare(fmt.Sprintf("source-%d-%t-%t", at, x.kept, x.crash))
			x.inject(f.CA)
			err := act()
			if at == 0 {
				if check(t, err); !slices.Equal(x.steps, steps) {
					t.Fatalf("the steps are %q", x.steps)
				}
				break
			}
			if !errors.Is(err, errInjected) {
				t.Fatalf("the fault was answered with %v", err)
			}
			holds(false)
			if x.crash {
				f.advance(intentLife)
				f.restart()
				wantEqual(t, "open intents", len(must(f.store.OpenIntents(t.Context(), f.time()))), 0)
				holds(false)
			}
			check(t, act())
			wantEqual(t, "the mirror", f.mirror.Tree(), must(f.store.Head(t.Context())).Log)
			holds(true)
		}
	}
	f.verifyTrail()
}

func (f *fixture) events() (events []registry.Event) {
	for after := int64(0); ; after = events[len(events)-1].Sequence {
		page := must(f.Events(f.t.Context(), after))
		if events = append(events, page...); len(page) == 0 {
			return events
		}
	}
}

// verifyTrail holds the audit trail against the heads in the mirror.
func (f *fixture) verifyTrail() audittrail.Report {
	f.t.Helper()
	var export bytes.Buffer
	for _, event := range f.events() {
		check(f.t, json.NewEncoder(&export).Encode(event))
	}
	report, err := audittrail.Verify(&export, must(audittrail.Heads(f.config.MirrorDir)))
	check(f.t, err)
	return report
}

// logged counts the leaves that certify or revoke a source.
func (f *fixture) logged(source warrant.SourceID) (issued, revoked int) {
	ctx := f.t.Context()
	for _, data := range must(f.store.Leaves(ctx, 0, must(f.store.Head(ctx)).Log.N)) {
		if !bytes.Contains(data, []byte(source+`"`)) {
			continue
		}
		if must(translog.ParseLeaf(data)).Source != nil {
			issued++
		} else {
			revoked++
		}
	}
	return issued, revoked
}

func (f *fixture) proof(serial warrant.Serial) (proof translog.Proof) {
	f.t.Helper()
	text, err := f.Log().Proof(f.t.Context(), serial)
	check(f.t, err)
	check(f.t, json.Unmarshal(text, &proof))
	return proof
}

func TestIssuanceSurvivesEachStepFailingBothWays(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	steps := []string{
		"commit",           // the application
		"commit", "mirror", // its audit
		"check", "commit", "sign", "sign", "commit", "mirror", // the intent, both encodings, the certificate
		"sign", // the checkpoint of its proof
	}
	eachFault(t, f, steps, func(name string) (func() error, func(bool)) {
		a := application(name, pkitest.NewKey())
		act := func() error {
			e, err := f.Enrol(ctx, a)
			if err == nil && e.State == registry.Pending {
				e, err = f.Approve(ctx, f.admin, e.ID, "evidence")
			}
			if err == nil {
				_, err = f.Log().Proof(ctx, e.Serial)
			}
			return err
		}
		return act, func(done bool) {
			certificates := must(f.store.CertificatesOf(ctx, string(a.SourceID)))
			if issued, _ := f.logged(a.SourceID); issued != len(certificates) || issued > 1 || done && issued == 0 {
				t.Fatalf("%d certificates, and %d in the log", len(certificates), issued)
			}
			if done {
				c := must(f.Certificate(ctx, certificates[0].Serial))
				check(t, f.proof(c.Serial).Verify(c.Credential.Source(), must(f.verify(c)).WCAs()))
				wantEqual(t, "OCSP", f.askOCSP(c.Serial, f.healthWCA.X509), "good")
			}
		}
	})

	abandoned := slices.DeleteFunc(f.events(), func(e registry.Event) bool { return e.Action != "certificate.abandon" })
	// Kept intents, twice; either signature, in four ways; lost certificates, twice.
	wantEqual(t, "abandoned intents", len(abandoned), 2+2*4+2)
	for _, event := range abandoned {
		wantEqual(t, "an abandoned serial", f.askOCSP(must(warrant.ParseSerial(event.Subject)), f.healthWCA.X509), "unknown")
	}
}

func TestRevocationSurvivesEachStepFailingBothWays(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	steps := []string{
		"commit", "mirror", // the revocation
		"check", "commit", "sign", "commit", // the CRL's number, signature and storing
	}
	var lastNumber int64
	eachFault(t, f, steps, func(name string) (func() error, func(bool)) {
		c := f.certify(application(name, pkitest.NewKey()))
		wantEqual(t, "OCSP, now cached", f.askOCSP(c.Serial, f.healthWCA.X509), "good")
		act := func() error {
			_, err := f.Revoke(ctx, f.admin, name, warrant.KeyCompromise)
			if err == nil {
				_, err = f.CRL(ctx, c.IssuerKeyID)
			}
			return err
		}
		return act, func(done bool) {
			isRevoked := !must(f.Certificate(ctx, c.Serial)).RevokedAt.IsZero()
			answer, crl := f.askOCSP(c.Serial, f.healthWCA.X509), f.readCRL(f.healthWCA)
			_, leaves := f.logged(warrant.SourceID(c.Subject))
			if done && !isRevoked || leaves > 1 || (leaves == 1) != isRevoked || (answer == "revoked for 1") != isRevoked || listed(crl, c.Serial) != isRevoked {
				t.Fatalf("revoked: %t, with %d leaves, OCSP %s, and on the CRL: %t", isRevoked, leaves, answer, listed(crl, c.Serial))
			}
			if done && crl.Number.Int64() <= lastNumber {
				t.Fatalf("CRL %d follows %d", crl.Number, lastNumber)
			} else if done {
				lastNumber = crl.Number.Int64()
			}
		}
	})
}

func TestNoCheckpointCoversWhatTheMirrorLacks(t *testing.T) {
	f := newFixture(t)
	f.replica.appendTo = func(*translog.Mirror, [][]byte, tlog.Tree) error { return errInjected }
	_, addErr := f.AddDomain(t.Context(), f.admin, registry.Domain{ID: "urn:wca:domain:tides", Description: "Tides"})
	if _, err := f.Log().Checkpoint(t.Context()); !errors.Is(err, errInjected) || !errors.Is(addErr, errInjected) {
		t.Errorf("got %v, then %v", addErr, err)
	}
	wantFinding(t, f, Failure, "log mirror")
}
