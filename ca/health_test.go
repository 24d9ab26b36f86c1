package ca

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

func hasFinding(findings []Finding, level Level, text string) bool {
	return slices.ContainsFunc(findings, func(f Finding) bool { return f.Level == level && strings.Contains(f.Check+": "+f.Detail, text) })
}

func wantFinding(t *testing.T, f *fixture, level Level, text string) {
	t.Helper()
	if findings := f.Health(t.Context()); !hasFinding(findings, level, text) {
		t.Errorf("no %s with %q in %+v", level, text, findings)
	}
}

func wantHealthy(t *testing.T, f *fixture) {
	t.Helper()
	if findings := f.Health(t.Context()); hasFinding(findings, Warning, "") || hasFinding(findings, Failure, "") {
		t.Errorf("not healthy: %+v", findings)
	}
}

func TestCRLsRefreshThemselvesAndAStalledOneFailsTheHealthCheck(t *testing.T) {
	f := newFixture(t)
	first := f.readCRL(f.healthWCA)
	f.advance(7 * time.Hour)
	check(t, f.maintain(t.Context()))
	wantEqual(t, "a young CRL's number", f.readCRL(f.healthWCA).Number.Int64(), first.Number.Int64())
	wantHealthy(t, f)

	f.advance(10 * time.Hour)
	wantFinding(t, f, Failure, "has not been refreshed")
	check(t, f.maintain(t.Context()))
	wantHealthy(t, f)
	f.advance(time.Hour)
	if next := f.readCRL(f.healthWCA); !next.ThisUpdate.Equal(first.ThisUpdate.Add(17*time.Hour)) || next.Number.Cmp(first.Number) <= 0 {
		t.Errorf("with nothing revoked, the next CRL is number %d of %s", next.Number, next.ThisUpdate)
	}
}

func TestWhatIsAboutToEndIsReportedWellBeforeAndNeverServedAfter(t *testing.T) {
	f := newFixture(t)
	f.advance(151 * day)
	wantFinding(t, f, Warning, "CRL of root")
	wantFinding(t, f, Warning, "OCSP delegate of root")
	f.advance(30 * day)
	wantFinding(t, f, Failure, "CRL of root")
	if _, err := f.CRL(t.Context(), f.root.JSON.PublicKey.ID()); err == nil {
		t.Error("the root's CRL is served past its end")
	}
	wantEqual(t, "an expired delegate", f.askOCSP(f.healthWCA.JSON.Serial(), f.root.X509), "ocsp: error from server: unauthorized")
	f.advance(4*365*day + 100*day)
	wantFinding(t, f, Warning, "certificate of health")
	f.advance(90 * day)
	wantFinding(t, f, Failure, "certificate of health")
}

func TestWhileTheTokenIsAwayRevocationAndCachedOCSPGoOnAndIssuanceWaits(t *testing.T) {
	f := newFixture(t)
	cached, doomed := f.certify(application("cached", pkitest.NewKey())), f.certify(application("doomed", pkitest.NewKey()))
	for _, c := range []registry.Certificate{cached, doomed} {
		wantEqual(t, "before", f.askOCSP(c.Serial, f.healthWCA.X509), "good")
	}
	f.readCRL(f.healthWCA)
	waiting := application("waiting", pkitest.NewKey())
	putBack := f.token.Remove()

	if _, err := f.Approve(t.Context(), f.admin, f.apply(waiting).ID, "checked"); !errors.Is(err, keystore.ErrUnavailable) {
		t.Errorf("approval: %v", err)
	}
	f.revokeFor("doomed", warrant.KeyCompromise)
	wantEqual(t, "cached", f.askOCSP(cached.Serial, f.healthWCA.X509), "good")
	wantEqual(t, "revoked meanwhile", f.askOCSP(doomed.Serial, f.healthWCA.X509), "ocsp: error from server: try later")
	if _, err := f.CRL(t.Context(), doomed.IssuerKeyID); err == nil {
		t.Error("a CRL without the revocation is served")
	}
	wantFinding(t, f, Failure, "keystore")

	putBack()
	for deadline := time.Now().Add(time.Minute); f.maintain(t.Context()) != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the token was not found again")
		}
	}
	wantEqual(t, "the held-up enrolment", f.apply(waiting).State, registry.Issued)
	wantEqual(t, "revoked meanwhile", f.askOCSP(doomed.Serial, f.healthWCA.X509), "revoked for 1")
}

func TestAWrongSettingOpensNoCAAndMakesNoSecondOne(t *testing.T) {
	f := newFixture(t)
	f.stop()
	first := Appointment{Name: "admin", Role: registry.RoleAdmin, CSR: must(pki.NewCSR(pkitest.NewKey(), "admin"))}
	for want, change := range map[string]func(*Config){
		"keystore holds a CA's keys": func(c *Config) { c.Database = filepath.Join(t.TempDir(), "typo.db") },
		"another root":               func(c *Config) { c.Roots = []warrant.WCACertificate{pkitest.NewRoot("root", f.time()).JSON} },
		"at most 365 days":           func(c *Config) { c.Validity = 366 * day },
		"allow_vault":                func(c *Config) { c.Keystore = "vault:transit" },
		"file":                       func(c *Config) { c.Keystore = "ca.key" },
	} {
		config := f.config
		change(&config)
		_, openErr := Open(t.Context(), config)
		_, bootstrapErr := Bootstrap(t.Context(), config, first)
		for _, err := range []error{openErr, bootstrapErr} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}

func TestExaminationFindsAClockThatHasGoneBack(t *testing.T) {
	f := newFixture(t)
	if findings := Examine(t.Context(), f.config); hasFinding(findings, Failure, "") || !hasFinding(findings, Fine, "key wcad_wca_health_1") {
		t.Errorf("beside a running CA: %+v", findings)
	}
	f.advance(-10 * time.Minute)
	if findings := Examine(t.Context(), f.config); !hasFinding(findings, Failure, "clock") {
		t.Errorf("ten minutes back: %+v", findings)
	}
}
