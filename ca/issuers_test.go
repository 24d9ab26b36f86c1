package ca

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	softhsmtest "github.com/warrant-ca/wcad/softhsm-test"
	"github.com/warrant-ca/wcad/warrant"
)

func TestEveryOnlineKeyReadsBackAsSensitiveAndNeverExtractable(t *testing.T) {
	f := newFixture(t)
	var labels []string
	for _, key := range must(f.store.Keys(t.Context())) {
		a := must(f.keys.Attributes(t.Context(), key.Label, key.PublicKey.Crypto()))
		if !a.Sensitive || !a.AlwaysSensitive || a.Extractable || !a.NeverExtractable || !a.Local || a.Decrypt || a.Unwrap || a.Derive {
			t.Errorf("%s: %+v", key.Label, a)
		}
		labels = append(labels, key.Label)
	}
	slices.Sort(labels)
	wantEqual(t, "keys", strings.Join(labels, " "), "wcad_access_1 wcad_log_1 wcad_ocsp_1 wcad_wca_health_1")
}

func TestANewKeyTakesOverWithNoFailedRequestAndTheOldOneStillAnswers(t *testing.T) {
	f := newFixture(t)
	old := f.certify(application("old", pkitest.NewKey()))
	var rotated atomic.Bool
	var load sync.WaitGroup
	for worker := range 2 {
		load.Go(func() {
			for i, last := 0, false; !last; i++ {
				last = rotated.Load()
				e, err := f.Enrol(t.Context(), application(fmt.Sprint("source-", worker, "-", i), pkitest.NewKey()))
				if err == nil {
					e, err = f.Approve(t.Context(), f.admin, e.ID, "checked")
				}
				if status := f.askOCSP(old.Serial, f.healthWCA.X509); err != nil || e.State != registry.Issued || status != "good" {
					t.Errorf("during the rotation: %v, %s, %s", err, e.State, status)
					return
				}
			}
		})
	}
	next := f.addIssuer(IssuerRequest{Name: "health"}, 5*365*day, pharmacology, genomics)
	rotated.Store(true)
	load.Wait()

	wantEqual(t, "the new issuer", f.certify(application("new", pkitest.NewKey())).IssuerKeyID, next.JSON.PublicKey.ID())
	if next.JSON.PublicKey == f.healthWCA.JSON.PublicKey {
		t.Fatal("the key did not change")
	}
	f.advance(364 * day)
	f.revokeFor("old", warrant.OperatorDecision)
	wantEqual(t, "the old key's OCSP", f.askOCSP(old.Serial, f.healthWCA.X509), "revoked for 5")
	wantEqual(t, "the old key's CRL", listed(f.readCRL(f.healthWCA), old.Serial), true)
	wantEqual(t, "the new key's CRL", listed(f.readCRL(next), old.Serial), false)
}

func TestRequestingAgainKeepsAnUncertifiedKey(t *testing.T) {
	f := newFixture(t)
	request := func(r IssuerRequest) warrant.PublicKey {
		return must(pki.ParseCSR(must(f.RequestIssuer(t.Context(), f.admin, r)).WCA)).Key
	}
	wantEqual(t, "a renewal", request(IssuerRequest{Name: "health", Renew: true}), f.healthWCA.JSON.PublicKey)
	first := request(IssuerRequest{Name: "legal"})
	wantEqual(t, "asked again", request(IssuerRequest{Name: "urn:wca:authority:LEGAL"}), first)
	_, err := f.RequestIssuer(t.Context(), f.admin, IssuerRequest{Name: "legal", Renew: true})
	wantCode(t, "renewing what was never certified", err, Conflict)
}

func TestEarlierCertificatesKeepAChainThatCoversThemAfterARenewal(t *testing.T) {
	f := newFixture(t)
	before := f.certify(application("before", pkitest.NewKey()))
	f.advance(30 * day)
	renewed := f.addIssuer(IssuerRequest{Name: "health", Renew: true}, 10*365*day, pharmacology)
	after := f.certify(application("after", pkitest.NewKey()))
	wantEqual(t, "before", must(f.Certificate(t.Context(), before.Serial)).Credential.ChainProof()[0].Serial(), f.healthWCA.JSON.Serial())
	wantEqual(t, "after", after.Credential.ChainProof()[0].Serial(), renewed.JSON.Serial())

	wantEqual(t, "certificates revoked with the key", len(must(f.RevokeIssuer(t.Context(), f.admin, renewed.JSON.Serial().String(), warrant.OperatorDecision))), 2)
}

func TestEmergencyRevocationIsImmediateAndSurvivesTheRootsIgnorance(t *testing.T) {
	f := newFixture(t)
	c := f.certify(application("drugs", pkitest.NewKey()))
	wantEqual(t, "cached before", f.askOCSP(c.Serial, f.healthWCA.X509), "good")
	wantEqual(t, "the WCA, cached before", f.askOCSP(f.healthWCA.JSON.Serial(), f.root.X509), "good")
	must(f.RevokeIssuer(t.Context(), f.admin, "health", warrant.KeyCompromise))

	wantEqual(t, "the WCA", f.askOCSP(f.healthWCA.JSON.Serial(), f.root.X509), "revoked for 2")
	wantEqual(t, "its source", f.askOCSP(c.Serial, f.healthWCA.X509), "ocsp: error from server: unauthorized")
	wantEqual(t, "the look-up", must(f.Certificate(t.Context(), c.Serial)).Status, registry.IssuerRevoked)
	_, err := f.CRL(t.Context(), c.IssuerKeyID)
	wantCode(t, "its CRL", err, NotFound)
	_, err = f.Enrol(t.Context(), application("next", pkitest.NewKey()))
	wantCode(t, "a new source", err, NoIssuer)
	wantFinding(t, f, Warning, "not on the CRL of root")

	// A quorum that has not heard renews the key.
	renewed := f.root.Certify(pkitest.Unsigned("health", f.healthWCA.JSON.PublicKey, f.time(), f.time().Add(day), pharmacology))
	f.root.publication.Issued = append(f.root.publication.Issued, renewed)
	check(t, f.importTranscript(t.Context(), "admin", f.root.transcript(f.time())))
	wantEqual(t, "the renewal", f.askOCSP(renewed.JSON.Serial(), f.root.X509), "revoked for 2")
}

func TestARevokeCeremonyTakesEffectAndAnOlderTranscriptUndoesNothing(t *testing.T) {
	f := newFixture(t)
	older := f.root.transcript(f.time())
	f.root.revoked = []warrant.Serial{f.healthWCA.JSON.Serial()}
	for _, transcript := range []transcript{f.root.transcript(f.time()), older, older} {
		check(t, f.importTranscript(t.Context(), "admin", transcript))
		wantEqual(t, "OCSP", f.askOCSP(f.healthWCA.JSON.Serial(), f.root.X509), "revoked for 2")
		wantEqual(t, "CRL", listed(f.readCRL(f.root.Authority), f.healthWCA.JSON.Serial()), true)
	}
}

func TestOnlyThePinnedRootAndItsSuccessorsAreImported(t *testing.T) {
	f := newFixture(t)
	old, next := f.root, &offlineRoot{CA: pkitest.NewRoot("next", f.time())}
	both := func() transcript {
		joined := next.transcript(f.time())
		joined.publications = append(old.transcript(f.time()).publications, joined.publications...)
		return joined
	}
	wantCode(t, "another root", f.importTranscript(t.Context(), "admin", next.transcript(f.time())), Invalid)
	wantCode(t, "with no cross-certificate", f.importTranscript(t.Context(), "admin", both()), Invalid)
	wantCode(t, "not a transcript", f.Import(t.Context(), f.admin, []byte(`{"format":"other"}`)), Invalid)

	cross := old.Certify(pkitest.Unsigned("next", next.JSON.PublicKey, f.time().Add(-time.Hour), f.time().Add(100*day), warrant.AllDomains))
	old.publication.Issued = append(old.publication.Issued, cross)
	check(t, f.importTranscript(t.Context(), "admin", both()))
	f.root = next
	f.addIssuer(IssuerRequest{Name: "health"}, 365*day, pharmacology)
	c := f.certify(application("drugs", pkitest.NewKey()))
	for _, root := range []*offlineRoot{old, next} {
		f.config.Roots = []warrant.WCACertificate{root.JSON}
		if _, err := f.verify(c); err != nil {
			t.Errorf("pinning %s: %v", root.JSON.ID, err)
		}
	}
	f.advance(101 * day)
	wantEqual(t, "chain after the overlap", len(must(f.Certificate(t.Context(), c.Serial)).Credential.ChainProof()), 1)
}

func TestAWCADelegatesANarrowerScopeToAnotherDaemon(t *testing.T) {
	hsm := softhsmtest.New(t)
	ours, theirs := hsm.Token("ours"), hsm.Token("theirs")
	f := newEmptyFixture(t, ours, nil)
	health := f.addIssuer(IssuerRequest{Name: "health"}, 365*day, pharmacology, genomics)
	other := newEmptyFixture(t, theirs, f.root)
	csrs := must(other.RequestIssuer(t.Context(), other.admin, IssuerRequest{Name: "drugs"}))
	d := Delegation{Name: "drugs", Parent: "health", CSR: csrs.WCA, LogCSR: csrs.Log, Organization: "Institute", Basis: "Agreement", Scope: []string{"meteorology"}}
	_, err := f.Delegate(t.Context(), f.admin, d)
	wantCode(t, "outside the parent's scope", err, Invalid)

	d.Scope = []string{"Pharmacology"}
	file := must(f.Delegate(t.Context(), f.admin, d))
	wantCode(t, "edited", other.Import(t.Context(), other.admin, bytes.Replace(file, []byte("Institute"), []byte("Ministry!"), 1)), Invalid)
	wantCode(t, "by a daemon without the key", f.Import(t.Context(), f.admin, file), Conflict)
	check(t, other.Import(t.Context(), other.admin, file))

	c := other.certify(application("drugs", pkitest.NewKey()))
	links := must(other.verify(c)).Links()
	wantEqual(t, "links", len(links), 3)
	wantEqual(t, "the parent's word on the WCA", f.askOCSP(links[1].Serial, health.X509), "good")
	wantEqual(t, "the log's certificates", len(other.hierarchy.Load().logCertificates), 1)
	wantEqual(t, "the parent's own issuer", f.certify(application("ours", pkitest.NewKey())).IssuerKeyID, health.JSON.PublicKey.ID())

	must(f.RevokeIssuer(t.Context(), f.admin, "drugs", warrant.StandingChange))
	wantEqual(t, "after revocation", f.askOCSP(links[1].Serial, health.X509), "revoked for 3")
	wantEqual(t, "on the parent's CRL", listed(f.readCRL(health), links[1].Serial), true)
	_, err = f.Delegate(t.Context(), f.admin, d)
	wantCode(t, "the revoked key again", err, KeyRevoked)
}

func TestRevokingAWCAStopsThoseBelowIt(t *testing.T) {
	f := newFixture(t)
	csrs := must(f.RequestIssuer(t.Context(), f.admin, IssuerRequest{Name: "drugs"}))
	must(f.Delegate(t.Context(), f.admin, Delegation{Name: "drugs", Parent: "health", CSR: csrs.WCA, Organization: "O", Basis: "B", Scope: []string{"pharmacology"}}))
	c := f.certify(application("drugs", pkitest.NewKey()))
	wantEqual(t, "issuer", c.Credential.Source().Issuer, csrs.ID)
	must(f.RevokeIssuer(t.Context(), f.admin, "health", warrant.KeyCompromise))
	wantEqual(t, "status", must(f.Certificate(t.Context(), c.Serial)).Status, registry.IssuerRevoked)
	_, err := f.Enrol(t.Context(), application("next", pkitest.NewKey()))
	wantCode(t, "a new source", err, NoIssuer)
}

func (f *fixture) delegate(parent string, request IssuerRequest, name string, scope ...string) error {
	csr := must(f.RequestIssuer(f.t.Context(), f.admin, request)).WCA
	_, err := f.Delegate(f.t.Context(), f.admin, Delegation{Name: name, Parent: parent, CSR: csr, Organization: "O", Basis: "B", Scope: scope})
	return err
}

func TestADelegateCannotPoseAsAnotherOrCertifyItsAncestor(t *testing.T) {
	f := newFixture(t)
	check(t, f.delegate("health", IssuerRequest{Name: "genes"}, "genes", "genomics"))
	wantCode(t, "a name that the admin did not give", f.delegate("health", IssuerRequest{Name: "genes"}, "partner", "genomics"), Invalid)
	wantCode(t, "the root's name", f.delegate("health", IssuerRequest{Name: "root"}, "root", "genomics"), Conflict)
	wantCode(t, "its parent's key", f.delegate("genes", IssuerRequest{Name: "health", Renew: true}, "health", "genomics"), Conflict)
	wantCode(t, "a rotation under the same parent", f.delegate("health", IssuerRequest{Name: "genes"}, "genes", "genomics"), "")
}

func TestAChainKeepsTheParentsCertificateThatCoversTheChild(t *testing.T) {
	f := newFixture(t)
	check(t, f.delegate("health", IssuerRequest{Name: "child"}, "child", "genomics", "pharmacology"))
	f.advance(day)
	f.addIssuer(IssuerRequest{Name: "health", Renew: true}, 10*365*day, pharmacology)
	_, err := f.verify(f.certify(application("drugs", pkitest.NewKey())))
	check(t, err)
}
