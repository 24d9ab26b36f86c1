package ca

import (
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func TestAnAuditedApplicationYieldsBothEncodingsForAYear(t *testing.T) {
	f := newFixture(t)
	_, edKey, _ := ed25519.GenerateKey(nil)
	for name, key := range map[string]crypto.Signer{"ed25519": edKey, "p256": pkitest.NewKey()} {
		e := f.apply(application(name, key))
		wantEqual(t, "before the audit", e.State, registry.Pending)
		wantEqual(t, "asked again", f.apply(application(name, key)).ID, e.ID)
		_, err := f.Source(t.Context(), e.SourceID)
		wantCode(t, "look-up before the audit", err, NotFound)

		c := f.certify(application(name, key))
		_, err = f.verify(c)
		check(t, err)
		source, twin := c.Credential.Source(), must(x509.ParseCertificate(c.X509[0]))
		check(t, twin.CheckSignatureFrom(f.healthWCA.X509))
		wantEqual(t, "the twin's serial", twin.SerialNumber.Cmp(source.Serial().Int()), 0)
		wantEqual(t, "validity", twin.NotAfter.Sub(twin.NotBefore), 365*day)
		wantEqual(t, "audit date", source.Anchor.AuditDate, f.time().Format(time.DateOnly))
		wantEqual(t, "audit id length", len(source.Anchor.AuditID), 32)
		wantEqual(t, "OCSP", f.askOCSP(c.Serial, f.healthWCA.X509), "good")

		wantEqual(t, "audit", must(f.Enrolment(t.Context(), e.ID)).Audits[0], registry.Audit{Auditor: "admin", Time: f.time(), Evidence: "private evidence"})
		wantEqual(t, "audits shown to the applicant", len(f.apply(application(name, key)).Audits), 0)
	}
}

func TestUnfitApplicationsAreRefusedAndLeaveNoTrace(t *testing.T) {
	f := newFixture(t)
	taken := pkitest.NewKey()
	f.certify(application("taken", taken))
	before := must(f.store.Head(t.Context()))
	for name, tc := range map[string]struct {
		change func(*registry.Application)
		want   Code
	}{
		"no proof of possession": {func(a *registry.Application) { a.CSR = must(pki.ParseCSR(a.CSR)).DER; a.CSR[len(a.CSR)-1] ^= 1 }, Invalid},
		"another source's CSR":   {func(a *registry.Application) { a.CSR = must(pki.NewCSR(pkitest.NewKey(), "urn:wca:source:other")) }, Invalid},
		"id in capitals":         {func(a *registry.Application) { a.SourceID = "urn:wca:source:TAKEN" }, Invalid},
		"no organization":        {func(a *registry.Application) { a.Organization = " " }, Invalid},
		"reordered text":         {func(a *registry.Application) { a.Organization = "Agency\u202egpj" }, Invalid},
		"terminal escape":        {func(a *registry.Application) { a.Basis = "\x1b[2J" }, Invalid},
		"long basis":             {func(a *registry.Application) { a.Basis = strings.Repeat("x", 1025) }, Invalid},
		"all domains":            {func(a *registry.Application) { a.Domain = warrant.AllDomains }, Invalid},
		"unregistered domain":    {func(a *registry.Application) { a.Domain = "urn:wca:domain:astrology" }, NotFound},
		"domain out of scope":    {func(a *registry.Application) { a.Domain = "urn:wca:domain:meteorology" }, NoIssuer},
		"follows nothing":        {func(a *registry.Application) { a.Follows = "1234" }, NotFound},
		"another source's key":   {func(a *registry.Application) { a.CSR = application("x", taken).CSR }, KeyBound},
		"someone else's id":      {func(a *registry.Application) { a.SourceID = "urn:wca:source:taken" }, SourceIDTaken},
		"endorsed by a stranger": {func(a *registry.Application) {
			a.SourceID = "urn:wca:source:taken"
			check(t, a.Endorse(must(pki.ParseCSR(a.CSR)).Key, pkitest.NewKey()))
		}, SourceIDTaken},
		"endorsement for another key": {func(a *registry.Application) {
			a.SourceID = "urn:wca:source:taken"
			check(t, a.Endorse(pkitest.PublicKey(pkitest.NewKey()), taken))
		}, SourceIDTaken},
		"a replayed CSR with a new owner": {func(a *registry.Application) { *a = application("taken", taken); a.Organization = "Other" }, SourceIDTaken},
	} {
		a := application("drugs", pkitest.NewKey())
		tc.change(&a)
		_, err := f.Enrol(t.Context(), a)
		wantCode(t, name, err, tc.want)
	}
	wantEqual(t, "head", must(f.store.Head(t.Context())), before)
	wantEqual(t, "pending", must(f.store.CountPending(t.Context())), 0)
}

func TestOfRivalApplicationsOnlyOneIsIssued(t *testing.T) {
	f := newFixture(t)
	shared := pkitest.NewKey()
	for what, rivals := range map[string][2]registry.Application{
		"one id":  {application("drugs", pkitest.NewKey()), application("drugs", pkitest.NewKey())},
		"one key": {application("first", shared), application("second", shared)},
	} {
		ids := []string{f.apply(rivals[0]).ID, f.apply(rivals[1]).ID}
		var auditors sync.WaitGroup
		for _, id := range append(ids, ids...) {
			auditors.Go(func() {
				if _, err := f.Approve(t.Context(), f.admin, id, "checked"); err != nil && codeOf(err) == "" {
					t.Error(err)
				}
			})
		}
		auditors.Wait()
		issued := 0
		for _, id := range ids {
			if must(f.Enrolment(t.Context(), id)).State == registry.Issued {
				issued++
			}
		}
		wantEqual(t, what, issued, 1)
	}
	for _, source := range must(f.Sources(t.Context(), "", "")).Sources {
		wantEqual(t, "certificates of "+string(source.ID), len(source.Certificates), 1)
	}
}

func TestApproversMustBeDistinctAndInGoodStanding(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Approvals = 2 })
	first, firstAgain := f.appointAuditor("first"), f.appointAuditor("FIRST")
	second, third := f.appointAuditor("second"), f.appointAuditor("third")
	id := f.apply(application("drugs", pkitest.NewKey())).ID
	approve := func(by registry.Operator) (registry.State, error) {
		e, err := f.Approve(t.Context(), by, id, "checked")
		return e.State, err
	}

	_, err := f.Approve(t.Context(), first, id, " ")
	wantCode(t, "no evidence", err, Invalid)
	wantEqual(t, "one approval", must(approve(first)), registry.Pending)
	_, err = approve(firstAgain)
	wantCode(t, "the same person with another certificate", err, Conflict)
	must(f.Dismiss(t.Context(), f.admin, "first"))
	wantEqual(t, "one void and one good", must(approve(second)), registry.Pending)
	wantEqual(t, "two good", must(approve(third)), registry.Issued)
	_, err = approve(f.admin)
	wantCode(t, "after issuance", err, Conflict)
}

func TestRejectionStandsUntilAnExplicitSecondTry(t *testing.T) {
	f := newFixture(t)
	a := application("drugs", pkitest.NewKey())
	id := f.apply(a).ID
	must(f.Reject(t.Context(), f.admin, id, "no mandate"))
	wantEqual(t, "asked again", f.apply(a).Rejection, "no mandate")
	_, err := f.Approve(t.Context(), f.admin, id, "checked")
	wantCode(t, "approval after rejection", err, Conflict)

	a.Follows = id
	second := f.apply(a)
	for state, want := range map[registry.State]string{registry.Pending: second.ID, registry.Rejected: id} {
		page := must(f.Enrolments(t.Context(), state, ""))
		if len(page) != 1 || page[0].ID != want || len(must(f.Enrolments(t.Context(), state, want))) != 0 {
			t.Errorf("%s: %+v", state, page)
		}
	}
}

func TestRenewalNeedsANewAuditAndRotationOverlaps(t *testing.T) {
	f := newFixture(t)
	key, nextKey := pkitest.NewKey(), pkitest.NewKey()
	first := f.certify(application("drugs", key))
	f.advance(100 * day)

	renewal := application("drugs", key)
	renewal.Follows = first.Serial.String()
	e := f.apply(renewal)
	if e.State != registry.Pending || e.Kind != registry.Renewal || e.Approvals != 0 {
		t.Fatalf("a renewal starts as %+v", e)
	}
	renewed := f.certify(renewal)
	wantEqual(t, "extension", renewed.ValidUntil.Sub(first.ValidUntil), 100*day)

	rotation := application("drugs", nextKey)
	check(t, rotation.Endorse(pkitest.PublicKey(nextKey), key))
	wantEqual(t, "kind", f.apply(rotation).Kind, registry.Rotation)
	for _, c := range []registry.Certificate{first, renewed, f.certify(rotation)} {
		wantEqual(t, "during the overlap", f.askOCSP(c.Serial, f.healthWCA.X509), "good")
	}
}

func TestAStolenKeyCannotRotateOnceItIsRevoked(t *testing.T) {
	f := newFixture(t)
	stolen, thiefs := pkitest.NewKey(), pkitest.NewKey()
	c := f.certify(application("drugs", stolen))
	rotation := application("drugs", thiefs)
	check(t, rotation.Endorse(pkitest.PublicKey(thiefs), stolen))
	id := f.apply(rotation).ID
	f.revokeFor(c.Serial.String(), warrant.KeyCompromise)

	_, err := f.Approve(t.Context(), f.admin, id, "looked fine")
	wantCode(t, "the thief's rotation", err, SourceIDTaken)
	again := application("drugs", stolen)
	again.Follows = c.Serial.String()
	_, err = f.Enrol(t.Context(), again)
	wantCode(t, "the stolen key", err, KeyRevoked)

	recovery := application("drugs", pkitest.NewKey())
	wantEqual(t, "the owner's new key", f.apply(recovery).Kind, registry.Recovery)
	recovery.Organization = "Someone Else"
	_, err = f.Enrol(t.Context(), recovery)
	wantCode(t, "another organization", err, SourceIDTaken)
}

func TestQueueIsBoundedAndStaleEnrolmentsLeaveIt(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.MaxPending = 1 })
	key := pkitest.NewKey()
	f.certify(application("certified", key))
	id := f.apply(application("first", pkitest.NewKey())).ID
	for i, want := range []Code{"", "", "", "", QueueFull} {
		replayed := application("certified", key)
		replayed.Basis = strings.Repeat("x", i+1)
		_, err := f.Enrol(t.Context(), replayed)
		wantCode(t, "a certified source's own places", err, want)
	}
	endorsed := application("certified", key)
	endorsed.Basis = "A new mandate"
	check(t, endorsed.Endorse(pkitest.PublicKey(key), key))
	f.apply(endorsed)
	_, err := f.Enrol(t.Context(), application("second", pkitest.NewKey()))
	wantCode(t, "a full queue", err, QueueFull)
	f.advance(91 * day)
	check(t, f.maintain(t.Context()))
	wantEqual(t, "the stale one", must(f.Enrolment(t.Context(), id)).State, registry.Rejected)
	f.apply(application("second", pkitest.NewKey()))
}

func TestAddedDomainServesOnceAWCACoversIt(t *testing.T) {
	f := newFixture(t)
	wantEqual(t, "the draft's domains", len(must(f.Domains(t.Context()))), 10)
	added := must(f.AddDomain(t.Context(), f.admin, registry.Domain{ID: "Seismology", Description: "Earthquakes"}))
	_, err := f.AddDomain(t.Context(), f.admin, added)
	wantCode(t, "twice", err, Conflict)

	a := application("quakes", pkitest.NewKey())
	a.Domain = added.ID
	_, err = f.Enrol(t.Context(), a)
	wantCode(t, "with no WCA", err, NoIssuer)
	earth := f.addIssuer(IssuerRequest{Name: "earth"}, 30*day, added.ID)
	c := f.certify(a)
	wantEqual(t, "end, under a WCA that ends sooner", c.ValidUntil, earth.X509.NotAfter)
	wantEqual(t, "issuer of another domain", f.certify(application("drugs", pkitest.NewKey())).Credential.Source().Issuer, f.healthWCA.JSON.ID)

	if page := must(f.Sources(t.Context(), added.ID, "")); len(page.Sources) != 1 || page.Sources[0].Certificates[0].Serial != c.Serial {
		t.Errorf("by domain: %+v", page)
	}
	if page := must(f.Sources(t.Context(), "", "urn:wca:source:drugs")); len(page.Sources) != 1 || page.Sources[0].ID != a.SourceID {
		t.Errorf("after drugs: %+v", page)
	}
}

func TestHostsArePartOfTheApplicationThatIsAudited(t *testing.T) {
	f := newFixture(t)
	a := application("drugs", pkitest.NewKey())
	without := f.apply(a)
	a.Hosts = []string{"a.example", "b.example"}
	with := f.apply(a)
	wantEqual(t, "one enrolment for both", with.ID == without.ID, false)
	wantEqual(t, "shown to auditors", strings.Join(must(f.Enrolment(t.Context(), with.ID)).Hosts, " "), "a.example b.example")

	for _, hosts := range [][]string{{"b.example", "a.example"}, {"A.example"}, {"*.example"}} {
		a.Hosts = hosts
		_, err := f.Enrol(t.Context(), a)
		wantCode(t, hosts[0], err, Invalid)
	}
}
