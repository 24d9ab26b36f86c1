package ceremony

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/version"
	"github.com/warrant-ca/wcad/warrant"
)

// A performance is the part of a ceremony that uses tokens. It has two halves,
// with the journal's Signed between them. The first signs; it changes no token
// but a blank one, and starts afresh after a crash. The second brings the
// tokens in line with what was signed, and is repeated until it is through.
type performance struct {
	*sitting
	module           token.Module
	standing, coming secret         // of the quorum that approved, and of the newly dealt one
	backup           *backup        // the root's, for a restore or a reshare
	current, blank   *token.Session // the root's token, and the one that was blank
}

func (s *sitting) perform() (err error) {
	if s.Module == "" {
		return errors.New("the ceremony is approved, and now needs the PKCS#11 module of its token; name it and run again")
	}
	p := performance{sitting: s}
	if p.standing, err = s.secret(approval); err != nil {
		return err
	}
	if p.coming, err = s.secret(confirmation); err != nil {
		return err
	}
	resuming := s.journal.Signed != nil
	if !resuming {
		if p.backup, err = s.neededBackup(); err != nil {
			return err
		}
	}
	return token.With(s.Module, s.archive.step, func(m token.Module) error {
		p.module = m
		if !resuming {
			if err := p.sign(); err != nil {
				return err
			}
		}
		return p.settle(resuming)
	})
}

func (s *sitting) neededBackup() (*backup, error) {
	if kind := s.plan.Kind; kind == Restore || kind == Reshare && s.plan.current().hasBackup() {
		return s.archive.findBackup(s.plan.current(), s.Backup)
	}
	return nil, nil
}

func (p *performance) sign() error {
	plan := p.plan
	r := &record{
		Format: transcriptFormat, Time: p.journal.Begun, Software: "wcad " + version.String(), Plan: *plan,
		Approvals: p.consents(approval), Confirmations: p.consents(confirmation), After: slices.Clone(plan.Before),
	}
	if r.Time.IsZero() {
		r.Time = p.archive.now()
	}
	var keys []*token.Key
	var successor warrant.PublicKey
	if plan.current() != nil {
		key, err := p.currentKey(r.Time)
		if err != nil {
			return err
		}
		keys = append(keys, key)
	}
	if plan.NewRoot != nil {
		key, root, err := p.makeRoot(r.Time)
		if err != nil {
			return err
		}
		if old := plan.current(); old != nil {
			if root.Succession, err = signSuccession(successionDigest(*old, root), keys[0], key); err != nil {
				return err
			}
		}
		keys, successor, r.After = append(keys, key), key.PublicKey(), append(r.After, root)
	}
	if i := r.After.index(plan.Root); i >= 0 {
		if err := p.advance(&r.After[i], keys[0], successor, r.Time); err != nil {
			return err
		}
	}
	if err := r.sign(keys); err != nil {
		return err
	}
	// It is checked as an auditor would, before it can take effect.
	if _, err := p.archive.verified.verify(encode(r)); err != nil {
		return fmt.Errorf("the ceremony has not taken effect: %w", err)
	}
	p.journal.Begun, p.journal.Signed = r.Time, r
	return p.save("transcript signed")
}

// currentKey returns the key of the root whose quorum approved.
func (p *performance) currentKey(at time.Time) (_ *token.Key, err error) {
	root := p.plan.current()
	if p.plan.Kind == Restore {
		if err := p.claimBlank(p.standing, at); err != nil {
			return nil, err
		}
		return p.blank.Restore(root.key(), p.backup.Wrapped, p.standing.wrappingKey())
	}
	if p.current, err = p.module.Open(root.Token); err != nil {
		return nil, err
	}
	if p.plan.Kind == Reshare { // find out now, while the ceremony can still be cancelled
		err = p.current.CheckSO(p.standing.pins())
	}
	if err == nil {
		err = p.current.Login(p.standing.pins())
	}
	if errors.Is(err, token.ErrPIN) {
		return nil, refuse("%w; if a reshare has replaced these shares, use the archive that records it", err)
	} else if err != nil {
		return nil, err
	}
	if err := p.checkNotPast(p.current, p.plan.Sequence-1); err != nil {
		return nil, err
	}
	return p.current.Key(root.key())
}

// checkNotPast refuses a token that has served a later ceremony than that one.
func (p *performance) checkNotPast(t *token.Session, sequence int) error {
	last, err := t.LastCeremony()
	if err == nil && last > sequence {
		return refuse("token %s has already served ceremony %d, so this archive is an old copy; use the current one", t.Identity(), last)
	}
	return err
}

// claimBlank initialises a blank token, or takes up the one that an interrupted
// run initialised.
func (p *performance) claimBlank(owner secret, at time.Time) (err error) {
	if p.journal.Begun.IsZero() {
		if err := p.module.CheckBlank(p.plan.NewToken, p.Serial); err != nil {
			return refused(err)
		}
		p.journal.Begun = at
		if err := p.save("blank token claimed"); err != nil {
			return err
		}
	}
	if p.blank, err = p.module.Initialise(p.plan.NewToken, p.Serial, owner.pins()); err != nil {
		return err
	}
	return p.blank.DiscardUnfinished()
}

func (p *performance) makeRoot(at time.Time) (key *token.Key, root rootState, err error) {
	if err := p.claimBlank(p.coming, at); err != nil {
		return nil, root, err
	}
	var wrappingKey, wrapped []byte
	if p.plan.NewRoot.Backup {
		wrappingKey = p.coming.wrappingKey()
	}
	if key, wrapped, err = p.blank.Generate(wrappingKey); err != nil {
		return nil, root, err
	}
	prepared, err := pki.PrepareRoot(p.plan.NewRoot.certificate(key.PublicKey(), "", at))
	if err != nil {
		return nil, root, err
	}
	self, err := prepared.Sign(key)
	if err != nil {
		return nil, root, err
	}
	p.handOver(&root, wrapped)
	root.Token = key.Token()
	root.Publication, err = p.plan.firstOrder(self, at).sign(key)
	return key, root, err
}

func signSuccession(digest warrant.Digest, old, next *token.Key) (s succession, err error) {
	if s.Old, err = digest.Sign(old); err == nil {
		s.New, err = digest.Sign(next)
	}
	return s, err
}

// advance has the root whose quorum approved do its part.
func (p *performance) advance(root *rootState, key *token.Key, successor warrant.PublicKey, at time.Time) (err error) {
	if p.plan.Kind == Reshare {
		var wrapped []byte
		if p.backup != nil {
			if wrapped, err = p.current.Rewrap(root.key(), p.backup.Wrapped, p.standing.wrappingKey(), p.coming.wrappingKey()); err != nil {
				return err
			}
		}
		p.handOver(root, wrapped)
	}
	if p.plan.Kind == Restore {
		root.Token = key.Token()
	}
	root.Publication, err = p.plan.currentOrder(successor, at).sign(key)
	return err
}

// handOver gives a root to the newly dealt quorum.
func (p *performance) handOver(root *rootState, wrapped []byte) {
	root.Quorum = p.journal.Shares[0].Quorum
	p.journal.Backup = newBackup(root.Quorum, wrapped)
	root.Backup = p.journal.Backup.hash()
}

// sign completes a record.
func (r *record) sign(keys []*token.Key) error {
	for i, id := range r.Plan.signers() {
		attributes, err := keys[i].Attributes()
		if err != nil {
			return err
		}
		r.Keys = append(r.Keys, keyReading{id, r.After[r.After.index(id)].Token, attributes})
	}
	r.Outputs = hashAll(r.outputs())
	id := warrant.Digest(r.id())
	for _, key := range keys {
		signature, err := id.Sign(key)
		if err != nil {
			return err
		}
		r.Signatures = append(r.Signatures, signature)
	}
	return nil
}

// settle changes a reshared token's PINs, and marks each token as having served.
func (p *performance) settle(resuming bool) error {
	for _, t := range []*token.Session{p.current, p.blank} {
		if t != nil {
			if err := t.Logout(); err != nil {
				return err
			}
		}
	}
	for _, key := range p.journal.Signed.Keys {
		t, err := p.module.Open(key.Token)
		if err != nil {
			return err
		}
		owner := p.standing
		if p.plan.NewQuorum != nil && key.Root == p.plan.subject() {
			owner = p.coming
		}
		if p.plan.Kind == Reshare {
			if err := t.ChangePINs(p.standing.pins(), owner.pins(), resuming); err != nil {
				return err
			}
		}
		if err := t.Login(owner.pins()); err != nil {
			return err
		}
		if err := p.checkNotPast(t, p.plan.Sequence); err != nil {
			return err
		}
		if err := t.Mark(p.plan.Sequence); err != nil {
			return err
		}
	}
	return nil
}
