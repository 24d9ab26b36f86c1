package ca

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/translog"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A bundle carries a delegated WCA's certificate to the daemon that holds its key.
type bundle struct {
	Format  string          `json:"format"`
	Version int             `json:"version"`
	Chain   []pki.Authority `json:"chain"`             // the new WCA first, the root last
	LogKey  []byte          `json:"log_key,omitempty"` // from the new WCA's parent
}

const (
	bundleFormat  = "wcad-delegation"
	bundleVersion = 1
)

// Import takes in a ceremony's transcript, or a file from another CA's
// [CA.Delegate]. What it certifies takes effect at once. Importing a file
// again, or an older one, undoes nothing.
func (c *CA) Import(ctx context.Context, by registry.Operator, document []byte) error {
	if err := c.follow(ctx); err != nil {
		return err
	}
	var heading struct{ Format string }
	if json.Unmarshal(document, &heading) == nil && heading.Format == bundleFormat {
		return c.importBundle(ctx, actor(by), document)
	}
	t, err := ceremony.Verify(document)
	if err != nil {
		return invalid(err)
	}
	return c.importTranscript(ctx, actor(by), transcript{t.Hash.String(), string(t.Kind), t.Bytes(), t.Publications()})
}

// A transcript is what the CA takes from a verified one.
type transcript struct {
	hash, kind   string
	document     []byte
	publications []pki.Publication // oldest root first; each certifies the next
}

func (c *CA) importTranscript(ctx context.Context, actor string, t transcript) error {
	// Trust runs forward from a pinned root. Roots before it are not this CA's concern.
	first := slices.IndexFunc(t.publications, func(p pki.Publication) bool { return c.trusts(p.Root) })
	if first < 0 {
		return refuse(Invalid, "the transcript is not from this CA's root")
	}
	publications := t.publications[first:]
	crls := make([]*x509.RevocationList, len(publications))
	leaf := &translog.Transcript{Hash: t.hash, Kind: t.kind, CRLNumbers: map[string]int64{}}
	for i, p := range publications {
		crl, delegate, err := p.Check()
		if err != nil {
			return invalid(err)
		}
		if i > 0 && !c.trusts(p.Root) && !c.crossCertifies(publications[i-1], crls[i-1], p.Root) {
			return refuse(Invalid, "%s has no certificate in good standing from the root before it", p.Root.JSON.ID)
		}
		if err := c.adoptAll(ctx, actor, p.Issued, delegate); err != nil {
			return err
		}
		crls[i], leaf.CRLNumbers[p.Root.JSON.PublicKey.ID()] = crl, crl.Number.Int64()
	}

	return c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		for i, p := range publications {
			if err := c.publish(ctx, tx, actor, p, crls[i]); err != nil {
				return err
			}
		}
		if _, err := tx.Transcript(ctx, t.hash); !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if err := tx.AddTranscript(ctx, t.hash, t.document); err != nil {
			return err
		}
		if err := tx.Log(ctx, translog.Leaf{Transcript: leaf}); err != nil {
			return err
		}
		return tx.Record(ctx, actor, "transcript.import", t.hash, t.kind)
	})
}

// trusts reports whether a root is pinned, or was reached from a pinned one before.
func (c *CA) trusts(r pki.Authority) bool {
	known := c.hierarchy.Load().roots[r.JSON.PublicKey.ID()]
	return known != nil && known.JSON.Digest() == r.JSON.Digest() ||
		slices.ContainsFunc(c.config.Roots, func(pinned warrant.WCACertificate) bool { return pinned.Digest() == r.JSON.Digest() })
}

func (c *CA) crossCertifies(old pki.Publication, crl *x509.RevocationList, next pki.Authority) bool {
	return !c.hierarchy.Load().revoked(next.JSON.PublicKey.ID()) && slices.ContainsFunc(old.Issued, func(cross pki.Authority) bool {
		return cross.JSON.ID == next.JSON.ID && cross.JSON.PublicKey == next.JSON.PublicKey && cross.JSON.Scope.Contains(next.JSON.Scope...) &&
			!listed(crl, cross.JSON.Serial())
	})
}

func listed(crl *x509.RevocationList, serial warrant.Serial) bool {
	return slices.ContainsFunc(crl.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(serial.Int()) == 0 })
}

func (c *CA) adoptAll(ctx context.Context, actor string, wcas []pki.Authority, delegate *x509.Certificate) error {
	h := c.hierarchy.Load()
	for _, a := range wcas {
		// Only for a certificate that is new here, so that importing a revocation needs no HSM.
		if len(h.certificatesOf(a.JSON.PublicKey.ID())) == 0 {
			if err := c.adopt(ctx, actor, wcaKey(a.JSON.ID), a.JSON.PublicKey); err != nil {
				return err
			}
		}
	}
	if delegate == nil {
		return nil
	}
	public, err := warrant.NewPublicKey(delegate.PublicKey)
	if err != nil {
		return invalid(err)
	}
	return c.adopt(ctx, actor, delegateKey, public)
}

// publish records all that one root has made public.
func (c *CA) publish(ctx context.Context, tx *store.Tx, actor string, p pki.Publication, crl *x509.RevocationList) error {
	rootKey := p.Root.JSON.PublicKey.ID()
	if err := tx.PutRoot(ctx, store.Root{Authority: p.Root, CRLNumber: crl.Number.Int64(), CRL: p.CRL, Delegate: p.Delegate}); err != nil {
		return err
	}
	for _, a := range p.Issued {
		if err := addWCA(ctx, tx, actor, a, rootKey); err != nil {
			return err
		}
		for _, entry := range crl.RevokedCertificateEntries {
			if entry.SerialNumber.Cmp(a.X509.SerialNumber) != 0 {
				continue
			}
			certificates, err := tx.CertificatesOfKey(ctx, a.JSON.PublicKey.ID())
			for i := 0; err == nil && i < len(certificates); i++ {
				err = revokeCertificate(ctx, tx, actor, &certificates[i], pki.TriggerOf(entry.ReasonCode), entry.RevocationTime)
			}
			if err != nil {
				return err
			}
		}
	}
	return c.addLogCertificate(ctx, tx, p.LogKey, p.Root)
}

// addLogCertificate keeps a certificate if it is for this CA's log.
func (c *CA) addLogCertificate(ctx context.Context, tx *store.Tx, der []byte, issuer pki.Authority) error {
	if der == nil {
		return nil
	}
	certified, err := pki.CertifiedLogKey(der, issuer.JSON)
	if key, _ := c.hierarchy.Load().newestKey(logKey); err != nil || key == nil || key.PublicKey != certified {
		return invalid(err)
	}
	return tx.AddLogCertificate(ctx, issuer.JSON.PublicKey.ID(), der)
}

// addWCA logs a WCA's certificate, unless it is there. If its key has been
// revoked here, which the offline root may not know, it is revoked at once.
func addWCA(ctx context.Context, tx *store.Tx, actor string, a pki.Authority, issuerKeyID string) error {
	serial := a.JSON.Serial()
	others, err := tx.CertificatesOfKey(ctx, a.JSON.PublicKey.ID())
	if err != nil || slices.ContainsFunc(others, func(c registry.Certificate) bool { return c.Serial == serial }) {
		return err
	}
	if err := tx.Log(ctx, translog.Leaf{WCA: &translog.WCA{Authority: a, IssuerKeyID: issuerKeyID}}); err != nil {
		return err
	}
	if err := tx.Record(ctx, actor, "wca.add", serial.String(), fmt.Sprintf("%s, scope %s", a.JSON.ID, a.JSON.Scope)); err != nil {
		return err
	}
	for _, other := range others {
		if !other.RevokedAt.IsZero() {
			return revokeCertificate(ctx, tx, actor, &registry.Certificate{Serial: serial, Subject: string(a.JSON.ID)}, other.Reason, tx.Now())
		}
	}
	return nil
}

func (c *CA) importBundle(ctx context.Context, actor string, document []byte) error {
	var b bundle
	if err := strictjson.Unmarshal(document, &b); err != nil || b.Version != bundleVersion {
		return invalid(err, fmt.Errorf("the file has version %d; this wcad reads %d", b.Version, bundleVersion))
	}
	if len(b.Chain) < 3 || len(b.Chain) > maxChainLength+1 || slices.ContainsFunc(b.Chain, func(a pki.Authority) bool { return a.X509 == nil }) {
		return refuse(Invalid, "the file does not hold a WCA, its parent and a root")
	}
	delegated, top := b.Chain[0], b.Chain[len(b.Chain)-1]
	if !c.trusts(top) {
		return refuse(Invalid, "the file leads to the root %s, which this CA does not pin", top.JSON.ID)
	}
	for i, a := range b.Chain {
		if err := a.CheckIssuedBy(b.Chain[min(i+1, len(b.Chain)-1)]); err != nil {
			return invalid(err)
		}
	}
	if err := c.adopt(ctx, actor, wcaKey(delegated.JSON.ID), delegated.JSON.PublicKey); err != nil {
		return err
	}
	if c.hierarchy.Load().keys[delegated.JSON.PublicKey.ID()] == nil {
		return refuse(Conflict, "the key of %s is not in this CA's keystore", delegated.JSON.ID)
	}
	return c.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		if err := tx.PutRoot(ctx, store.Root{Authority: top}); err != nil {
			return err
		}
		for i := len(b.Chain) - 2; i >= 0; i-- {
			if err := addWCA(ctx, tx, actor, b.Chain[i], b.Chain[i+1].JSON.PublicKey.ID()); err != nil {
				return err
			}
		}
		return c.addLogCertificate(ctx, tx, b.LogKey, b.Chain[1])
	})
}

// Transcripts lists the hashes of the imported transcripts.
func (c *CA) Transcripts(ctx context.Context) ([]string, error) { return c.store.Transcripts(ctx) }

// Transcript returns an imported transcript by its hash.
func (c *CA) Transcript(ctx context.Context, hash string) ([]byte, error) {
	if checkLine("hash", hash, 64) != nil {
		return nil, refuse(NotFound, "there is no such transcript")
	}
	document, err := c.store.Transcript(ctx, hash)
	return document, orMissing(err, "transcript %s", hash)
}
