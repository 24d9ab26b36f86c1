package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A Level says how much a Finding matters.
type Level string

// The levels of a Finding.
const (
	Fine    Level = "ok"
	Warning Level = "warning" // someone should act before long
	Failure Level = "failure" // verifiers or sources are affected, or about to be
)

// A Finding is the result of one check.
type Finding struct {
	Check  string    `json:"check"`
	Level  Level     `json:"level"`
	Detail string    `json:"detail"`
	Remedy string    `json:"remedy,omitempty"`
	Until  time.Time `json:"until,omitzero"` // if the check is of something that ends
}

// How long before its end something is reported. A quorum takes weeks to convene.
const (
	issuerNotice = 90 * day
	statusNotice = 30 * day
)

// Health checks the database, the keystore, the CRLs and what is about to end.
func (c *CA) Health(ctx context.Context) []Finding {
	findings := []Finding{
		outcome("database", c.current(ctx), "it answers, and holds the whole log", "see the recovery runbook"),
		outcome("keystore", c.keys.Check(ctx), "it answers", "run wcad doctor"),
		outcome("log mirror", c.mirrorLog(ctx), "it is up to date", "free space in "+c.config.MirrorDir),
	}
	h, now := c.hierarchy.Load(), c.now()
	held := h.held(now)
	if len(held) == 0 {
		findings = append(findings, Finding{Check: "issuers", Level: Warning, Detail: "no Domain WCA can issue", Remedy: "start with wcad issuer request"})
	} else if len(h.logCertificates) == 0 {
		findings = append(findings, Finding{Check: "log key", Level: Warning, Detail: "it is not certified, so nobody can trust the log",
			Remedy: "give log.csr to the next ceremony, with --log-csr"})
	}
	if c.keys.Kind() == keystore.Vault {
		findings = append(findings, Finding{Check: "key custody", Level: Warning, Detail: "the WCA keys are in Vault's transit engine, not in an HSM"})
	}
	for _, w := range held {
		name := w.name()
		findings = append(findings, c.checkCRL(ctx, "CRL of "+name, w, now))
		if h.issuesWith(w, now) { // a key that has been replaced may run out in peace
			findings = append(findings, ending("certificate of "+name, w.record.ValidUntil, now, issuerNotice, "renew or rotate it: wcad issuer request"))
		}
	}
	findings = append(findings, h.checkLapsed(now)...)
	for _, keyID := range slices.Sorted(maps.Keys(h.roots)) {
		findings = append(findings, h.checkRoot(keyID, now)...)
	}
	return findings
}

func outcome(check string, err error, fine, remedy string) Finding {
	if err != nil {
		return Finding{Check: check, Level: Failure, Detail: err.Error(), Remedy: remedy}
	}
	return Finding{Check: check, Level: Fine, Detail: fine}
}

func ending(check string, until, now time.Time, notice time.Duration, remedy string) Finding {
	f := Finding{Check: check, Level: Fine, Detail: "it ends on " + until.Format(time.DateOnly), Until: until}
	if !now.Before(until) {
		f.Level, f.Detail, f.Remedy = Failure, "it ended on "+until.Format(time.DateOnly), remedy
	} else if until.Sub(now) < notice {
		f.Level, f.Remedy = Warning, remedy
	}
	return f
}

func (h *hierarchy) issuesWith(w *wca, now time.Time) bool {
	for _, domain := range w.JSON.Scope {
		if chosen, err := h.issuerFor(domain, now); err != nil || chosen == w {
			return true
		}
	}
	return false
}

func (w *wca) name() string { return fmt.Sprintf("%s (key %.8s)", w.JSON.ID.Name(), w.record.KeyID) }

// checkLapsed finds the held keys that have expired and left a domain with no issuer.
func (h *hierarchy) checkLapsed(now time.Time) (findings []Finding) {
	orphaned := func(domain warrant.Domain) bool {
		_, err := h.issuerFor(domain, now)
		return err != nil
	}
	for _, w := range h.wcas {
		keyID := w.record.KeyID
		if h.keys[keyID] != nil && w == h.certificatesOf(keyID)[0] && h.status(w.record, now) == registry.Expired && slices.ContainsFunc(w.JSON.Scope, orphaned) {
			findings = append(findings, ending("certificate of "+w.name(), w.record.ValidUntil, now, 0,
				"renew it with wcad issuer request, or retire it with wcad issuer revoke"))
		}
	}
	return findings
}

// checkCRL fails well before a list that has stopped being refreshed runs out.
func (c *CA) checkCRL(ctx context.Context, check string, w *wca, now time.Time) Finding {
	stored, err := c.store.CRL(ctx, w.record.KeyID)
	if err == nil && stored.Number == 0 {
		return Finding{Check: check, Level: Fine, Detail: "the first is yet to be signed"}
	}
	if err == nil && stored.NextUpdate.Sub(now) < stored.NextUpdate.Sub(stored.ThisUpdate)/3 {
		err = fmt.Errorf("it has not been refreshed since %s", stored.ThisUpdate.Format(time.RFC3339))
	}
	f := outcome(check, err, "it is fresh", "check that the daemon runs, and its log for the cause")
	f.Until = stored.NextUpdate
	return f
}

// checkRoot checks a root while verifiers depend on what this daemon serves for it.
func (h *hierarchy) checkRoot(keyID string, now time.Time) (findings []Finding) {
	const ceremony = "hold a crl ceremony with --ocsp-csr, and import its transcript"
	r, inUse := h.roots[keyID], false
	name := r.JSON.ID.Name()
	for _, w := range h.wcas {
		if w.record.IssuerKeyID != keyID {
			continue
		}
		ours := h.keys[w.record.KeyID] != nil || h.delegateOf(r) != nil
		inUse = inUse || ours && h.status(w.record, now) == registry.Active
		if w.isRevoked() && r.crl != nil && !listed(r.crl, w.record.Serial) {
			findings = append(findings, Finding{Check: "revocation of " + w.record.Serial.String(), Level: Warning,
				Detail: fmt.Sprintf("%s is revoked in OCSP, but not on the CRL of %s", w.JSON.ID.Name(), name), Remedy: "hold a revoke ceremony"})
		}
	}
	if !inUse {
		return findings
	}
	findings = append(findings, ending("root "+name, r.X509.NotAfter, now, 365*day, "hold a rollover ceremony"))
	if r.crl == nil {
		findings = append(findings, outcome("CRL of "+name, errors.New("the latest is missing"), "", "import the latest transcript again"))
	} else {
		findings = append(findings, ending("CRL of "+name, r.crl.NextUpdate, now, statusNotice, ceremony))
	}
	if h.delegateOf(r) == nil {
		return append(findings, Finding{Check: "OCSP delegate of " + name, Level: Warning,
			Detail: "there is none here, so verifiers fall back to the root's CRL", Remedy: ceremony})
	}
	return append(findings, ending("OCSP delegate of "+name, r.delegate.NotAfter, now, statusNotice, ceremony))
}

// Examine is Health for a CA that need not be running, and also reads back each
// key's attributes and checks the clock. It changes nothing but to migrate an
// older database.
func Examine(ctx context.Context, config Config) []Finding {
	c, err := open(ctx, config, mode{beside: true})
	if err != nil {
		return []Finding{outcome("opening the CA", err, "", "")}
	}
	defer c.Close()
	findings := c.Health(ctx)
	keys := slices.Collect(maps.Values(c.hierarchy.Load().keys))
	slices.SortFunc(keys, func(a, b *onlineKey) int { return cmp.Compare(a.Label, b.Label) })
	for _, key := range keys {
		_, err := key.find(ctx)
		findings = append(findings, outcome("key "+key.Label, err, "it only signs, and cannot be read or exported",
			"check that this is the CA's keystore; replace a key that could have been copied"))
	}
	return append(findings, outcome("clock", c.checkClock(ctx), "it agrees with the log and the database", "synchronise the clock, with NTP or the like"))
}

// checkClock holds the clock against the only other times at hand: the audit
// trail's last act, and the database server's clock.
func (c *CA) checkClock(ctx context.Context) error {
	server, err := c.store.Time(ctx)
	if err != nil {
		return err
	}
	if off := c.now().Sub(server).Abs(); c.store.Shared() && off > backdate {
		return fmt.Errorf("it is %s off the database server's", off.Round(time.Second))
	}
	events, err := c.store.Events(ctx, c.replica.head.Load().Audit.Sequence-1, 1)
	if err == nil && len(events) > 0 && events[0].Time.Sub(c.now()) > backdate {
		return fmt.Errorf("it reads %s, before the last recorded act at %s", c.now().Format(time.RFC3339), events[0].Time.Format(time.RFC3339))
	}
	return err
}
