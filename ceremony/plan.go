package ceremony

import (
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/ceremony/internal/sshkey"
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
	p.known = p.id()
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
	LogKey      warrant.PublicKey   `json:"log_key,omitzero"`
	StatusUntil time.Time           `json:"status_until"` // the end of the CRL and the delegate

	Before lineage `json:"roots_before,omitempty"`

	known hash // the id, once the plan has been written and no longer changes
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

func (p *plan) id() hash {
	if p.known != (hash{}) {
		return p.known
	}
	return hashOf(planFormat, p)
}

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

// follows reports whether p is the next plan after that transcript.
func (p *plan) follows(t *Transcript) bool {
	return p.Sequence == t.Sequence+1 && p.Previous == hash(t.Hash) && same(p.Before, t.record.After)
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

// isPlain reports whether text shows as what it is, on one line.
func isPlain(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsGraphic(c) })
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }
