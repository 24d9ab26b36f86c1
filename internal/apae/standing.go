package apae

import (
	"context"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

// Issued is a token, with its claims spelt out for the caller.
type Issued struct {
	Token  string     `json:"execution_context"`
	Claims ect.Claims `json:"claims"`
}

// Issue turns the result of a method that returns a token into an answer.
func Issue(t *ect.Token, err error) (Issued, error) {
	if err != nil {
		return Issued{}, err
	}
	return Issued{t.String(), t.Claims}, nil
}

// A Question asks how far the layer trusts one subject.
type Question struct {
	Subject string `json:"subject"`
	Domain  string `json:"domain,omitempty"` // if the subject is another domain's agent
}

func (e *Engine) local(name string) (trust.Subject, error) {
	switch kind, ok := e.host.Kind(name); {
	case !ok:
		return trust.Subject{}, refuse(NotFound, "%.255q is neither an agent nor a source of this layer", name)
	case kind == trust.Source:
		return sourceSubject(name), nil
	}
	return subjectOf(name), nil
}

// Assert answers an agent's question with a signed assertion. From then on the
// agent gets notice of that subject's quarantines.
func (e *Engine) Assert(ctx context.Context, agent Agent, q Question) (token *ect.Token, err error) {
	c, subject := &Call{Agent: agent}, trust.Subject{Domain: q.Domain, ID: q.Subject, Kind: trust.Foreign}
	if _, err = e.enter(ctx, c, false); err == nil && (q.Domain == "" || q.Domain == e.policy.domain) {
		subject, err = e.local(q.Subject)
	}
	if err != nil {
		return nil, e.durably(err)
	}
	err = e.step(func(s *step) error {
		if _, known := s.known[subject]; !known && subject.Kind == trust.Foreign {
			return refuse(NotFound, "this layer has had no dealings with %.255q of %.255q", q.Subject, q.Domain)
		}
		if passes, _ := c.rules.judge(s.scores.Standing(s.peer(subjectOf(agent.ID)), s.now)); !passes && subject != subjectOf(agent.ID) {
			return lowTrust(c.rules, agent.ID)
		}
		standing := s.scores.Standing(s.peer(subject), s.now)
		claims := ect.Claims{Action: ect.TrustAssertion, Audience: []string{agent.ID}, Ext: ect.Ext{
			TrustScore: &standing.Score, Interactions: &standing.Interactions, Confidence: standing.Confidence().String(), Hops: &standing.Hops,
		}}
		if until, quarantined := s.scores.Quarantined(s.peer(subject), s.now); quarantined {
			claims.Ext.QuarantineUntil = until.Format(time.RFC3339)
		}
		if token = s.pronounce(subject, claims); token != nil {
			s.Holder = &Holder{agent.ID, subject}
		}
		return nil
	})
	return token, e.durably(err)
}

// Notices returns the latest tokens on quarantines and revocations of the subjects
// that an agent holds assertions about, oldest first.
func (e *Engine) Notices(agent Agent) ([]*ect.Token, error) {
	notices := []*ect.Token{}
	err := e.afterSweep(func(s *step) error {
		notices = append(notices, s.notices[agent.ID]...)
		return nil
	})
	return notices, err
}

// A Confinement is a quarantine in force.
type Confinement struct {
	trust.Subject
	trust.Quarantine
}

// Quarantines lists the quarantines in force, the first to end first.
func (e *Engine) Quarantines() ([]Confinement, error) {
	all := []Confinement{}
	err := e.afterSweep(func(s *step) error {
		for _, row := range s.scores.Confined() {
			all = append(all, Confinement{row.Subject, row.Quarantine})
		}
		return nil
	})
	return all, err
}

// Lift ends a quarantine early. It also resets a score that has stuck under the
// threshold, from where no call can raise it. The count of quarantines stays.
func (e *Engine) Lift(reviewer string, l Lift) (Lift, error) {
	if err := checkReason(l.Reason); err != nil {
		return l, err
	}
	l.Reviewer, l.Scope = reviewer, "apae:quarantine_lift"
	subjects := []trust.Subject{subjectOf(l.Subject), sourceSubject(l.Subject)}
	if l.Domain != "" && l.Domain != e.policy.domain {
		subjects = []trust.Subject{{Domain: l.Domain, ID: l.Subject, Kind: trust.Foreign}}
	}
	return l, e.afterSweep(func(s *step) error {
		if reviewer == l.Subject {
			return refuse(WrongRole, "no one lifts their own quarantine")
		}
		for _, subject := range subjects {
			peer := s.peer(subject)
			peer.Key = "" // a quarantine is lifted under the name that earned it
			if _, confined := s.scores.Quarantined(peer, s.now); confined || s.scores.Standing(peer, s.now).Score < peer.Initial {
				s.restoreScore(subject, "an operator lifted it")
				s.Lifted = &l
			}
		}
		if s.Lifted == nil {
			return refuse(NotFound, "%.255q is neither in quarantine nor under its initial score; for another domain's agent, give the domain", l.Subject)
		}
		return nil
	})
}

// Capabilities announce to an agent the profiles that hold for it.
type Capabilities struct {
	Issuer    string       `json:"iss"`
	Domain    string       `json:"domain"`
	Workflows []Capability `json:"workflows"` // the first is the default
	Partners  []string     `json:"agreements_with"`
}

// A Capability is one workflow.
type Capability struct {
	Name    string            `json:"name"`
	Profile assurance.Profile `json:"apae.assurance_profile"`
	URN     string            `json:"profile_uri"`
	Level   ect.Level         `json:"ect_level"`
}

// Capabilities returns an agent's.
func (e *Engine) Capabilities(agent Agent) Capabilities {
	c := Capabilities{Issuer: e.issuer, Domain: e.policy.domain, Partners: []string{}}
	for _, r := range e.policy.workflowsOf(agent.ID) {
		c.Workflows = append(c.Workflows, Capability{r.name, r.profile, r.urn(), r.level})
	}
	for domain := range e.policy.partners {
		c.Partners = append(c.Partners, domain)
	}
	slices.Sort(c.Partners)
	return c
}
