package ceremony

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"filippo.io/age"

	"github.com/warrant-ca/wcad/ceremony/internal/sshkey"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

// clockSkew is how far two machines' clocks may differ. Certificates start this
// much before their ceremony.
const clockSkew = 5 * time.Minute

// A Plan is a ceremony that has been written down for custodians to approve.
type Plan struct{ plan *plan }

// ReadPlan reads and checks a plan.json. Only the fingerprint, compared with
// the operator's, shows that it is the right plan.
func ReadPlan(path string) (*Plan, error) {
	var p plan
	if err := load(path, planFormat, &p); err != nil {
		return nil, err
	}
	if err := p.check(); err != nil {
		return nil, refuse("%s is not a sound plan: %w", path, err)
	}
	return &Plan{&p}, nil
}

// Name returns the ceremony's number and kind, such as "002-domain". Its folder
// in the archive has that name.
func (p *Plan) Name() string { return p.plan.name() }

// Fingerprint returns the start of the plan's hash, to read aloud.
func (p *Plan) Fingerprint() string { return p.plan.id().fingerprint() }

// Expires returns when approvals of the plan stop counting.
func (p *Plan) Expires() time.Time { return p.plan.Expires }

// plan is a plan.json.
type plan struct {
	Format     format            `json:"format"`
	Kind       Kind              `json:"kind"`
	Sequence   int               `json:"sequence"`
	Previous   hash              `json:"previous,omitzero"` // the last transcript
	Created    time.Time         `json:"created"`
	Expires    time.Time         `json:"expires"`
	Operator   sshkey.Public     `json:"operator"`
	OneTimeKey string            `json:"one_time_key"`
	PublicURL  wcaname.PublicURL `json:"public_url,omitempty"`

	Root        warrant.AuthorityID `json:"root,omitempty"` // whose quorum approves; none for the first root
	NewRoot     *newRoot            `json:"new_root,omitempty"`
	NewQuorum   *roster             `json:"new_quorum,omitempty"`
	NewToken    string              `json:"new_token,omitempty"` // a label
	Certify     *certification      `json:"certify,omitempty"`
	Revoke      *revocation         `json:"revoke,omitempty"`
	Delegate    warrant.PublicKey   `json:"ocsp_delegate_key,omitzero"`
	StatusUntil time.Time           `json:"status_until"` // the end of the CRL and the delegate

	Before lineage `json:"roots_before,omitempty"`
}

// A profile is a WCA certificate short of its key and its start.
type profile struct {
	ID           warrant.AuthorityID `json:"wca_id"`
	Scope        warrant.Scope       `json:"domain_scope"`
	Organization string              `json:"organization"`
	Basis        string              `json:"basis"`
	ValidUntil   time.Time           `json:"valid_until"`
}

type newRoot struct {
	profile
	Backup bool `json:"backup"`
}

type certification struct {
	profile
	Key warrant.PublicKey `json:"public_key"`
}

type revocation struct {
	Key    warrant.PublicKey `json:"public_key"`
	Reason warrant.Trigger   `json:"reason"`
}

func (p *plan) id() hash { return hashOf(planFormat, p) }

func (p *plan) name() string { return folderName(p.Sequence, p.Kind) }

func folderName(sequence int, kind Kind) string { return fmt.Sprintf("%03d-%s", sequence, kind) }

// current returns the root whose quorum approves, or nil for the first root.
func (p *plan) current() *rootState {
	if i := p.Before.index(p.Root); i >= 0 {
		return &p.Before[i]
	}
	return nil
}

// subject returns the root that the ceremony is about.
func (p *plan) subject() warrant.AuthorityID {
	if p.NewRoot != nil {
		return p.NewRoot.ID
	}
	return p.Root
}

// approvers returns who approves. For the first root it is those who will hold it.
func (p *plan) approvers() roster {
	if root := p.current(); root != nil {
		return root.Quorum.roster
	}
	return *p.NewQuorum
}

func (p *plan) checkTime(now time.Time) error {
	switch {
	case now.After(p.Expires):
		return refuse("the plan %s expired at %s; the operator must cancel it and plan again", p.name(), stamp(p.Expires))
	case now.Before(p.Created.Add(-clockSkew)):
		return refuse("the plan %s was made at %s, and it is only %s; set the clock that is wrong", p.name(), stamp(p.Created), stamp(now))
	}
	return nil
}

// parts says which optional parts a plan has.
type parts struct{ newRoot, newQuorum, newToken, certify, revoke bool }

func (k Kind) parts() (_ parts, known bool) {
	switch k {
	case Root, Rollover:
		return parts{newRoot: true, newQuorum: true, newToken: true}, true
	case Domain:
		return parts{certify: true}, true
	case Revoke:
		return parts{revoke: true}, true
	case Reshare:
		return parts{newQuorum: true}, true
	case Restore:
		return parts{newToken: true}, true
	}
	return parts{}, k == CRL
}

// check holds every rule for a plan. The operator, each custodian and each
// auditor apply the same ones.
func (p *plan) check() error {
	for _, check := range []func() error{
		p.checkShape, p.Before.check, p.checkRoot, p.checkCustody, p.checkNewRoot, p.checkCertify, p.checkRevoke, p.checkDelegate,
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
	case c.Key == p.Delegate, slices.ContainsFunc(p.Before, func(r rootState) bool { return r.delegateKey() == c.Key }):
		return errors.New("the Domain WCA's key is an OCSP delegate's; each needs its own")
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

func (p *plan) checkDelegate() error {
	if p.Delegate.IsZero() {
		if root := p.current(); root != nil && root.Delegate != nil {
			return errors.New("it does not renew the root's OCSP delegate")
		}
		return nil
	}
	if slices.ContainsFunc(p.Before.certificates(), hasKey(p.Delegate)) {
		return errors.New("the OCSP delegate's key is a WCA's; each needs its own")
	}
	return pki.CheckCAKey(p.Delegate)
}

// isPlain reports whether text shows as what it is, on one line.
func isPlain(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsGraphic(c) })
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }
