package ceremony

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/internal/softhsm"
	"github.com/warrant-ca/wcad/warrant"
)

// Rehearse holds the open ceremony with a stand-in root and stand-in custodians
// on throw-away SoftHSM2 tokens, and returns the minutes of that. It changes
// nothing in the archive or on a real token, and opens no share.
//
// It also checks what it can of the real ceremony: the signatures on the files
// in opts, the backup and, if opts names a module, that the tokens are there.
// No keystore may be open on SoftHSM2 meanwhile.
func (a Archive) Rehearse(opts RunOptions) (minutes string, err error) {
	s, err := a.sit(opts)
	if err != nil {
		return "", err
	}
	if err := s.preflight(); err != nil {
		return "", err
	}
	temp, err := os.MkdirTemp("", "wcad-rehearsal-")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(temp)) }()
	hsm, err := softhsm.Open(temp)
	if err != nil {
		return "", err
	}
	restore, err := hsm.Use()
	if err != nil {
		return "", err
	}
	defer restore()

	trial := Trial{Archive{Dir: filepath.Join(temp, "ceremonies"), Now: a.Now, verified: new(verifier)}, filepath.Join(temp, "people"), hsm.Module}
	var last *Transcript
	for _, r := range s.plan.rehearsal(trial.Archive) {
		if last, err = trial.Hold(r); err != nil {
			return "", fmt.Errorf("in the rehearsal: %w", err)
		}
	}
	return "REHEARSAL with stand-in keys. Nothing below has taken effect.\n\n" + last.Minutes(), nil
}

func (s *sitting) preflight() error {
	if !s.journal.Begun.IsZero() {
		return refuse("%s has begun, so it is too late to rehearse; run it again to finish", s.folder.path)
	}
	_, err := s.neededBackup()
	faults := []error{s.plan.checkTime(s.archive.now()), err}
	for _, path := range s.Approvals {
		var e envelope
		if err := load(path, approvalFormat, &e); err != nil {
			faults = append(faults, err)
		} else if panel, due := s.panel(e.Act); !due {
			faults = append(faults, refuse("%s: no shares have been dealt to confirm", path))
		} else if err := panel.check(e.consent); err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", path, err))
		}
	}
	if s.Module != "" {
		faults = append(faults, token.With(s.Module, s.archive.step, s.findTokens))
	}
	return errors.Join(faults...)
}

func (s *sitting) findTokens(m token.Module) error {
	if root := s.plan.current(); root != nil && s.plan.Kind != Restore {
		if _, err := m.Open(root.Token); err != nil {
			return err
		}
	}
	if s.plan.NewToken == "" {
		return nil
	}
	return refused(m.CheckBlank(s.plan.NewToken, s.Serial))
}

// rehearsal returns the ceremonies that set up a stand-in for the plan's root,
// and last the plan's own.
func (p *plan) rehearsal(a Archive) []Request {
	now := a.now()
	expiry := p.Expires.Sub(now)
	base := func(kind Kind) Request {
		return Request{Kind: kind, PublicURL: string(p.PublicURL), Expiry: expiry, StatusValidity: p.StatusUntil.Sub(now), delegate: p.Delegate, logKey: p.LogKey}
	}
	certifying := func(kind Kind, c profile, key warrant.PublicKey) Request {
		r := base(kind)
		r.Name, r.Organization, r.Basis, r.Validity, r.key = string(c.ID), c.Organization, c.Basis, c.ValidUntil.Sub(now), key
		for _, domain := range c.Scope {
			r.Scope = append(r.Scope, string(domain))
		}
		return r
	}
	dealing := func(r Request, to roster) Request {
		r.Threshold = to.Threshold
		for _, name := range to.names() {
			r.Custodians = append(r.Custodians, Custodian{Name: name})
		}
		return r
	}

	var requests []Request
	if root := p.current(); root != nil {
		standIn := dealing(certifying(Root, profileOf(root.Root.JSON), warrant.PublicKey{}), root.Quorum.roster)
		standIn.NoBackup, standIn.Token = !root.hasBackup(), "stand-in "+rand.Text()[:8]
		standIn.delegate, standIn.logKey = root.delegateKey(), root.logKey()
		requests = append(requests, standIn)
	}
	own := base(p.Kind)
	switch p.Kind {
	case Root, Rollover:
		own = certifying(p.Kind, p.NewRoot.profile, warrant.PublicKey{})
		own.NoBackup = !p.NewRoot.Backup
	case Domain:
		own = certifying(Domain, p.Certify.profile, p.Certify.Key)
	case Revoke:
		wca := certifying(Domain, profileOf(p.current().issued(hasKey(p.Revoke.Key))[0]), p.Revoke.Key)
		wca.Validity = 0 // the real one may have ended
		requests = append(requests, wca)
		own.Name, own.Reason = wca.Name, p.Revoke.Reason
	}
	if own.Token = p.NewToken; p.NewQuorum != nil {
		own = dealing(own, *p.NewQuorum)
	}
	return append(requests, own)
}

func profileOf(c warrant.WCACertificate) profile {
	return profile{c.ID, c.Scope, c.Anchor.Organization, c.Anchor.Basis, c.ValidUntil.Time()}
}
