package ca

import (
	"context"
	"maps"
	"slices"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// An IssuerRequest asks for a Domain WCA's signing requests.
type IssuerRequest struct {
	Name string `json:"name"`
	// Renew asks for a new certificate for the WCA's present key. Without it, a
	// WCA that is certified already gets a new key.
	Renew bool `json:"renew,omitempty"`
	// NewOCSPKey replaces the key of the root's OCSP delegate.
	NewOCSPKey bool `json:"new_ocsp_key,omitempty"`
}

// IssuerCSRs are what a parent certifies, in PEM.
type IssuerCSRs struct {
	ID   warrant.AuthorityID `json:"wca_id"`
	WCA  []byte              `json:"wca"`
	OCSP []byte              `json:"ocsp"` // for the delegate that answers for a root
	Log  []byte              `json:"log"`  // for the transparency log
}

// RequestIssuer makes the keys that a Domain WCA needs, in the keystore. Until
// the WCA's key is certified, asking again returns the same key.
func (c *CA) RequestIssuer(ctx context.Context, by registry.Operator, request IssuerRequest) (IssuerCSRs, error) {
	id, err := warrant.ParseAuthorityID(request.Name)
	if err != nil {
		return IssuerCSRs{}, invalid(err)
	}
	c.generating.Lock()
	defer c.generating.Unlock()
	if err := c.follow(ctx); err != nil {
		return IssuerCSRs{}, err
	}
	h := c.hierarchy.Load()
	present, _ := h.newestKey(wcaKey(id))
	certified := present != nil && len(h.certificatesOf(present.PublicKey.ID())) > 0
	if request.Renew && (!certified || h.revoked(present.PublicKey.ID())) {
		return IssuerCSRs{}, refuse(Conflict, "the newest key of %s is revoked or was never certified, so it cannot be renewed", id)
	}

	csrs := IssuerCSRs{ID: id}
	for _, wanted := range []struct {
		into          *[]byte
		purpose, name string
		fresh         bool
	}{
		{&csrs.WCA, wcaKey(id), string(id), certified && !request.Renew},
		{&csrs.OCSP, delegateKey, "OCSP responder", request.NewOCSPKey},
		{&csrs.Log, logKey, "Transparency log", false},
	} {
		key, err := c.keyFor(ctx, actor(by), wanted.purpose, wanted.fresh)
		if err == nil {
			*wanted.into, err = pki.NewCSR(key, wanted.name)
		}
		if err != nil {
			return IssuerCSRs{}, err
		}
	}
	return csrs, nil
}

// Issuers lists the roots, then each Domain WCA key with its current certificate.
func (c *CA) Issuers(ctx context.Context) ([]registry.Issuer, error) {
	if err := c.current(ctx); err != nil {
		return nil, err
	}
	h, now := c.hierarchy.Load(), c.now()
	issuers := []registry.Issuer{}
	for _, keyID := range slices.Sorted(maps.Keys(h.roots)) {
		r := h.roots[keyID]
		issuer := registry.Issuer{KeyID: keyID, Serial: r.JSON.Serial(), Certificate: r.JSON}
		issuer.Status = h.status(registry.Certificate{ValidFrom: r.X509.NotBefore, ValidUntil: r.X509.NotAfter}, now)
		if r.crl != nil {
			issuer.CRLUntil = r.crl.NextUpdate
		}
		if h.delegateOf(r) != nil {
			issuer.DelegateUntil = r.delegate.NotAfter
		}
		issuers = append(issuers, issuer)
	}
	for _, w := range h.wcas {
		keyID := w.record.KeyID
		if active := h.active(keyID, now); w != active && (active != nil || w != h.certificatesOf(keyID)[0]) {
			continue
		}
		issuer := registry.Issuer{KeyID: keyID, Serial: w.record.Serial, Certificate: w.JSON, Status: h.status(w.record, now)}
		if h.keys[keyID] != nil {
			issuer.Keystore = string(c.keys.Kind())
		}
		for _, domain := range w.JSON.Scope {
			if chosen, _ := h.issuerFor(domain, now); chosen == w {
				issuer.Issues = append(issuer.Issues, domain)
			}
		}
		issuers = append(issuers, issuer)
	}
	return issuers, nil
}

// IssuerCertificate returns the X.509 certificate, in DER, of the root or Domain WCA with the given key id.
func (c *CA) IssuerCertificate(keyID string) ([]byte, error) {
	h := c.hierarchy.Load()
	if r := h.roots[keyID]; r != nil {
		return r.X509.Raw, nil
	}
	if certificates := h.certificatesOf(keyID); len(certificates) > 0 {
		return certificates[0].X509.Raw, nil
	}
	return nil, refuse(NotFound, "there is no issuer with key %.64q", keyID)
}
