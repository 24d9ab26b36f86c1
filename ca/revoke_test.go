package ca

import (
	"fmt"
	"strings"
	"testing"
	"time"

	xocsp "golang.org/x/crypto/ocsp"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func TestEachTriggerShowsInOCSPAndOnTheCRLAsSoonAsRevokeReturns(t *testing.T) {
	f := newFixture(t)
	number := f.readCRL(f.healthWCA).Number
	for trigger, code := range map[warrant.Trigger]int{
		warrant.KeyCompromise: xocsp.KeyCompromise, warrant.StandingChange: xocsp.AffiliationChanged,
		warrant.Misrepresentation: xocsp.PrivilegeWithdrawn, warrant.OperatorDecision: xocsp.CessationOfOperation,
	} {
		c := f.certify(application(string(trigger), pkitest.NewKey()))
		wantEqual(t, "cached before", f.askOCSP(c.Serial, f.healthWCA.X509), "good")
		f.revokeFor(c.Subject, trigger)
		wantEqual(t, string(trigger), f.askOCSP(c.Serial, f.healthWCA.X509), fmt.Sprint("revoked for ", code))

		crl := f.readCRL(f.healthWCA)
		newest := crl.RevokedCertificateEntries[0]
		if newest.SerialNumber.Cmp(c.Serial.Int()) != 0 || newest.ReasonCode != code || crl.Number.Cmp(number) <= 0 {
			t.Errorf("%s: CRL %d, after %d, lists %+v", trigger, crl.Number, number, newest)
		}
		number = crl.Number
	}
}

func TestASerialRevokesOneCertificateUnlessItsKeyIsCompromised(t *testing.T) {
	f := newFixture(t)
	key, nextKey := pkitest.NewKey(), pkitest.NewKey()
	first := f.certify(application("drugs", key))
	f.advance(200 * day)
	renewal, rotation := application("drugs", key), application("drugs", nextKey)
	renewal.Follows = first.Serial.String()
	check(t, rotation.Endorse(pkitest.PublicKey(nextKey), key))
	renewed, rotated := f.certify(renewal), f.certify(rotation)
	f.advance(200 * day) // the first has expired
	statuses := func() string {
		return fmt.Sprint(f.askOCSP(first.Serial, f.healthWCA.X509), "; ", f.askOCSP(renewed.Serial, f.healthWCA.X509), "; ", f.askOCSP(rotated.Serial, f.healthWCA.X509))
	}

	retiredAt := f.revokeFor("0x"+strings.ToUpper(renewed.Serial.String()), warrant.OperatorDecision)[0].RevokedAt
	wantEqual(t, "one retired", statuses(), "good; revoked for 5; good")
	f.advance(time.Hour)
	f.revokeFor(renewed.Serial.String(), warrant.KeyCompromise)
	wantEqual(t, "its key found compromised", statuses(), "revoked for 1; revoked for 1; good")
	again := f.revokeFor(renewed.Serial.String(), warrant.StandingChange)[0]
	if again.Reason != warrant.KeyCompromise || !again.RevokedAt.Equal(retiredAt) {
		t.Errorf("a later, milder reason left %+v", again)
	}
	wantEqual(t, "entries on the CRL", len(f.readCRL(f.healthWCA).RevokedCertificateEntries), 2)
}

func TestRevokingASourceClosesItsOpenEnrolments(t *testing.T) {
	f := newFixture(t)
	key := pkitest.NewKey()
	renewal := application("drugs", key)
	renewal.Follows = f.certify(application("drugs", key)).Serial.String()
	f.apply(renewal)
	f.revokeFor("Drugs", warrant.Misrepresentation)
	wantEqual(t, "the renewal", f.apply(renewal).State, registry.Rejected)
	renewal.Follows = f.apply(renewal).ID
	wantEqual(t, "what the next auditor is told", f.apply(renewal).RevokedFor, warrant.Misrepresentation)
	wantEqual(t, "the look-up", must(f.Source(t.Context(), renewal.SourceID)).Certificates[0].Status, registry.Revoked)
}

func TestMistakenRevocationsChangeNothing(t *testing.T) {
	f := newFixture(t)
	c := f.certify(application("drugs", pkitest.NewKey()))
	before := must(f.store.Head(t.Context()))
	for target, want := range map[string]Code{
		"nobody": NotFound, strings.Repeat("4", 32): NotFound, "0x" + strings.Repeat("4", 32): NotFound, "a b": Invalid, "": Invalid,
		f.healthWCA.JSON.Serial().String(): Conflict,
	} {
		_, err := f.Revoke(t.Context(), f.admin, target, warrant.KeyCompromise)
		wantCode(t, target, err, want)
	}
	_, err := f.Revoke(t.Context(), f.admin, c.Subject, "whim")
	wantCode(t, "an unknown reason", err, Invalid)
	wantEqual(t, "head", must(f.store.Head(t.Context())), before)
}

func TestASerialIsUnknownToAnyIssuerButItsOwn(t *testing.T) {
	f := newFixture(t)
	c := f.certify(application("drugs", pkitest.NewKey()))
	other := f.addIssuer(IssuerRequest{Name: "other"}, 365*day, genomics)
	wantEqual(t, "another issuer", f.askOCSP(c.Serial, other.X509), "unknown")
	wantEqual(t, "never issued", f.askOCSP(warrant.Serial{0x44}, f.healthWCA.X509), "unknown")
	wantEqual(t, "a WCA, by the root's delegate", f.askOCSP(other.JSON.Serial(), f.root.X509), "good")
}
