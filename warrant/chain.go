package warrant

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/curve"
)

// A Chain is a credential whose signatures and scopes lead to a pinned root.
// Only a Verifier makes one.
type Chain struct {
	credential *Credential
	wcas       []WCACertificate // the source's issuer first, the root last
	window     window

	linking sync.Once
	links   []Link
}

// A Link is one certificate whose status matters, named as OCSP and CRLs name it.
type Link struct {
	Subject   string // the URN of the source or WCA
	Serial    Serial
	Issuer    AuthorityID
	IssuerKey PublicKey
}

// Links returns the source's certificate, then each WCA's below the root.
func (c *Chain) Links() []Link {
	c.linking.Do(func() { c.links = c.link() })
	return slices.Clone(c.links)
}

func (c *Chain) link() []Link {
	subject, serial := string(c.credential.source.SourceID), c.credential.source.Serial()
	links := make([]Link, len(c.wcas))
	for i, issuer := range c.wcas {
		links[i] = Link{subject, serial, issuer.ID, issuer.PublicKey}
		subject, serial = string(issuer.ID), issuer.Serial()
	}
	return links
}

// WCAs returns the source's issuer first and the pinned root last.
func (c *Chain) WCAs() []WCACertificate { return cloneAll(c.wcas) }

// A window is the span in which every certificate of a chain is valid. Its
// bounds are inclusive.
type window struct{ from, until Timestamp }

func validity(source SourceCertificate, wcas []WCACertificate) window {
	w := window{source.ValidFrom, source.ValidUntil}
	for _, c := range wcas {
		if c.ValidFrom.time.After(w.from.time) {
			w.from = c.ValidFrom
		}
		if c.ValidUntil.time.Before(w.until.time) {
			w.until = c.ValidUntil
		}
	}
	return w
}

func (w window) check(what string, t time.Time) error {
	switch {
	case t.Before(w.from.time):
		return NotYetValid.because("the certificates are valid from %s, and %s is %s", w.from, what, NewTimestamp(t))
	case t.After(w.until.time):
		return Expired.because("the certificates are valid until %s, and %s is %s", w.until, what, NewTimestamp(t))
	}
	return nil
}

// trust is what a verifier holds beforehand.
type trust struct {
	roots, known []WCACertificate
	signatures   *curve.Verifier // an issuer of many sources earns a table too
}

func (t trust) signed(issuer WCACertificate, d Digest, signature []byte) bool {
	return t.signatures.Verify([]curve.Item{issuer.PublicKey.item(&d, signature)})[0]
}

func checkRoot(root WCACertificate) error {
	switch {
	case root.isShort() || root.ValidFrom.IsZero() || root.ValidUntil.IsZero():
		return errors.New("it is not a whole certificate")
	case root.Parent != "":
		return errors.New("it has a parent, so it is a Domain WCA")
	case root.Signature != nil && !root.PublicKey.Verify(root.Digest(), root.Signature):
		return errors.New("its own signature does not verify, so it was altered")
	}
	return nil
}

// build checks all that does not depend on the time.
func (t trust) build(credential *Credential) (*Chain, error) {
	source := credential.source
	wcas, err := t.path(credential)
	if err != nil {
		return nil, err
	}
	// From the root down, so that each check rests on a key already trusted.
	for i := len(wcas) - 2; i >= 0; i-- {
		c, parent := wcas[i], wcas[i+1]
		if c.Parent != parent.ID || !t.signed(parent, c.Digest(), c.Signature) {
			return nil, BadCertificateSignature.because("%s did not sign the certificate of %s", parent.ID, c.ID)
		}
		if !parent.Scope.Contains(c.Scope...) {
			return nil, DomainOutOfScope.because("the scope of %s exceeds that of %s", c.ID, parent.ID)
		}
	}
	issuer := wcas[0]
	if source.Issuer != issuer.ID || !t.signed(issuer, source.Digest(), source.Signature) {
		return nil, BadCertificateSignature.because("%s did not sign the certificate of %s", issuer.ID, source.SourceID)
	}
	if !issuer.IssuesSources(source.Domain) {
		return nil, DomainOutOfScope.because("%s may not certify sources in %s", issuer.ID, source.Domain)
	}
	return &Chain{credential: credential, wcas: wcas, window: validity(source, wcas)}, nil
}

// path returns the chain proof with short entries filled in, ending in a pinned root.
func (t trust) path(credential *Credential) ([]WCACertificate, error) {
	var wcas []WCACertificate
	top := credential.source.Issuer
	digest, signature := credential.source.Digest(), credential.source.Signature
	for _, entry := range credential.chain {
		entry, err := t.fill(entry)
		if err != nil {
			return nil, err
		}
		// A pinned name and key end the path, be the entry that root itself or
		// its cross-certificate from an older one.
		for _, root := range t.roots {
			if root.ID == entry.ID && root.PublicKey == entry.PublicKey {
				return append(wcas, root), nil
			}
		}
		if entry.Parent == "" {
			return nil, UntrustedRoot.because("the chain ends in a root %s that is not pinned", entry.ID)
		}
		wcas = append(wcas, entry)
		top, digest, signature = entry.Parent, entry.Digest(), entry.Signature
	}
	named := slices.DeleteFunc(slices.Clone(t.roots), func(root WCACertificate) bool { return root.ID != top })
	if len(named) == 0 {
		return nil, UntrustedRoot.because("the chain ends at %s, which is not a pinned root", top)
	}
	// Of roots that share a name, take the one that signed; build reports if none did.
	for len(named) > 1 && !t.signed(named[0], digest, signature) {
		named = named[1:]
	}
	return append(wcas, named[0]), nil
}

// fill replaces a short entry by the known certificate that it refers to.
func (t trust) fill(entry WCACertificate) (WCACertificate, error) {
	if !entry.isShort() {
		return entry, nil
	}
	err := UntrustedRoot.because("the chain only names %s, and the verifier does not hold its certificate", entry.ID)
	for _, c := range t.known {
		if c.ID != entry.ID {
			continue
		}
		if c.Parent == entry.Parent && bytes.Equal(c.Signature, entry.Signature) {
			return c, nil
		}
		err = BadCertificateSignature.because("the chain's entry for %s differs from the certificate held", entry.ID)
	}
	return entry, err
}
