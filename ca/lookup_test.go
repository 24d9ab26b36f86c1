package ca

import (
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func TestSearchFindsTextAsItIsTyped(t *testing.T) {
	f := newFixture(t)
	for name, organization := range map[string]string{"drug_db": "100% Pharma!", "drugsdb": "Agence du Médicament", "genes": "Drug Genomics"} {
		a := application(name, pkitest.NewKey())
		if a.Organization = organization; name == "genes" {
			a.Domain = genomics
		}
		f.certify(a)
	}
	for _, tc := range []struct {
		text   string
		domain warrant.Domain
		after  warrant.SourceID
		want   string
	}{
		{text: "g_d", want: "drug_db"}, {text: "%", want: "drug_db"}, {text: "a!", want: "drug_db"},
		{text: " MéDICAMENT ", want: "drugsdb"}, {text: "urn:wca:source:genes", want: "genes"},
		{text: "URN:WCA:Source:Genes", want: "genes"},
		{text: "source"}, {text: "' OR ''='"},
		{text: "DRUG", domain: genomics, want: "genes"},
		{text: "drug", after: "urn:wca:source:drugsdb", want: "genes"},
	} {
		var names []string
		for _, source := range must(f.SearchSources(t.Context(), tc.text, tc.domain, tc.after)).Sources {
			names = append(names, source.ID.Name())
		}
		wantEqual(t, tc.text, strings.Join(names, " "), tc.want)
	}
	_, err := f.SearchSources(t.Context(), "a\x00", "", "")
	wantCode(t, "a NUL", err, Invalid)
}

func TestExpiringLeavesOutWhatIsRenewedRevokedOrOver(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Validity = 30 * day })
	f.certify(application("over", pkitest.NewKey()))
	f.advance(10 * day)
	first := f.certify(application("first", pkitest.NewKey()))
	f.revokeFor(f.certify(application("revoked", pkitest.NewKey())).Subject, warrant.OperatorDecision)
	renewal := application("renewed", pkitest.NewKey())
	renewal.Follows = f.certify(renewal).Serial.String()
	f.advance(day)
	f.certify(application("second", pkitest.NewKey()))
	f.advance(20 * day)
	f.certify(renewal)

	expiring := func(within time.Duration, after warrant.Serial) (names string) {
		for _, c := range must(f.Expiring(t.Context(), within, after)) {
			names += warrant.SourceID(c.Subject).Name() + " "
		}
		return names
	}
	wantEqual(t, "in a week", expiring(7*day, warrant.Serial{}), "")
	wantEqual(t, "in two weeks", expiring(14*day, warrant.Serial{}), "first second ")
	wantEqual(t, "in a year, after the first", expiring(365*day, first.Serial), "second renewed ")
}

func TestARenewalUnderARevokedIssuerHidesNoExpiry(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Validity = 30 * day })
	renewal := application("drugs", pkitest.NewKey())
	first := f.certify(renewal)
	f.advance(20 * day)
	f.addIssuer(IssuerRequest{Name: "newer"}, 365*day, pharmacology)
	renewal.Follows = first.Serial.String()
	f.certify(renewal)
	wantEqual(t, "while the renewal stands", len(must(f.Expiring(t.Context(), 14*day, warrant.Serial{}))), 0)

	must(f.RevokeIssuer(t.Context(), f.admin, "newer", warrant.KeyCompromise))
	if got := must(f.Expiring(t.Context(), 14*day, warrant.Serial{})); len(got) != 1 || got[0].Serial != first.Serial {
		t.Errorf("once its issuer is revoked: got %v, want only %s", got, first.Serial)
	}
}

func TestRevocableForetellsWhatRevokeDoes(t *testing.T) {
	f := newFixture(t, func(c *Config) { c.Validity = 30 * day })
	key, nextKey := pkitest.NewKey(), pkitest.NewKey()
	f.certify(application("over", pkitest.NewKey()))
	expired := f.certify(application("drugs", key)).Serial.String()
	f.advance(20 * day)
	renewal, rotation := application("drugs", key), application("drugs", nextKey)
	renewal.Follows = expired
	check(t, rotation.Endorse(pkitest.PublicKey(nextKey), key))
	f.certify(renewal)
	f.certify(rotation)
	f.advance(20 * day)

	outcome := func(certificates []registry.Certificate, err error) (text string) {
		for _, c := range certificates {
			text += c.Serial.String() + " "
		}
		return text + string(codeOf(err))
	}
	unknown := strings.Repeat("4", 32)
	for _, reason := range []warrant.Trigger{"whim", warrant.OperatorDecision, " Key-Compromise"} {
		for _, target := range []string{expired, "Drugs", "over", "nobody", unknown, "serial=" + unknown, "a b", f.healthWCA.JSON.Serial().String()} {
			before := must(f.store.Head(t.Context()))
			foretold := outcome(f.Revocable(t.Context(), target, reason))
			wantEqual(t, "head", must(f.store.Head(t.Context())), before)
			wantEqual(t, target+" for "+string(reason), foretold, outcome(f.Revoke(t.Context(), f.admin, target, reason)))
		}
	}
}
