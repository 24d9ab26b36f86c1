package ceremony

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/ceremony/internal/sshkey"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	rootYears             = 20
	domainYears           = 5
	defaultStatusValidity = 180 * 24 * time.Hour
	defaultExpiry         = 7 * 24 * time.Hour
)

// A Request says what to plan. Names and domains are read as a person types
// them. What is left out carries over from the ceremonies before, where it can.
// A field that the kind does not use is ignored.
type Request struct {
	Kind Kind
	// Root chooses the root after a rollover. The default is the newest.
	Root string
	// Operator is the public SSH key of whoever will run the ceremony.
	Operator string
	// PublicURL is the address of the CA's public listener. Domain and Rollover need one.
	PublicURL string
	// OCSPCSR asks for an OCSP delegate with a new key.
	OCSPCSR []byte
	// LogCSR asks to certify a key for the transparency log, until the root ends.
	LogCSR []byte
	// StatusValidity is how long the CRL and the delegate last: 180 days by default.
	StatusValidity time.Duration
	// Expiry is how long custodians have to approve and confirm: 7 days by default.
	Expiry time.Duration

	// Name names the new root or the Domain WCA, whose CSR may name it instead.
	// For Revoke it may also be a certificate's serial or a key's id.
	Name string
	// Scope lists domains, or "*" for all, which is a root's default.
	Scope []string
	// Organization and Basis say who stands behind the certificate, and by what right.
	Organization, Basis string
	// Validity is by default 20 years for a root and 5 for a Domain WCA. No
	// certificate outlives its issuer.
	Validity time.Duration

	CSR    []byte          // Domain: the WCA's request, in PEM or DER
	Reason warrant.Trigger // Revoke

	Custodians []Custodian // Root, Reshare and Rollover
	Threshold  int         // how many of them must approve
	NoBackup   bool        // Root and Rollover: the key is never extractable
	Token      string      // Root, Rollover and Restore: the new token's label; by default the root's name

	// A rehearsal has the keys from the real plan, in place of their CSRs.
	key, delegate, logKey warrant.PublicKey
}

// A Custodian is a person who is to hold a share.
type Custodian struct {
	Name string
	Key  string // a public SSH key, as in a .pub file
}

// draft makes a plan that lacks only its one-time key.
func (r Request) draft(last *Transcript, now time.Time) (*plan, error) {
	want, known := r.Kind.parts()
	p := &plan{
		Format: planFormat, Kind: r.Kind, Sequence: 1, Created: now,
		Expires:     after(now, cmp.Or(r.Expiry, defaultExpiry)),
		StatusUntil: after(now, cmp.Or(r.StatusValidity, defaultStatusValidity)),
	}
	switch {
	case !known:
		return nil, fmt.Errorf("%.20q is not a kind of ceremony", r.Kind)
	case last == nil && r.Kind != Root:
		return nil, errors.New("the archive has no root; begin with a root ceremony, or name the right archive")
	case last != nil && r.Kind == Root:
		return nil, errors.New("the archive has a root already; replace it by a rollover, or begin another archive")
	case last != nil && now.Before(last.Time):
		return nil, fmt.Errorf("it is %s, before the last ceremony at %s; set the clock", stamp(now), stamp(last.Time))
	case last != nil:
		if err := r.follow(p, last); err != nil {
			return nil, err
		}
	}
	for _, step := range []struct {
		wanted bool
		fill   func(*plan) error
	}{
		{true, r.fillCommon}, {want.newRoot, r.fillRoot}, {want.newQuorum, r.fillQuorum},
		{want.newToken, r.fillToken}, {want.certify, r.fillCertify}, {want.revoke, r.fillRevoke},
	} {
		if step.wanted {
			if err := step.fill(p); err != nil {
				return nil, err
			}
		}
	}
	return p, nil
}

func after(t time.Time, d time.Duration) time.Time { return t.Add(d).Truncate(time.Second) }

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// follow chains p to the last transcript, and chooses its root.
func (r Request) follow(p *plan, last *Transcript) (err error) {
	p.Sequence, p.Previous, p.Before = last.Sequence+1, hash(last.Hash), last.record.After
	p.Operator, p.PublicURL = last.record.Plan.Operator, last.record.Plan.PublicURL
	p.Root = p.Before[len(p.Before)-1].id()
	if r.Root != "" {
		if p.Root, err = warrant.ParseAuthorityID(r.Root); err != nil {
			return err
		}
	} else if r.Kind == Revoke {
		for _, root := range p.Before {
			if len(root.issued(r.names)) > 0 {
				p.Root = root.id()
			}
		}
	}
	if err := p.checkRoot(); err != nil {
		return err
	}
	p.Delegate, p.LogKey = p.current().delegateKey(), p.current().logKey()
	return nil
}

func (r Request) fillCommon(p *plan) (err error) {
	if r.Operator != "" {
		if p.Operator, err = sshkey.ParsePublic(r.Operator); err != nil {
			return fmt.Errorf("the operator's key: %w", err)
		}
	} else if p.Kind == Root {
		return errors.New("the plan needs the public SSH key of the operator, who will run it")
	}
	if r.PublicURL != "" {
		if p.PublicURL, err = wcaname.ParsePublicURL(r.PublicURL); err != nil {
			return fmt.Errorf("the public URL is %w", err)
		}
	}
	if p.Delegate, err = serviceKey("OCSP delegate", r.OCSPCSR, cmp.Or(r.delegate, p.Delegate)); err != nil {
		return err
	}
	p.LogKey, err = serviceKey("transparency log", r.LogCSR, cmp.Or(r.logKey, p.LogKey))
	return err
}

// serviceKey returns the key in a CSR or, with no CSR, the present one.
func serviceKey(service string, request []byte, present warrant.PublicKey) (warrant.PublicKey, error) {
	if request == nil {
		return present, nil
	}
	csr, err := pki.ParseCSR(request)
	if err != nil {
		return present, fmt.Errorf("the %s's CSR: %w", service, err)
	}
	if csr.URN != "" {
		return present, fmt.Errorf("the CSR given for the %s is that of %.100s; give the right one", service, csr.URN)
	}
	return csr.Key, nil
}

func (r Request) fillRoot(p *plan) error {
	id, err := warrant.ParseAuthorityID(r.Name)
	if err != nil {
		return fmt.Errorf("the root's name: %w", err)
	}
	like := warrant.WCACertificate{Scope: warrant.Scope{warrant.AllDomains}}
	if old := p.current(); old != nil {
		like = old.Root.JSON
	}
	p.NewRoot = &newRoot{Backup: !r.NoBackup}
	p.NewRoot.profile, err = r.profile(id, like, p.Created, rootYears)
	return err
}

// profile takes from like what the request leaves out.
func (r Request) profile(id warrant.AuthorityID, like warrant.WCACertificate, now time.Time, years int) (profile, error) {
	c := profile{
		ID: id, Scope: like.Scope, ValidUntil: now.AddDate(years, 0, 0),
		Organization: cmp.Or(strings.TrimSpace(r.Organization), like.Anchor.Organization),
		Basis:        cmp.Or(strings.TrimSpace(r.Basis), like.Anchor.Basis),
	}
	if r.Validity != 0 {
		c.ValidUntil = after(now, r.Validity)
	}
	if len(r.Scope) > 0 {
		c.Scope = nil
	}
	for _, typed := range r.Scope {
		domain, err := warrant.ParseDomain(typed)
		if typed = strings.TrimSpace(typed); typed == "*" || strings.EqualFold(typed, string(warrant.AllDomains)) {
			if domain, err = warrant.AllDomains, nil; len(r.Scope) > 1 {
				err = errors.New("* stands for every domain, so give it alone")
			}
		}
		if err != nil {
			return profile{}, fmt.Errorf("the scope: %w", err)
		}
		if !slices.Contains(c.Scope, domain) {
			c.Scope = append(c.Scope, domain)
		}
	}
	return c, nil
}

func (r Request) fillQuorum(p *plan) error {
	p.NewQuorum = &roster{Threshold: r.Threshold}
	if old := p.current(); old != nil {
		p.NewQuorum.Threshold = cmp.Or(r.Threshold, old.Quorum.Threshold)
		if len(r.Custodians) == 0 {
			p.NewQuorum.Custodians = old.Quorum.Custodians
		}
	}
	for _, c := range r.Custodians {
		key, err := sshkey.ParsePublic(c.Key)
		if err != nil {
			return fmt.Errorf("the key of %.32s: %w", c.Name, err)
		}
		p.NewQuorum.Custodians = append(p.NewQuorum.Custodians, member{strings.ToLower(strings.TrimSpace(c.Name)), key})
	}
	return nil
}

func (r Request) fillToken(p *plan) error {
	name := p.subject().Name()
	p.NewToken = cmp.Or(r.Token, name[:min(len(name), 32)])
	return nil
}

func (r Request) fillCertify(p *plan) (err error) {
	csr := &pki.CSR{Key: r.key}
	if r.key.IsZero() {
		if csr, err = pki.ParseCSR(r.CSR); err != nil {
			return fmt.Errorf("the Domain WCA's CSR: %w", err)
		}
	}
	if r.Name == "" && csr.URN == "" {
		return errors.New("the CSR carries no urn:wca:authority: name; give the Domain WCA's name, or the right CSR")
	}
	id, err := warrant.ParseAuthorityID(cmp.Or(r.Name, csr.URN))
	if err != nil {
		return fmt.Errorf("the Domain WCA's name: %w", err)
	}
	if csr.URN != "" && csr.URN != string(id) {
		return fmt.Errorf("the CSR is for %.100s, not for %s; leave the name out, or give the right CSR", csr.URN, id)
	}
	root := p.current().Root
	like := warrant.WCACertificate{Anchor: root.JSON.Anchor}
	for _, earlier := range p.Before.certificates() {
		if earlier.ID == id {
			like = earlier
		}
	}
	c, err := r.profile(id, like, p.Created, domainYears)
	c.ValidUntil = earliest(c.ValidUntil, root.X509.NotAfter)
	p.Certify = &certification{c, csr.Key}
	return err
}

func (r Request) fillRevoke(p *plan) error {
	reason, err := warrant.ParseTrigger(string(r.Reason))
	if err != nil {
		return err
	}
	found := p.current().issued(r.names)
	if len(found) == 0 {
		if slices.ContainsFunc(p.Before.certificates(), func(c warrant.WCACertificate) bool { return r.names(c) && p.Before.isRevoked(c.PublicKey) }) {
			return fmt.Errorf("%.100s is revoked already", r.Name)
		}
		return fmt.Errorf("%s has certified no WCA with the name, serial or key id %.100q", p.Root.Name(), r.Name)
	}
	var keys []string
	for _, c := range found {
		if !slices.Contains(keys, c.PublicKey.ID()) {
			keys = append(keys, c.PublicKey.ID())
		}
	}
	if len(keys) > 1 {
		return fmt.Errorf("%s has %d keys, oldest first: %s; name one by its id", found[0].ID.Name(), len(keys), list(keys))
	}
	p.Revoke = &revocation{found[0].PublicKey, reason}
	return nil
}

// names reports whether r.Name is the certificate's name, serial or key id.
func (r Request) names(c warrant.WCACertificate) bool {
	id, _ := warrant.ParseAuthorityID(r.Name)
	serial, _ := warrant.ParseSerial(r.Name)
	return id == c.ID || serial == c.Serial() || strings.EqualFold(strings.ReplaceAll(strings.TrimSpace(r.Name), ":", ""), c.PublicKey.ID())
}
