package e2e

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/warrant-ca/wcad/internal/audittrail"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/trial/trialtest"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// WCAD_TEST_KILLS=100 is the long run.
func TestWhatWasAcknowledgedSurvivesKillUnderLoad(t *testing.T) {
	t.Parallel()
	ca, random := newTrial(t, ""), mathrand.New(mathrand.NewPCG(1, 1))
	book := newLedger(t)
	for round := range pkitest.Must(strconv.Atoi(cmp.Or(os.Getenv("WCAD_TEST_KILLS"), "8"))) {
		load := book.load(ca.serve("log-mirror"))
		if round == 0 {
			load.await(100) // enough for each kind of act
		}
		load.await(1 + random.IntN(30))
		load.kill()
	}
	book.check(ca, ca.serve("log-mirror"), "log-mirror")
}

// A ledger is all that daemons have acknowledged or published.
type ledger struct {
	t  *testing.T
	mu sync.Mutex

	enrolments  []string
	issued      []warrant.Serial
	revoked     map[warrant.Serial]bool
	crls        map[int64][]byte
	lastCRL     int64
	checkpoints [][]byte
}

func newLedger(t *testing.T) *ledger {
	return &ledger{t: t, revoked: map[warrant.Serial]bool{}, crls: map[int64][]byte{}}
}

// A load is clients that work on one daemon until it ends.
type load struct {
	*ledger
	daemon  *trialtest.Daemon
	acks    chan struct{}
	failed  chan error
	stop    context.CancelFunc
	clients sync.WaitGroup
}

func (b *ledger) load(daemon *trialtest.Daemon) *load {
	const clients = 4
	ctx, stop := context.WithCancel(b.t.Context())
	l := &load{ledger: b, daemon: daemon, acks: make(chan struct{}), failed: make(chan error, clients), stop: stop}
	for range clients {
		l.clients.Go(func() {
			var err error
			for err == nil {
				err = l.work(ctx)
			}
			l.failed <- err
		})
	}
	b.t.Cleanup(l.clients.Wait)
	return l
}

// await waits for n more acknowledgements, with no request failing.
func (l *load) await(n int) {
	l.t.Helper()
	for range n {
		select {
		case <-l.acks:
		case err := <-l.failed:
			l.t.Fatalf("a daemon that was not killed failed: %v", err)
		}
	}
}

func (l *load) kill() {
	l.t.Helper()
	pkitest.Check(l.t, l.daemon.Kill())
	l.clients.Wait()
	l.stop()
}

func (l *load) note(write func()) {
	l.mu.Lock()
	write()
	l.mu.Unlock()
	select {
	case l.acks <- struct{}{}:
	default:
	}
}

// work certifies a source, revokes every other, and reads what is published.
func (l *load) work(ctx context.Context) error {
	enrolled, err := l.daemon.Admin.Enrol(ctx, pkitest.Must(trialtest.Application("source-"+strings.ToLower(rand.Text()))))
	if err != nil {
		return err
	}
	l.note(func() { l.enrolments = append(l.enrolments, enrolled.Enrolment.ID) })
	e, err := l.daemon.Admin.Approve(ctx, enrolled.Enrolment.ID, "checked")
	if err != nil {
		return err
	}
	l.note(func() { l.issued = append(l.issued, e.Serial) })
	checkpoint, err := get(ctx, l.daemon, "/log/checkpoint")
	if err != nil {
		return err
	}
	l.note(func() { l.checkpoints = append(l.checkpoints, checkpoint) })
	if e.Serial[15]%2 == 0 {
		return nil
	}
	if err := l.daemon.Revoke(ctx, e.Serial); err != nil {
		return err
	}
	l.note(func() { l.revoked[e.Serial] = true })
	return l.readCRL(ctx, e.Serial)
}

// readCRL requires a list with every revocation acknowledged so far, and a
// number that is not below any seen so far, nor another list's.
func (l *load) readCRL(ctx context.Context, serial warrant.Serial) error {
	c, err := pkitest.Must(registry.NewClient(l.daemon.PublicURL, nil)).Certificate(ctx, serial)
	if err != nil {
		return err
	}
	l.mu.Lock()
	floor, missing := l.lastCRL, maps.Clone(l.revoked)
	l.mu.Unlock()
	der, err := get(ctx, l.daemon, "/crl/"+c.IssuerKeyID+".crl")
	if err != nil {
		return err
	}
	crl := pkitest.Must(x509.ParseRevocationList(der))
	for _, entry := range crl.RevokedCertificateEntries {
		delete(missing, warrant.Serial(entry.SerialNumber.Bytes()))
	}
	l.note(func() {
		number := crl.Number.Int64()
		if other := l.crls[number]; number < floor || len(missing) > 0 || other != nil && !bytes.Equal(other, der) {
			l.t.Errorf("CRL %d, after %d, lacks %v, or another list has its number", number, floor, missing)
		}
		l.crls[number], l.lastCRL = der, max(l.lastCRL, number)
	})
	return nil
}

// check holds a daemon, and its mirror, to all that is in the ledger.
func (b *ledger) check(ca trial, daemon *trialtest.Daemon, mirror string) {
	t, ctx := b.t, b.t.Context()
	t.Logf("%d enrolments, %d certificates, %d revocations, %d CRLs, %d checkpoints",
		len(b.enrolments), len(b.issued), len(b.revoked), len(b.crls), len(b.checkpoints))
	if len(b.revoked) == 0 || len(b.crls) == 0 {
		t.Fatal("the load did too little to show anything")
	}
	for _, id := range b.enrolments {
		pkitest.Must(daemon.Admin.Enrolment(ctx, id))
	}
	status := pkitest.Must(ocsp.NewClient(ocsp.ClientConfig{URLs: []string{daemon.PublicURL}, Strict: true}))
	verifier := pkitest.Must(warrant.NewVerifier(warrant.Config{Roots: ca.Roots, Status: status}))
	for _, serial := range b.issued {
		c := pkitest.Must(pkitest.Must(registry.NewClient(daemon.PublicURL, nil)).Certificate(ctx, serial))
		_, err := verifier.VerifyCredential(ctx, c.Credential)
		// A revocation that was sent but not acknowledged may have happened or not.
		if revoked := errors.Is(err, warrant.Revoked); revoked && serial[15]%2 == 0 || !revoked && (err != nil || b.revoked[serial]) {
			t.Errorf("%s, whose revocation was acknowledged (%t): %v", serial, b.revoked[serial], err)
		}
	}

	log := openLog(t, daemon)
	latest := log.latest()
	for _, signed := range b.checkpoints {
		earlier := log.open(signed)
		path := pkitest.Must(log.proofs(latest).ConsistencyProof(ctx, earlier.Size, latest.Size))
		pkitest.Check(t, proof.VerifyConsistency(rfc6962.DefaultHasher, earlier.Size, latest.Size, path, earlier.Hash, latest.Hash))
	}

	heads := pkitest.Must(audittrail.Heads(ca.Path(mirror)))
	var export bytes.Buffer
	for page, after := []registry.Event{{}}, int64(0); len(page) > 0; {
		page = pkitest.Must(daemon.Admin.Events(ctx, after))
		for _, event := range page {
			after = event.Sequence
			fmt.Fprintf(&export, "%s\n", pkitest.Must(json.Marshal(event)))
		}
	}
	t.Logf("%d issuances were cut short", strings.Count(export.String(), "certificate.abandon"))
	if report, err := audittrail.Verify(&export, heads); err != nil || report.Lost != nil {
		t.Errorf("the audit trail: %+v, %v", report, err)
	}
}
