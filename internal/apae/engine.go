package apae

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/warrant"
)

// A Host is the layer that an Engine serves.
type Host interface {
	// Update calls step with the log locked. Unless step returns nil, it appends
	// the record, and applies it, before any other step runs.
	Update(step func(now time.Time) *Record) error
	// Flush returns once all that was appended is on disk.
	Flush() error
	// Kind says whether a name is a registered agent's or a routed source's.
	Kind(name string) (trust.Kind, bool)
	Now() time.Time
}

// An Engine is safe for concurrent use: its host's lock guards its state.
type Engine struct {
	policy *Policy
	host   Host
	signer *jws.Signer
	issuer string

	state
	swept int64 // the second in which nothing was last found due
}

// An Agent is a caller whom the layer has authenticated.
type Agent struct {
	ID  string
	Key warrant.PublicKey // may be zero
}

// NewEngine returns an engine with no history. Apply gives it one, and Start follows.
// Under a policy that enforces nothing it needs no key, and takes no requests: it
// only keeps the state, through Apply and Snapshot, for the day a profile is back.
func NewEngine(policy *Policy, key crypto.Signer, host Host) (_ *Engine, err error) {
	e := &Engine{policy: policy, host: host, issuer: issuerOf(policy.domain), state: newState(policy.trust)}
	if !policy.Enforces() {
		return e, nil
	}
	if key == nil {
		return nil, errors.New("assurance needs a key to sign its tokens")
	}
	if e.signer, err = ect.NewSigner(key); err != nil {
		return nil, fmt.Errorf("the key for assurance: %w", err)
	}
	return e, nil
}

func issuerOf(domain string) string { return "spiffe://" + domain + "/provenance-layer" }

// Start records the setup and the specifications, if they have changed since the last
// start. It refuses a specification that changed without a higher version.
func (e *Engine) Start() error {
	return e.durably(e.step(func(s *step) error {
		for agent, spec := range e.policy.specs {
			if last, ok := e.specs[agent]; ok && spec.Hash != last.Hash && !spec.NewerThan(last.Version) {
				return fmt.Errorf("the specification of %s is not the version %s that the log records; give it a higher spec_version", agent, last.Version)
			}
		}
		if err := s.recordSetup(); err != nil || !e.policy.Enforces() {
			return err
		}
		record := func(agent string, v specVersion) {
			s.pronounce(subjectOf(agent), ect.Claims{Action: ect.SpecChange, Ext: ect.Ext{SpecVersion: v.Version, SpecHash: v.Hash}})
		}
		for _, agent := range slices.Sorted(maps.Keys(e.policy.specs)) {
			if spec := e.policy.specs[agent]; spec.Hash != e.specs[agent].Hash {
				record(agent, specVersion{spec.Version, spec.Hash})
			}
		}
		for agent, last := range e.specs {
			if last.Hash != "" && e.policy.specs[agent] == nil {
				record(agent, specVersion{Version: last.Version})
			}
		}
		return nil
	}))
}

// A step is one decision, made with the log locked. It changes each score at most once.
type step struct {
	*Engine
	*Record
	now time.Time
	err error // of signing
}

// step logs what f decides, whether or not f refuses.
func (e *Engine) step(f func(*step) error) error {
	var refusal error
	err := e.host.Update(func(now time.Time) *Record {
		s := step{Engine: e, Record: new(Record), now: now}
		if refusal = f(&s); s.err != nil {
			refusal = s.err
		}
		if s.empty() {
			return nil
		}
		return s.Record
	})
	return cmp.Or(err, refusal)
}

// durably puts what was decided on disk before the caller learns of it.
func (e *Engine) durably(err error) error { return cmp.Or(e.host.Flush(), err) }

// subjectOf leaves the layer's own domain out, so that scores and quarantines outlast a change of it.
func subjectOf(agentID string) trust.Subject {
	return trust.Subject{Domain: federation.DomainOf(agentID), ID: agentID, Kind: trust.Agent}
}

// peer completes a subject. It is called with the log locked.
func (e *Engine) peer(subject trust.Subject) trust.Peer {
	p := trust.Peer{Subject: subject, Key: e.known[subject], Initial: e.policy.trust.Initial}
	if subject.Kind == trust.Foreign {
		if p.Initial = 0; e.policy.partners[subject.Domain] != nil {
			p.Initial = *e.policy.partners[subject.Domain].Agreement.DefaultTrust
		}
	}
	return p
}

func sourceSubject(id string) trust.Subject { return trust.Subject{ID: id, Kind: trust.Source} }

// mint completes the layer's claims and makes an entry of them.
func (e *Engine) mint(agent trust.Subject, claims ect.Claims, level ect.Level, now time.Time) (Entry, error) {
	claims.Issuer, claims.IssuedAt = e.issuer, now.Unix()
	if claims.Expires = cmp.Or(claims.Expires, now.Add(ect.MaxAge).Unix()); claims.ID == "" {
		claims.ID = ect.NewID()
	}
	entry, signer := Entry{Agent: agent, Key: e.signer.Key, Minted: true, Workflow: claims.Workflow}, e.signer
	if level == ect.L1 {
		entry.Key, signer = warrant.PublicKey{}, nil
	}
	var err error
	if entry.Token, err = ect.New(claims, signer); err != nil {
		return entry, refuse(SigningUnavailable, "the layer cannot sign its token, so it hands nothing over; a write may have happened").because(err)
	}
	return entry, nil
}

// pronounce records the layer's word on a subject. It is signed under every
// profile, and belongs to none. If signing fails, the rest of the step still holds.
func (s *step) pronounce(subject trust.Subject, claims ect.Claims) *ect.Token {
	if claims.Ext.Subject = subject.ID; claims.Audience == nil {
		claims.Audience = []string{s.issuer}
	}
	entry, err := s.mint(subject, claims, ect.L2, s.now)
	if err != nil {
		s.err = err
		return nil
	}
	s.Tokens = append(s.Tokens, entry)
	return entry.Token
}

// observe charges or credits a subject.
func (s *step) observe(r *rules, subject trust.Subject, event trust.Event) {
	if change, ok := s.weigh(r, subject, event); ok {
		s.enact(change)
	}
}

// weigh returns the change that an event would make, if any.
func (s *step) weigh(r *rules, subject trust.Subject, event trust.Event) (trust.Change, bool) {
	if !r.scores || slices.ContainsFunc(s.Changes, func(c trust.Change) bool { return c.Subject == subject }) {
		return trust.Change{}, false
	}
	return s.scores.Observe(s.peer(subject), event, r.confines, s.now)
}

// enact records a change, and says so if its subject falls through a floor.
func (s *step) enact(change trust.Change) {
	s.Changes = append(s.Changes, change)
	subject, event, floors := change.Subject, change.Event, &s.policy.trust
	if change.Revoked {
		s.pronounce(subject, ect.Claims{Action: ect.TrustRevoke, Ext: ect.Ext{Score: &change.Score, Threshold: &floors.RevocationFloor, Reason: string(event)}})
	}
	if q := change.Quarantine; q != nil {
		s.pronounce(subject, ect.Claims{Action: ect.Quarantine, Expires: q.Until.Unix(), Ext: ect.Ext{
			Score: &change.Score, Threshold: &floors.QuarantineFloor, QuarantineUntil: q.Until.Format(time.RFC3339),
			Reason: fmt.Sprintf("%s; quarantine %d", event, q.Count),
		}})
	}
}

// Anchor returns the domain's trust anchor document. seenAt is the address at
// which the layer was asked, for a policy that gives none.
func (e *Engine) Anchor(seenAt string) federation.Anchor {
	return federation.NewAnchor(e.policy.domain, cmp.Or(e.policy.url, seenAt), cmp.Or(e.policy.contact, "trust-admin@"+e.policy.domain))
}

// Keys returns the domain's JWK Set.
func (e *Engine) Keys() ([]byte, error) { return jws.MarshalKeys(e.signer.Key) }
