package ceremony

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// check holds every rule for a plan. The operator, each custodian and each
// auditor apply the same ones.
func (p *plan) check() error {
	for _, check := range []func() error{
		p.checkShape, p.Before.check, p.checkRoot, p.checkCustody, p.checkNewRoot, p.checkCertify, p.checkRevoke, p.checkServices,
	} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (p *plan) checkShape() error {
	want, known := p.Kind.parts()
	first := p.Kind == Root
	switch {
	case !known:
		return fmt.Errorf("%.20q is not a kind of ceremony", p.Kind)
	case p.Format != planFormat, want != parts{p.NewRoot != nil, p.NewQuorum != nil, p.NewToken != "", p.Certify != nil, p.Revoke != nil}:
		return fmt.Errorf("its parts are not those of a %s ceremony", p.Kind)
	case p.Sequence < 1, first != (p.Sequence == 1), first != (p.Previous == hash{}), first != (len(p.Before) == 0), first != (p.Root == ""):
		return errors.New("a root ceremony comes first, and every other follows a transcript")
	case !p.Expires.After(p.Created):
		return errors.New("it expires before it is made")
	case !p.StatusUntil.After(p.Expires):
		return errors.New("the CRL could end before the plan expires; give the CRL longer, or the plan less long")
	}
	if _, err := age.ParseX25519Recipient(p.OneTimeKey); err != nil {
		return errors.New("its one-time key is not an age recipient")
	}
	if p.PublicURL == "" && (p.Kind == Domain || p.Kind == Rollover) {
		return errors.New("the certificate needs the CA's public URL, where its CRL and OCSP responder are found")
	}
	if parsed, _ := wcaname.ParsePublicURL(string(p.PublicURL)); parsed != p.PublicURL {
		return errors.New("its public URL is not an http address")
	}
	return nil
}

func (p *plan) checkRoot() error {
	if p.Kind == Root {
		return nil
	}
	root, newest := p.current(), p.Before[len(p.Before)-1]
	switch {
	case root == nil:
		return fmt.Errorf("there is no root %.64s; the newest is %s", p.Root.Name(), newest.id().Name())
	case !root.Root.X509.NotAfter.After(p.Expires):
		return fmt.Errorf("%s ends at %s, before the plan would expire", p.Root.Name(), root.Root.JSON.ValidUntil)
	case (p.Kind == Domain || p.Kind == Rollover) && root.id() != newest.id():
		return fmt.Errorf("%s has rolled over to %s, and certifies nothing more", p.Root.Name(), newest.id().Name())
	case p.Kind == Restore && !root.hasBackup():
		return fmt.Errorf("%s was made with no backup, so it cannot be restored", p.Root.Name())
	}
	return nil
}

func (p *plan) checkCustody() error {
	if label := p.NewToken; label != "" {
		if len(label) > 32 || strings.TrimSpace(label) != label || !isPlain(label) {
			return fmt.Errorf("the token's label %.40q must be at most 32 bytes of plain text, with no space at either end", label)
		}
		for _, other := range p.Before {
			if other.Token.Label == label && other.id() != p.subject() {
				return fmt.Errorf("%q is the label of the token of %s; choose another", label, other.id().Name())
			}
		}
	}
	if p.NewQuorum == nil {
		return nil
	}
	return p.NewQuorum.check()
}

func (p *plan) checkNewRoot() error {
	if p.NewRoot == nil {
		return nil
	}
	if slices.ContainsFunc(p.Before.certificates(), func(c warrant.WCACertificate) bool { return c.ID == p.NewRoot.ID }) {
		return fmt.Errorf("the name %s is taken; a new root needs a new name", p.NewRoot.ID.Name())
	}
	return p.checkProfile(p.NewRoot.profile)
}

func (p *plan) checkCertify() error {
	c := p.Certify
	if c == nil {
		return nil
	}
	if err := errors.Join(p.checkProfile(c.profile), pki.CheckCAKey(c.Key)); err != nil {
		return err
	}
	switch {
	case p.Before.index(c.ID) >= 0:
		return fmt.Errorf("%s is a root's name; a Domain WCA needs another", c.ID.Name())
	case p.Before.isRevoked(c.Key):
		return fmt.Errorf("the key %s is revoked, and is never certified again; make a new key", c.Key.ID())
	case c.Key == p.Delegate, c.Key == p.LogKey, slices.ContainsFunc(p.Before, func(r rootState) bool { return r.delegateKey() == c.Key || r.logKey() == c.Key }):
		return errors.New("the Domain WCA's key is an OCSP delegate's or a log's; each needs its own")
	case c.ValidUntil.After(p.current().Root.X509.NotAfter):
		return fmt.Errorf("%s would outlive its root", c.ID.Name())
	}
	for _, other := range p.Before.certificates() {
		if other.PublicKey == c.Key && other.ID != c.ID {
			return fmt.Errorf("the key %s belongs to %s; a key has one name", c.Key.ID(), other.ID.Name())
		}
	}
	return nil
}

func (p *plan) checkProfile(c profile) error {
	if id, err := warrant.ParseAuthorityID(string(c.ID)); err != nil || id != c.ID {
		return fmt.Errorf("%.100q is not a WCA's name", c.ID)
	}
	for _, text := range []string{c.Organization, c.Basis} {
		if text == "" || len(text) > 256 || !isPlain(text) {
			return errors.New("the organization and the basis of its authority must each be one line of 1 to 256 bytes")
		}
	}
	for _, domain := range c.Scope {
		if parsed, _ := warrant.ParseDomain(string(domain)); domain == "" || parsed != domain && domain != warrant.AllDomains {
			return fmt.Errorf("%.100q is not a domain", domain)
		}
	}
	switch root := p.current(); {
	case len(c.Scope) == 0 || len(c.Scope) > 256:
		return fmt.Errorf("%s needs a scope of 1 to 256 domains", c.ID.Name())
	case root != nil && !root.Root.JSON.Scope.Contains(c.Scope...):
		return fmt.Errorf("the scope of %s exceeds that of %s, which is %s", c.ID.Name(), p.Root.Name(), describeScope(root.Root.JSON.Scope))
	case !c.ValidUntil.After(p.Expires):
		return fmt.Errorf("the certificate of %s could end before the plan expires", c.ID.Name())
	}
	return nil
}

func (p *plan) checkRevoke() error {
	if p.Revoke == nil {
		return nil
	}
	if reason, err := warrant.ParseTrigger(string(p.Revoke.Reason)); err != nil || reason != p.Revoke.Reason {
		return fmt.Errorf("%.40q is not a reason for revocation", p.Revoke.Reason)
	}
	if len(p.current().issued(hasKey(p.Revoke.Key))) == 0 {
		return fmt.Errorf("%s has no certificate of that key left to revoke", p.Root.Name())
	}
	return nil
}

// checkServices checks the keys that work on the root's behalf.
func (p *plan) checkServices() error {
	var root rootState
	if current := p.current(); current != nil {
		root = *current
	}
	for _, service := range []struct {
		name      string
		key, last warrant.PublicKey
		others    []warrant.PublicKey
	}{
		{"OCSP delegate", p.Delegate, root.delegateKey(), []warrant.PublicKey{p.LogKey, root.logKey()}},
		{"transparency log", p.LogKey, root.logKey(), []warrant.PublicKey{p.Delegate, root.delegateKey()}},
	} {
		switch {
		case service.key.IsZero() && service.last.IsZero():
			continue
		case service.key.IsZero():
			return fmt.Errorf("it drops the root's %s", service.name)
		case slices.Contains(service.others, service.key), slices.ContainsFunc(p.Before.certificates(), hasKey(service.key)):
			return fmt.Errorf("the %s's key is a WCA's or another service's; each needs its own", service.name)
		}
		if err := pki.CheckCAKey(service.key); err != nil {
			return fmt.Errorf("the %s: %w", service.name, err)
		}
	}
	return nil
}
