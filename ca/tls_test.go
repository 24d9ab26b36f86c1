package ca

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const host = "api.drugs.example"

// A hosted is a source with a host in its audit, and an open account. Its
// methods store what the ACME server would; the end-to-end tests have real clients.
type hosted struct {
	*fixture
	key     crypto.Signer
	source  registry.Certificate
	account string
}

func newHosted(t *testing.T) *hosted {
	h := &hosted{fixture: newFixture(t), key: pkitest.NewKey()}
	h.renew(host)
	h.account = must(h.grant()).KeyID
	check(t, h.write(t.Context(), func(ctx context.Context, tx *store.Tx) error {
		return tx.PutACMEAccount(ctx, store.ACMEAccount{ID: h.account, State: store.ACMEOpen})
	}))
	return h
}

func (h *hosted) renew(hosts ...string) {
	a := application("drugs", h.key)
	if a.Hosts = hosts; h.source.Subject != "" {
		a.Follows = h.source.Serial.String()
	}
	h.source = h.certify(a)
}

func (h *hosted) request(replace bool) backend.Request {
	return must(backend.NewRequest(h.source.Credential.Source(), h.key, h.time(), replace))
}

func (h *hosted) grant() (backend.Credentials, error) {
	return h.ACME().Grant(h.t.Context(), h.request(false))
}

// order stores an order for a day's certificate, whose challenge had the given outcome.
func (h *hosted) order(a store.ACMEAuthorization) string {
	o := store.ACMEOrder{
		ID: rand.Text(), AccountID: h.account, ExpiresAt: h.time().Add(time.Hour),
		NotBefore: h.time(), NotAfter: h.time().Add(day), Authorizations: []store.ACMEAuthorization{a},
	}
	check(h.t, h.write(h.t.Context(), func(ctx context.Context, tx *store.Tx) error {
		check(h.t, tx.AddACMEOrder(ctx, o))
		return tx.SettleACMEAuthorization(ctx, o.ID, a)
	}))
	return o.ID
}

var proven = store.ACMEAuthorization{Host: host, Challenge: "http-01"}

// fulfil sends a request that asks for more than it may have.
func (h *hosted) fulfil(order string, key crypto.Signer) (registry.Certificate, error) {
	request := &x509.CertificateRequest{
		Subject:  pkix.Name{CommonName: "drugs", OrganizationalUnit: []string{"WCA source"}},
		DNSNames: []string{host, "other.example"}, URIs: []*url.URL{must(url.Parse("urn:wca:source:drugs"))},
	}
	return h.ACME().Issue(h.t.Context(), h.account, order, must(x509.ParseCertificateRequest(must(x509.CreateCertificateRequest(rand.Reader, request, key)))))
}

func (h *hosted) obtain() registry.Certificate {
	return must(h.fulfil(h.order(proven), pkitest.NewKey()))
}

func (h *hosted) listed(c registry.Certificate) bool {
	return slices.ContainsFunc(h.readCRL(h.healthWCA).RevokedCertificateEntries, func(e x509.RevocationListEntry) bool {
		return e.SerialNumber.Cmp(c.Serial.Int()) == 0
	})
}

func TestATLSCertificateIsLoggedAndNeverPassesForASources(t *testing.T) {
	h := newHosted(t)
	_, edKey, _ := ed25519.GenerateKey(nil)
	for _, key := range []crypto.Signer{pkitest.NewKey(), edKey, must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))} {
		c := must(h.fulfil(h.order(proven), key))
		leaf := must(x509.ParseCertificate(c.X509[0]))
		check(t, leaf.CheckSignatureFrom(h.healthWCA.X509))
		wantEqual(t, "names", fmt.Sprint(leaf.Subject, leaf.DNSNames, leaf.URIs), "OU=WCA TLS [api.drugs.example] []")
		wantEqual(t, "uses", slices.Equal(leaf.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}) && leaf.UnknownExtKeyUsage == nil, true)
		wantEqual(t, "OCSP", h.askOCSP(c.Serial, h.healthWCA.X509), "good")
		wantEqual(t, "in the log, under", must(h.store.Leaf(t.Context(), c.LogIndex)).TLS.SourceSerial, h.source.Serial)
		wantEqual(t, "credential", c.Credential, nil)
		must(h.Log().Proof(t.Context(), c.Serial))
		_, err := h.Authenticate(t.Context(), leaf)
		wantCode(t, "as an operator's", err, NotFound)
		_, err = h.ACME().Grant(t.Context(), backend.Request{Serial: c.Serial})
		wantCode(t, "to ask for credentials", err, Invalid)
		if _, isWarrantKey := warrant.NewPublicKey(key.Public()); isWarrantKey == nil {
			_, err = h.Enrol(t.Context(), application("drugs", key))
			wantCode(t, "its key as the source's", err, KeyBound)
		}
	}
	wantEqual(t, "the source's certificates", len(must(h.Source(t.Context(), "urn:wca:source:drugs")).Certificates), 1)
	wantEqual(t, "coming expiries", len(must(h.Expiring(t.Context(), 30*day, warrant.Serial{}))), 0)
	wantEqual(t, "open intents", len(must(h.store.OpenIntents(t.Context(), h.time()))), 0)
}

func TestOnlyAProvenOrderWithinTheAuditIsFulfilledAndOnlyOnce(t *testing.T) {
	h := newHosted(t)
	for what, a := range map[string]store.ACMEAuthorization{
		"untried": {Host: host}, "failed": {Host: host, Challenge: "http-01", ErrorType: "connection"},
		"unaudited": {Host: "other.example", Challenge: "http-01"},
	} {
		_, err := h.fulfil(h.order(a), pkitest.NewKey())
		wantCode(t, what, err, Conflict)
	}
	order, results := h.order(proven), make(chan error)
	for range 4 {
		go func() { _, err := h.fulfil(order, pkitest.NewKey()); results <- err }()
	}
	codes := []Code{codeOf(<-results), codeOf(<-results), codeOf(<-results), codeOf(<-results)}
	slices.Sort(codes)
	wantEqual(t, "four at once", fmt.Sprintf("%q", codes), `["" "conflict" "conflict" "conflict"]`)
	wantEqual(t, "certificates", len(must(h.store.TLSCertificatesOf(t.Context(), h.source.Subject, h.time()))), 1)

	order = h.order(proven)
	h.advance(2 * time.Hour)
	_, err := h.fulfil(order, pkitest.NewKey())
	wantCode(t, "an expired order", err, Conflict)

	h.advance(364 * day)
	_, err = h.fulfil(h.order(proven), pkitest.NewKey())
	wantCode(t, "past the source's own end", err, Conflict)
	h.renew(host)
	h.obtain()
	order = h.order(proven)
	h.renew("new.example")
	_, err = h.fulfil(order, pkitest.NewKey())
	wantCode(t, "a host that a renewal dropped", err, Conflict)
}

func TestTLSCertificatesEndWithTheirSource(t *testing.T) {
	h := newHosted(t)
	first, old := h.source, h.obtain()
	h.renew(host)
	alone, last := h.obtain(), h.obtain()
	h.revokeFor(alone.Serial.String(), warrant.KeyCompromise)
	h.revokeFor(first.Serial.String(), warrant.OperatorDecision)
	wantEqual(t, "under the revoked certificate", h.askOCSP(old.Serial, h.healthWCA.X509), "revoked for 5")
	wantEqual(t, "under the renewal", h.askOCSP(last.Serial, h.healthWCA.X509), "good")
	wantEqual(t, "the renewal", h.askOCSP(h.source.Serial, h.healthWCA.X509), "good")

	order := h.order(proven)
	h.revokeFor("drugs", warrant.Misrepresentation)
	wantEqual(t, "OCSP", h.askOCSP(last.Serial, h.healthWCA.X509), "revoked for 9")
	wantEqual(t, "on the CRL", h.listed(last), true)
	wantEqual(t, "in the feed", slices.Contains(must(statusSource{h.CA}.RevocationsAfter(t.Context(), 0)).Serials, last.Serial), true)
	_, err := h.fulfil(order, pkitest.NewKey())
	wantCode(t, "an order from before", err, Conflict)
	_, err = h.grant()
	wantCode(t, "new credentials", err, Conflict)

	h.renew(host)
	_, err = h.fulfil(order, pkitest.NewKey())
	wantCode(t, "the old account, once the source is certified again", err, Conflict)

	h.advance(day + time.Hour)
	wantEqual(t, "on the first CRL after its end", h.listed(last), true)
	h.advance(2 * day)
	wantEqual(t, "on later ones", h.listed(last), false)
	wantEqual(t, "a source's certificate on later ones", h.listed(first), true)
}

func TestAMonitorTellsATLSCertificatesRevocationFromItsSources(t *testing.T) {
	h := newHosted(t)
	c := h.obtain()
	h.revokeFor("drugs", warrant.KeyCompromise)
	details := map[string]string{}
	for i := range must(h.store.Head(t.Context())).Log.N {
		if news, _ := (translog.Watch{}).News(i, must(h.store.Leaf(t.Context(), i))); news.Event == "revoked" {
			details[news.Serial] = news.Detail
		}
	}
	wantEqual(t, "the source's", details[h.source.Serial.String()], "key-compromise")
	wantEqual(t, "the TLS certificate's", details[c.Serial.String()], "TLS, key-compromise")
}

func TestTLSCertificatesShareTheirSourcesIssuerAcrossARotation(t *testing.T) {
	h := newHosted(t)
	h.addIssuer(IssuerRequest{Name: "newer"}, 5*365*day, pharmacology)
	c := h.obtain()
	must(h.RevokeIssuer(t.Context(), h.admin, "health", warrant.KeyCompromise))
	wantEqual(t, "status", must(h.Certificate(t.Context(), c.Serial)).Status, registry.IssuerRevoked)
	_, err := h.fulfil(h.order(proven), pkitest.NewKey())
	wantCode(t, "another", err, Conflict)
}

func TestCredentialsNeedAFreshSignatureByTheSourcesKey(t *testing.T) {
	h := newHosted(t)
	grant := func(r backend.Request) error { _, err := h.ACME().Grant(t.Context(), r); return err }
	source := h.source.Credential.Source()
	altered, once := h.request(false), h.request(false)
	altered.Replace = true
	wantCode(t, "another key", grant(must(backend.NewRequest(source, pkitest.NewKey(), h.time(), false))), Invalid)
	wantCode(t, "altered", grant(altered), Invalid)
	wantCode(t, "old", grant(must(backend.NewRequest(source, h.key, h.time().Add(-6*time.Minute), false))), Invalid)
	wantCode(t, "the first time", grant(once), "")
	wantCode(t, "sent again", grant(once), Conflict)

	for range maxAccounts - 2 {
		must(h.grant())
	}
	wantCode(t, "one too many", grant(h.request(false)), Conflict)
	wantCode(t, "in place of the others", grant(h.request(true)), "")
	_, err := h.fulfil(h.order(proven), pkitest.NewKey())
	wantCode(t, "an account that was replaced", err, Conflict)
	h.advance(2 * day)
	must(h.grant())
	wantEqual(t, "accounts kept", len(must(h.store.ACMEAccountsOf(t.Context(), h.source.KeyID))), 1)
}

func TestASourceHasABoundedNumberOfTLSCertificates(t *testing.T) {
	h := newHosted(t)
	leaf := must(h.store.Leaf(t.Context(), h.obtain().LogIndex)).TLS
	check(t, h.update(t.Context(), func(ctx context.Context, tx *store.Tx) error { // quicker than signing each
		for range maxTLSCertificates - 2 {
			rand.Read(leaf.Serial[1:])
			check(t, tx.Log(ctx, translog.Leaf{TLS: leaf}))
		}
		return nil
	}))
	h.obtain()
	_, err := h.fulfil(h.order(proven), pkitest.NewKey())
	wantCode(t, "one too many", err, QueueFull)
	h.advance(day + time.Minute)
	h.obtain()
}

func TestRecoveryBringsBackTLSCertificatesAndClosesAccounts(t *testing.T) {
	h := newHosted(t)
	backup, good, revoked := h.backUp(), h.obtain(), h.obtain()
	check(t, h.ACME().Revoke(t.Context(), "test", revoked.Serial, warrant.KeyCompromise))
	wantRolledBack(t, "restoring", h.restore(Restoration{Backup: backup}))
	wantEqual(t, "certificates", must(Recover(t.Context(), h.config, "")).Certificates, 2)
	h.restart()
	wantEqual(t, "the good one", h.askOCSP(good.Serial, h.healthWCA.X509), "good")
	wantEqual(t, "the revoked one", h.askOCSP(revoked.Serial, h.healthWCA.X509), "revoked for 1")
	wantEqual(t, "the account", must(h.store.ACMEAccount(t.Context(), h.account)).State, store.ACMEClosed)
	h.revokeFor("drugs", warrant.StandingChange)
	wantEqual(t, "the good one, with its source", h.askOCSP(good.Serial, h.healthWCA.X509), "revoked for 3")
}
