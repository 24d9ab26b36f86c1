package ca

import (
	"context"
	"crypto/x509"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const maxChainLength = 8 // what a verifier accepts

// A hierarchy is a snapshot of the roots, WCAs and online keys. It is never
// changed: a new one replaces it.
type hierarchy struct {
	version         int64
	roots           map[string]*root      // by key id
	wcas            []*wca                // in order of import
	keys            map[string]*onlineKey // by key id
	logCertificates [][]byte
}

// A root is offline. Its ceremonies supply its CRL and its delegate.
type root struct {
	pki.Authority
	crl      *x509.RevocationList
	delegate *x509.Certificate
}

// A wca is one certificate of a Domain WCA, or a root's cross-certificate. A
// renewed key has several.
type wca struct {
	pki.Authority
	record registry.Certificate
}

func (c *CA) loadHierarchy(ctx context.Context, version int64) (*hierarchy, error) {
	h := &hierarchy{version: version, roots: map[string]*root{}, keys: map[string]*onlineKey{}}
	roots, rootsErr := c.store.Roots(ctx)
	keys, keysErr := c.store.Keys(ctx)
	records, recordsErr := c.store.WCACertificates(ctx)
	var err error
	h.logCertificates, err = c.store.LogCertificates(ctx)
	if err = errors.Join(rootsErr, keysErr, recordsErr, err); err != nil {
		return nil, err
	}
	for _, stored := range roots {
		r := &root{Authority: stored.Authority}
		if stored.CRL != nil {
			r.crl, err = x509.ParseRevocationList(stored.CRL)
		}
		if err == nil && stored.Delegate != nil {
			r.delegate, err = x509.ParseCertificate(stored.Delegate)
		}
		if err != nil {
			return nil, err
		}
		h.roots[r.JSON.PublicKey.ID()] = r
	}
	before := c.hierarchy.Load()
	for _, key := range keys {
		id := key.PublicKey.ID()
		if h.keys[id] = (&onlineKey{Key: key, keys: c.keys}); before != nil && before.keys[id] != nil {
			h.keys[id] = before.keys[id] // already looked up
		}
	}
	for _, record := range records {
		leaf, err := c.store.Leaf(ctx, record.LogIndex)
		if err != nil {
			return nil, err
		}
		h.wcas = append(h.wcas, &wca{leaf.WCA.Authority, record})
	}
	return h, nil
}

// checkPinned catches a configuration that belongs to another CA's database.
func (h *hierarchy) checkPinned(pinned []warrant.WCACertificate) error {
	if len(h.roots) == 0 || slices.ContainsFunc(pinned, func(r warrant.WCACertificate) bool { return h.roots[r.PublicKey.ID()] != nil }) {
		return nil
	}
	return errors.New("the database belongs to another root than the one configured")
}

// newestKey returns the last key made for a purpose, and its number.
func (h *hierarchy) newestKey(purpose string) (newest *onlineKey, number int) {
	for _, key := range h.keys {
		if n, _ := strconv.Atoi(key.Label[strings.LastIndex(key.Label, "_")+1:]); key.Purpose == purpose && n > number {
			newest, number = key, n
		}
	}
	return newest, number
}

// certificatesOf returns a key's certificates, the latest to begin first.
func (h *hierarchy) certificatesOf(keyID string) []*wca {
	var found []*wca
	for _, w := range slices.Backward(h.wcas) {
		if w.record.KeyID == keyID {
			found = append(found, w)
		}
	}
	slices.SortStableFunc(found, func(a, b *wca) int { return b.record.ValidFrom.Compare(a.record.ValidFrom) })
	return found
}

// revoked reports whether a WCA's key is revoked, or certified only under revoked ones.
func (h *hierarchy) revoked(keyID string) bool { return h.revokedWithin(keyID, maxChainLength) }

func (h *hierarchy) revokedWithin(keyID string, depth int) bool {
	certificates := h.certificatesOf(keyID)
	switch {
	case h.roots[keyID] != nil || len(certificates) == 0:
		return false // a root stands by itself, even when its cross-certificate is revoked
	case depth == 0 || slices.ContainsFunc(certificates, (*wca).isRevoked):
		return true
	}
	return !slices.ContainsFunc(certificates, func(w *wca) bool { return !h.revokedWithin(w.record.IssuerKeyID, depth-1) })
}

func (w *wca) isRevoked() bool { return !w.record.RevokedAt.IsZero() }

// status returns a certificate's standing at a time.
func (h *hierarchy) status(c registry.Certificate, now time.Time) registry.Status {
	switch {
	case !c.RevokedAt.IsZero():
		return registry.Revoked
	case h.revoked(c.IssuerKeyID):
		return registry.IssuerRevoked
	case now.After(c.ValidUntil):
		return registry.Expired
	case now.Before(c.ValidFrom):
		return registry.NotYetValid
	}
	return registry.Active
}

// active returns the certificate under which a WCA's key may sign now, or nil.
func (h *hierarchy) active(keyID string, now time.Time) *wca {
	for _, w := range h.certificatesOf(keyID) {
		if h.status(w.record, now) == registry.Active {
			return w
		}
	}
	return nil
}

// held returns the active certificate of each WCA key in the keystore, the
// newest key first. A key's age is that of its first certificate.
func (h *hierarchy) held(now time.Time) []*wca {
	var held []*wca
	for _, w := range h.wcas {
		if active := h.active(w.record.KeyID, now); active != nil && h.keys[w.record.KeyID] != nil && !slices.Contains(held, active) {
			held = append(held, active)
		}
	}
	slices.Reverse(held)
	return held
}

// issuerFor returns the WCA that certifies new sources in a domain. The newest
// key wins, so importing its certificate is all that a rotation takes.
func (h *hierarchy) issuerFor(domain warrant.Domain, now time.Time) (*wca, error) {
	for _, w := range h.held(now) {
		if w.JSON.IssuesSources(domain) && now.Before(w.record.ValidUntil) {
			return w, nil
		}
	}
	return nil, refuse(NoIssuer, "no Domain WCA of this CA has %s in its scope", domain)
}

// chain returns the WCA certificates above c, its issuer's first, and the root
// that they lead to. It goes on through a root's cross-certificate while that
// is active, so that verifiers who still pin the root before are served too.
func (h *hierarchy) chain(c registry.Certificate, now time.Time) (chain []pki.Authority, top *root) {
	var scope warrant.Scope
	if c.Domain != "" {
		scope = warrant.Scope{c.Domain}
	}
	for keyID := c.IssuerKeyID; ; {
		top = h.roots[keyID]
		next := h.covering(keyID, c, scope)
		if top != nil {
			next = h.active(keyID, now)
		}
		if next == nil || len(chain) == maxChainLength {
			return chain, top
		}
		chain, keyID, scope = append(chain, next.Authority), next.record.IssuerKeyID, next.JSON.Scope
	}
}

// covering returns the certificate of a WCA's key that spans c's validity and
// the scope below it, or failing that its latest.
func (h *hierarchy) covering(keyID string, c registry.Certificate, scope warrant.Scope) *wca {
	certificates := h.certificatesOf(keyID)
	for _, w := range certificates {
		if !w.record.ValidFrom.After(c.ValidFrom) && !w.record.ValidUntil.Before(c.ValidUntil) && w.JSON.Scope.Contains(scope...) {
			return w
		}
	}
	if len(certificates) == 0 {
		return nil
	}
	return certificates[0]
}

// ocspIssuers lists the WCAs that this daemon can answer for. A revoked one
// signs nothing more.
func (h *hierarchy) ocspIssuers() []ocsp.Issuer {
	var issuers []ocsp.Issuer
	for keyID, key := range h.keys {
		if certificates := h.certificatesOf(keyID); len(certificates) > 0 && !h.revoked(keyID) {
			last := slices.MaxFunc(certificates, func(a, b *wca) int { return a.record.ValidUntil.Compare(b.record.ValidUntil) })
			issuers = append(issuers, ocsp.Issuer{ID: last.JSON.ID, PublicKey: key.PublicKey, Signer: key, NotAfter: last.record.ValidUntil})
		}
	}
	for _, r := range h.roots {
		if key := h.delegateOf(r); key != nil {
			issuers = append(issuers, ocsp.Issuer{ID: r.JSON.ID, PublicKey: r.JSON.PublicKey, Signer: key, Delegate: r.delegate, NotAfter: r.X509.NotAfter})
		}
	}
	return issuers
}

// delegateOf returns the key of a root's OCSP delegate, if this daemon holds it.
func (h *hierarchy) delegateOf(r *root) *onlineKey {
	if r.delegate == nil {
		return nil
	}
	public, err := warrant.NewPublicKey(r.delegate.PublicKey)
	if err != nil {
		return nil
	}
	return h.keys[public.ID()]
}
