package ca

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A Delegation asks a Domain WCA to certify a narrower one.
type Delegation struct {
	Parent       string   `json:"parent"` // a name, a serial or a key id
	Name         string   `json:"name"`   // the new WCA's; its request must agree
	CSR          []byte   `json:"csr"`
	LogCSR       []byte   `json:"log_csr,omitempty"`
	Scope        []string `json:"scope"`
	Organization string   `json:"organization"`
	Basis        string   `json:"basis"`
	Days         int      `json:"days,omitempty"` // default: as long as the parent
}

// Delegate certifies a narrower Domain WCA, whose key may be in this daemon or
// in another organisation's. It returns the file that the other daemon imports.
func (c *CA) Delegate(ctx context.Context, by registry.Operator, d Delegation) (json.RawMessage, error) {
	if err := c.follow(ctx); err != nil {
		return nil, err
	}
	h, now := c.hierarchy.Load(), c.now()
	held := h.held(now)
	parentKey, err := h.findWCA(d.Parent, func(w *wca) bool { return slices.Contains(held, w) })
	if err != nil {
		return nil, err
	}
	parent := h.active(parentKey, now)
	above, top := h.chain(parent.record, now)
	if top == nil || len(above)+2 > maxChainLength {
		return nil, refuse(Conflict, "a chain through %s would have no root, or more than %d WCAs", parent.JSON.ID, maxChainLength)
	}
	unsigned, err := d.certificate(parent, now)
	if err != nil {
		return nil, err
	}
	if err := h.checkPlace(unsigned); err != nil {
		return nil, err
	}
	prepared, err := pki.PrepareWCA(unsigned, parent.Authority, c.public)
	if err != nil {
		return nil, invalid(err)
	}
	b := bundle{Format: bundleFormat, Version: bundleVersion}
	signLogKey, err := d.prepareLogKey(parent, unsigned.ValidFrom.Time())
	if err != nil {
		return nil, err
	}
	intent, err := unsigned.MarshalJSON()
	if err != nil {
		return nil, err
	}
	permitted := func(ctx context.Context, tx *store.Tx) error {
		if err := checkNotRevoked(ctx, tx, parent); err != nil {
			return err
		}
		return checkWCAKey(ctx, tx, unsigned)
	}
	if err := c.intend(ctx, unsigned.Serial(), intent, permitted); err != nil {
		return nil, err
	}

	signed, err := prepared.Sign(h.keys[parentKey])
	if err == nil {
		b.LogKey, err = signLogKey(h.keys[parentKey])
	}
	if err != nil {
		return nil, fmt.Errorf("signing as %s: %w", parent.JSON.ID, err)
	}

	err = c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := permitted(ctx, tx); err != nil {
			return err
		}
		if err := addWCA(ctx, tx, actor(by), signed, parentKey); err != nil || b.LogKey == nil {
			return err
		}
		return tx.Record(ctx, actor(by), "log-key.certify", string(unsigned.ID), string(pki.PEM(b.LogKey)))
	})
	if err != nil {
		return nil, err
	}
	b.Chain = slices.Concat([]pki.Authority{signed, parent.Authority}, above, []pki.Authority{top.Authority})
	return json.Marshal(b)
}

func (d Delegation) certificate(parent *wca, now time.Time) (c warrant.WCACertificate, err error) {
	csr, err := pki.ParseCSR(d.CSR)
	if err = invalid(err, checkLine("organization", d.Organization, 256), checkLine("basis", d.Basis, 1024)); err != nil {
		return c, err
	}
	c = warrant.WCACertificate{PublicKey: csr.Key, Parent: parent.JSON.ID, Anchor: warrant.Anchor{Organization: d.Organization, Basis: d.Basis}}
	if c.ID, err = warrant.ParseAuthorityID(d.Name); err != nil {
		return c, invalid(err)
	}
	if csr.URN != string(c.ID) {
		return c, refuse(Invalid, "the signing request is for %.100q, not for %s; it comes from wcad issuer request", csr.URN, c.ID)
	}
	scope := make(map[warrant.Domain]bool)
	for _, typed := range d.Scope {
		domain, err := warrant.ParseDomain(typed)
		if err != nil {
			return c, invalid(err)
		}
		scope[domain] = true
	}
	c.Scope = slices.Sorted(maps.Keys(scope))
	const century = 36500
	if d.Days < 0 || d.Days > century {
		return c, refuse(Invalid, "a validity of %d days is out of range", d.Days)
	} else if d.Days == 0 {
		d.Days = century
	}
	c.ValidFrom, c.ValidUntil = within(parent, now, time.Duration(d.Days)*day)
	return c, nil
}

// prepareLogKey returns what signs the certificate of the new WCA's log, if it asks for one.
func (d Delegation) prepareLogKey(parent *wca, from time.Time) (func(*onlineKey) ([]byte, error), error) {
	if d.LogCSR == nil {
		return func(*onlineKey) ([]byte, error) { return nil, nil }, nil
	}
	csr, err := pki.ParseCSR(d.LogCSR)
	if err != nil {
		return nil, refuse(Invalid, "the log's signing request: %v", err)
	}
	prepared, err := pki.PrepareLogKey(csr.Key, from, parent.Authority)
	return func(key *onlineKey) ([]byte, error) {
		certificate, err := prepared.Sign(key)
		if err != nil {
			return nil, err
		}
		return certificate.Raw, nil
	}, invalid(err)
}

// checkPlace refuses a name or a key that stands elsewhere in the hierarchy. A
// WCA keeps its parent, so there is no cycle and no posing as another.
func (h *hierarchy) checkPlace(c warrant.WCACertificate) error {
	var others []warrant.WCACertificate
	for _, r := range h.roots {
		others = append(others, r.JSON)
	}
	for _, w := range h.wcas {
		others = append(others, w.JSON)
	}
	for _, other := range others {
		if (other.ID == c.ID || other.PublicKey == c.PublicKey) && other.Parent != c.Parent {
			return refuse(Conflict, "this name or key belongs to %s, which is not under %s", other.ID, c.Parent)
		}
	}
	return nil
}

// checkWCAKey refuses a key that is revoked, or certified under another name.
func checkWCAKey(ctx context.Context, tx *store.Tx, c warrant.WCACertificate) error {
	certificates, err := tx.CertificatesOfKey(ctx, c.PublicKey.ID())
	for _, other := range certificates {
		if other.Subject != string(c.ID) {
			return refuse(KeyBound, "the key of %s is bound to %s", c.ID, other.Subject)
		}
		if !other.RevokedAt.IsZero() {
			return refuse(KeyRevoked, "this key of %s has been revoked; make a new one", c.ID)
		}
	}
	return err
}
