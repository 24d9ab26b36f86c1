package ceremony

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"filippo.io/age"

	"github.com/warrant-ca/wcad/ceremony/internal/sharing"
)

// RunOptions are what a ceremony needs beyond its plan.
type RunOptions struct {
	// Module is the path of the tokens' PKCS#11 module.
	Module string
	// Operator is the private half of the plan's operator key.
	Operator *Key
	// Approvals are files of approvals and confirmations, to add to those given before.
	Approvals []string
	// Backup is the file for a restore or a reshare, if it is not in the archive.
	Backup string
	// Serial chooses among several blank tokens.
	Serial string
}

// Progress says how far a ceremony has come.
type Progress struct {
	Plan   *Plan
	Folder string
	// Transcript is nil until the ceremony is complete. Until then it needs
	// Needed more of the custodians in Missing to approve or, if Shares is set,
	// to confirm.
	Transcript *Transcript
	Needed     int
	Missing    []string
	// Shares are the files of the newly dealt shares, by custodian.
	Shares map[string]string
}

// Run takes the open ceremony as far as the approvals and confirmations allow.
// A file that does not count is refused by name, and the others are kept. After
// a failure or a kill at any point, call Run again.
func (a Archive) Run(opts RunOptions) (*Progress, error) {
	unlock, err := a.lock()
	if err != nil {
		return nil, err
	}
	defer unlock()
	a.verified = cmp.Or(a.verified, new(verifier))
	s, err := a.sit(opts)
	if err != nil {
		return nil, err
	}
	if s.folder.has(transcriptFile) {
		return s.close()
	}
	if err := s.begin(); err != nil {
		return nil, err
	}
	if err := s.receive(opts.Approvals); err != nil {
		return nil, err
	}
	if err := s.dealIfDue(); err != nil {
		return nil, err
	}
	if progress := s.progress(); progress.Needed > 0 {
		return progress, nil
	}
	if err := s.perform(); err != nil {
		return nil, err
	}
	if err := s.publish(); err != nil {
		return nil, err
	}
	return s.close()
}

// Status returns the progress of the open ceremony, or nil if none is open.
func (a Archive) Status() (*Progress, error) {
	s, err := a.sit(RunOptions{})
	if errors.Is(err, errNoneOpen) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return s.progress(), nil
}

// A sitting is one call's work on the open ceremony.
type sitting struct {
	RunOptions
	archive    Archive
	folder     folder
	plan       *plan
	journal    journal
	oneTimeKey *age.X25519Identity
}

func (a Archive) sit(opts RunOptions) (*sitting, error) {
	f, err := a.open()
	if err != nil {
		return nil, err
	}
	p, err := ReadPlan(f.file(planFile))
	if err != nil {
		return nil, err
	}
	j, err := f.journal()
	return &sitting{RunOptions: opts, archive: a, folder: f, plan: p.plan, journal: j}, err
}

// begin checks that the plan may run now, and opens its one-time key.
func (s *sitting) begin() error {
	if s.journal.Begun.IsZero() {
		if err := s.plan.checkTime(s.archive.now()); err != nil {
			return err
		}
	}
	latest, err := s.archive.Latest()
	if err != nil {
		return err
	}
	if (latest == nil) != (s.plan.Kind == Root) || latest != nil && !s.plan.follows(latest) {
		return refuse("the plan %s does not follow the archive's last transcript; cancel it and plan again", s.plan.name())
	}
	if s.Operator == nil || s.Operator.private.Public() != s.plan.Operator {
		return refuse("only the operator, whose SSH key is %s, can run %s; use that key, or cancel and plan with another", s.plan.Operator.Fingerprint(), s.plan.name())
	}
	sealed, err := os.ReadFile(s.folder.file(oneTimeKeyFile))
	if err == nil {
		var text []byte
		if text, err = unseal(sealed, s.Operator.private); err == nil {
			s.oneTimeKey, err = age.ParseX25519Identity(strings.TrimSpace(string(text)))
		}
	}
	if err != nil {
		return fmt.Errorf("the plan's one-time key is lost: %w; cancel the ceremony and plan again", err)
	}
	if s.oneTimeKey.Recipient().String() != s.plan.OneTimeKey {
		return refuse("%s is not the plan that was made here; cancel it and plan again", s.folder.file(planFile))
	}
	return nil
}

// panel returns who must do the act, or false if it is not asked for yet.
func (s *sitting) panel(a act) (panel, bool) {
	if a != confirmation {
		return s.plan.approvalPanel(), true
	}
	if len(s.journal.Shares) == 0 {
		return panel{}, false
	}
	return s.plan.confirmationPanel(s.journal.Shares[0].Quorum), true
}

// receive keeps each file that counts, and reports all that do not.
func (s *sitting) receive(paths []string) error {
	var faults []error
	before, given := len(s.journal.Received), map[string]bool{}
	for _, path := range paths {
		var e envelope
		if err := load(path, approvalFormat, &e); err != nil {
			faults = append(faults, err)
		} else if err := s.admit(e, given); err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", path, err))
		}
	}
	if added := s.journal.Received[before:]; len(added) > 0 {
		if err := s.save(string(added[0].Act) + "s kept"); err != nil {
			return err
		}
	}
	if len(faults) > 0 && len(faults) < len(paths) {
		faults = append(faults, errors.New("the other files were kept; run again without the refused ones"))
	}
	return errors.Join(faults...)
}

func (s *sitting) admit(e envelope, given map[string]bool) error {
	panel, due := s.panel(e.Act)
	if !due {
		return refuse("the confirmation of %.32s is not for %s, which has dealt no shares", e.Custodian, s.plan.name())
	}
	if _, err := panel.open(e, s.oneTimeKey); err != nil {
		return err
	}
	whose := fmt.Sprintf("the %s of %s", e.Act, e.Custodian)
	kept := slices.IndexFunc(s.journal.Received, func(k envelope) bool { return k.Act == e.Act && k.Custodian == e.Custodian })
	switch {
	case given[whose], kept >= 0 && !same(s.journal.Received[kept], e):
		return refuse("%s is given twice, and counts once", whose)
	case kept < 0: // else the same command is being run again
		s.journal.Received = append(s.journal.Received, e)
	}
	given[whose] = true
	return nil
}

func (s *sitting) consents(a act) []consent {
	var consents []consent
	for _, e := range s.journal.Received {
		if e.Act == a {
			consents = append(consents, e.consent)
		}
	}
	return consents
}

// secret combines the shares that came with the approvals, or with the confirmations.
func (s *sitting) secret(a act) (secret, error) {
	panel, due := s.panel(a)
	if !due || panel.quorum == nil {
		return secret{}, nil
	}
	var shares []sharing.Share
	defer func() { clear(shares) }()
	for _, e := range s.journal.Received {
		if e.Act == a {
			share, err := panel.open(e, s.oneTimeKey)
			if err != nil {
				return secret{}, err
			}
			shares = append(shares, share)
		}
	}
	recovered, err := panel.quorum.Commitments.Recover(shares)
	return secret{recovered}, err
}

// dealIfDue deals new shares once the plan is approved. The new secret then
// exists only as those shares, so no token can come to depend on it before the
// custodians have opened them.
func (s *sitting) dealIfDue() (err error) {
	if s.plan.NewQuorum == nil || len(s.consents(approval)) < s.plan.approvers().Threshold {
		return nil
	}
	if len(s.journal.Shares) == 0 {
		if s.journal.Shares, err = deal(s.plan); err != nil {
			return err
		}
		if err := s.save("shares dealt"); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(s.folder.file(sharesDir), 0o700); err != nil {
		return err
	}
	for _, share := range s.journal.Shares {
		confirmed := slices.ContainsFunc(s.consents(confirmation), func(c consent) bool { return c.Custodian == share.Custodian })
		if name := s.shareName(share.Custodian); !confirmed && !s.folder.has(name) {
			if err := s.folder.put(name, encode(share), 0o600); err != nil {
				return err
			}
			s.archive.step("share written")
		}
	}
	return nil
}

func (s *sitting) shareName(custodian string) string {
	id := s.plan.id()
	return fmt.Sprintf("%s/%s-%s-%x.share", sharesDir, custodian, s.plan.name(), id[:2])
}

func (s *sitting) progress() *Progress {
	p := &Progress{Plan: &Plan{s.plan}, Folder: s.folder.path}
	panel, dealt := s.panel(confirmation)
	if dealt {
		p.Shares = map[string]string{}
		for _, name := range panel.roster.names() {
			p.Shares[name] = s.folder.file(s.shareName(name))
		}
	} else {
		panel = s.plan.approvalPanel()
	}
	have := s.consents(panel.act)
	if p.Needed = max(panel.needed-len(have), 0); p.Needed > 0 {
		p.Missing = slices.DeleteFunc(panel.roster.names(), func(name string) bool {
			return slices.ContainsFunc(have, func(c consent) bool { return c.Custodian == name })
		})
	}
	return p
}

// publish writes the outcome. The transcript goes last: with it the ceremony
// has taken effect.
func (s *sitting) publish() error {
	text := encode(s.journal.Signed)
	signed, err := s.archive.verified.verify(text)
	if err != nil {
		return err
	}
	if b := s.journal.Backup; b != nil {
		if err := s.folder.put(backupFile, encode(b), 0o600); err != nil {
			return err
		}
		s.archive.step("backup written")
	}
	files := signed.record.outputs()
	files[minutesFile] = []byte(signed.Minutes())
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if err := s.folder.put(name, files[name], 0o644); err != nil {
			return err
		}
	}
	s.archive.step("outputs written")
	if err := s.folder.put(transcriptFile, text, 0o644); err != nil {
		return err
	}
	s.archive.step("transcript written")
	return nil
}

// close spends the approvals of a ceremony that has taken effect.
func (s *sitting) close() (*Progress, error) {
	t, err := s.archive.verified.read(s.folder.file(transcriptFile))
	if err != nil {
		return nil, err
	}
	if t.record.Plan.id() != s.plan.id() {
		return nil, fmt.Errorf("%s is another plan's, and is not overwritten; move it and run again", s.folder.file(transcriptFile))
	}
	return &Progress{Plan: &Plan{s.plan}, Folder: s.folder.path, Transcript: t}, s.folder.forget()
}
