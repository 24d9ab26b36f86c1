package ceremony

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"filippo.io/age"

	"github.com/warrant-ca/wcad/ceremony/internal/sharing"
)

// An act is what a custodian does.
type act string

const (
	approval     act = "approval"     // agrees to the plan
	confirmation act = "confirmation" // has opened a new share
)

// A statement is what a custodian signs.
type statement struct {
	Format    format    `json:"format"`
	Act       act       `json:"act"`
	Plan      hash      `json:"plan"`
	Custodian string    `json:"custodian"`
	Time      time.Time `json:"time"`            // by the custodian's clock
	Paper     bool      `json:"paper,omitempty"` // made with the share alone
	Quorum    hash      `json:"quorum,omitzero"`
	Share     hash      `json:"sealed_share_sha256,omitzero"`
}

// A consent is a signed statement, as a transcript keeps it.
type consent struct {
	statement
	Signature string `json:"ssh_signature,omitempty"` // absent if the share came from paper
	Proof     []byte `json:"share_proof,omitempty"`   // absent before any share exists
}

// An envelope is the file that a custodian hands to the operator.
type envelope struct {
	consent
	Sealed []byte `json:"sealed_share,omitempty"` // to the plan's one-time key
}

// An Approval is a custodian's approval of one plan, or their confirmation of a
// new share. Only that plan's operator can open the share in it.
type Approval struct {
	Custodian string
	FileName  string // suggested, and unique to the custodian, the plan and the act
	Data      []byte
}

// Approve approves the plan. The argument share names the custodian's share
// file, or a folder to find it in. The first root's plan needs none.
func (p *Plan) Approve(key *Key, share string, now time.Time) (*Approval, error) {
	owner, err := p.plan.approvers().owner(key)
	if err != nil {
		return nil, err
	}
	root := p.plan.current()
	if root == nil {
		return p.plan.consent(approval, owner.Name, key, nil, sharing.Share{}, now)
	}
	return p.plan.consentWithFile(approval, owner.Name, key, share, now, func(q quorum) error {
		switch {
		case q.Root != root.id():
			return fmt.Errorf("this is a share of %.64s, and the plan is for %s", q.Root.Name(), root.id().Name())
		case q.id() != root.Quorum.id():
			return errors.New("this share is not of the quorum that holds the root: it is from before a reshare, or has not taken effect")
		}
		return nil
	})
}

// ApproveWithPaper approves the plan for a custodian who has lost their SSH key
// or share file. The transcript shows that no SSH key signed.
func (p *Plan) ApproveWithPaper(share *Share, now time.Time) (*Approval, error) {
	root := p.plan.current()
	if root == nil {
		return nil, refuse("no shares exist before the root does; approve this plan with your SSH key")
	}
	holding, err := share.holding(root.Quorum)
	if err != nil {
		return nil, err
	}
	return p.plan.consent(approval, holding.Custodian, nil, &root.Quorum, share.value(), now)
}

// Confirm shows that a new custodian can open the share that this plan dealt
// them. The argument share is as for [Plan.Approve].
func (p *Plan) Confirm(key *Key, share string, now time.Time) (*Approval, error) {
	if p.plan.NewQuorum == nil {
		return nil, refuse("a %s ceremony deals no shares, so there is nothing to confirm", p.plan.Kind)
	}
	owner, err := p.plan.NewQuorum.owner(key)
	if err != nil {
		return nil, err
	}
	return p.plan.consentWithFile(confirmation, owner.Name, key, share, now, p.plan.checkDealt)
}

func (p *plan) checkDealt(q quorum) error {
	if q.DealtBy != p.id() || q.Root != p.subject() || !same(q.roster, *p.NewQuorum) {
		return fmt.Errorf("this share was not dealt by the plan %s", p.name())
	}
	return nil
}

func (p *plan) consentWithFile(a act, name string, key *Key, path string, now time.Time, fits func(quorum) error) (*Approval, error) {
	f, err := findShare(path, name, fits)
	if err != nil {
		return nil, err
	}
	share, err := f.open(key)
	if err != nil {
		return nil, err
	}
	return p.consent(a, name, key, &f.Quorum, share, now)
}

// consent signs with the key, if there is one, and the share, if there is a quorum.
func (p *plan) consent(a act, name string, key *Key, q *quorum, share sharing.Share, now time.Time) (_ *Approval, err error) {
	if err := p.checkTime(now); err != nil {
		return nil, err
	}
	id := p.id()
	var e envelope
	e.statement = statement{Format: approvalFormat, Act: a, Plan: id, Custodian: name, Time: now.UTC().Truncate(time.Second), Paper: key == nil}
	if q != nil {
		recipient, err := age.ParseX25519Recipient(p.OneTimeKey)
		if err != nil {
			return nil, err
		}
		if e.Sealed, err = seal(q.pack(share), recipient); err != nil {
			return nil, err
		}
		e.Quorum, e.Share = q.id(), sha256.Sum256(e.Sealed)
		e.Proof = share.Prove(canonical(e.statement))
	}
	if key != nil {
		if e.Signature, err = key.private.Sign(canonical(e.statement)); err != nil {
			return nil, err
		}
	}
	return &Approval{name, fmt.Sprintf("%s-%s-%x.%s", name, p.name(), id[:2], a), encode(e)}, nil
}

// A panel is the custodians whose consent a plan needs, for one act.
type panel struct {
	act    act
	plan   hash
	roster roster
	quorum *quorum // nil while they hold no shares
	needed int
}

func (p *plan) approvalPanel() panel {
	panel := panel{act: approval, plan: p.id(), roster: p.approvers(), needed: p.approvers().Threshold}
	if root := p.current(); root != nil {
		panel.quorum = &root.Quorum
	}
	return panel
}

// confirmationPanel needs everyone: a share that cannot be opened would make
// the quorum smaller than its roster says.
func (p *plan) confirmationPanel(dealt quorum) panel {
	return panel{confirmation, p.id(), dealt.roster, &dealt, len(dealt.Custodians)}
}

// check verifies one consent. Its errors name the custodian.
func (p panel) check(c consent) error {
	whose := fmt.Sprintf("the %s of %.32s", p.act, c.Custodian)
	number, message := p.roster.number(c.Custodian), canonical(c.statement)
	byPaper := c.Paper && p.act == approval && p.quorum != nil
	switch {
	case c.Format != approvalFormat || c.Act != p.act:
		return refuse("%s is of another kind", whose)
	case c.Plan != p.plan:
		return refuse("%s is for another plan, %s", whose, c.Plan.fingerprint())
	case number == 0:
		return refuse("%s does not count: the custodians are %s", whose, list(p.roster.names()))
	case !byPaper && !p.roster.Custodians[number-1].Key.Verify(message, c.Signature):
		return refuse("%s is not signed by their SSH key, or was edited", whose)
	case p.quorum != nil && (c.Quorum != p.quorum.id() || !p.quorum.Commitments.VerifyProof(number, message, c.Proof)):
		return refuse("%s was not made with their share, or was edited", whose)
	}
	return nil
}

// checkAll verifies that there are enough consents, from distinct custodians.
func (p panel) checkAll(consents []consent) error {
	seen := map[string]bool{}
	for _, c := range consents {
		if err := p.check(c); err != nil {
			return err
		}
		if seen[c.Custodian] {
			return refuse("the %s of %s is there twice", p.act, c.Custodian)
		}
		seen[c.Custodian] = true
	}
	if len(seen) < p.needed {
		return refuse("it has %d of the %d %ss needed", len(seen), p.needed, p.act)
	}
	return nil
}

// open verifies an envelope and returns the share in it, if the panel has shares.
func (p panel) open(e envelope, oneTimeKey age.Identity) (sharing.Share, error) {
	if err := p.check(e.consent); err != nil || p.quorum == nil {
		return sharing.Share{}, err
	}
	packed, err := unseal(e.Sealed, oneTimeKey)
	if err != nil || sha256.Sum256(e.Sealed) != e.Share {
		return sharing.Share{}, refuse("the share in the %s of %s is damaged", p.act, e.Custodian)
	}
	defer clear(packed)
	return p.quorum.unpack(e.Custodian, packed)
}
