package apae

import (
	"cmp"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
)

// checksPerWindow keeps an active agent's latest compliance check well within its window.
const checksPerWindow = 4

func (s *state) history(agentID string) *behaviour.History {
	if w := s.watches[agentID]; w != nil {
		return &w.history
	}
	return new(behaviour.History)
}

// checkpointed reports whether the agent has a recent checkpoint of the level that the rules ask.
func (s *step) checkpointed(r *rules, agentID string) bool {
	w := s.watches[agentID]
	return w != nil && (w.history.Checkpointed(s.now, r.checkpointWindow) || r.level == ect.L1 && w.unsigned.Checkpointed(s.now, r.checkpointWindow))
}

// checkBehaviour returns the act to record if the task goes ahead, or nil if
// nothing cares. It goes by the layer's clock, since an agent chooses its iat.
func (s *step) checkBehaviour(c *Call, id, action string, targets []string) (*Act, error) {
	r, spec := c.rules, s.policy.specs[c.Agent.ID]
	act := &Act{Action: behaviour.Clip(action), Agent: c.Agent.ID, Token: id, Workflow: r.name}
	switch {
	case spec == nil && r.verification == required:
		return nil, refuse(NoSpecification, "the profile %s needs a behaviour specification for this agent", r.profile)
	case id == c.id && ect.IsProtocol(action):
		return nil, refuse(BadToken, "a call cannot be named %s", action)
	case action == ect.Checkpoint:
		return act, nil
	case spec == nil || r.verification == off || ect.IsProtocol(action):
		return nil, nil
	}
	task := behaviour.Act{Token: id, Action: action, Targets: targets, At: s.now}
	act.Watched, act.Violations = true, spec.Check(task, s.history(c.Agent.ID), r.checkpointWindow)
	if len(act.Violations) == 0 || r.verification != required && !spec.Continuous() {
		return act, nil
	}
	var p period
	if w := s.watches[c.Agent.ID]; w != nil {
		p = w.period
	}
	s.report(r, spec, p.with(act.Violations))
	s.observe(r, subjectOf(spec.Agent), trust.PolicyViolation)
	return nil, refuse(BehaviourViolation, "%s", act.Violations[0].Description)
}

// report issues a compliance check, which ends the period, unless it cannot be signed.
func (s *step) report(r *rules, spec *behaviour.Spec, p period) (issued bool) {
	claims := spec.Report(p.violations, p.latest, cmp.Or(p.since, s.now), s.now)
	claims.Audience, claims.Expires, claims.Ext.Unreported = []string{spec.Agent}, s.now.Add(r.window).Unix(), p.more
	return s.pronounce(subjectOf(spec.Agent), claims) != nil
}

// Sweep does what time has made due: it ends quarantines, times holds out and
// runs the periodic checks. Every request starts with it, and so does the upkeep.
func (e *Engine) Sweep() error {
	for done := false; !done; {
		err := e.step(func(s *step) error {
			if done = s.swept == s.now.Unix() || !s.endQuarantine() && !s.expireHold() && !s.checkPeriod(); done {
				s.swept = s.now.Unix()
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *step) endQuarantine() bool {
	confined := s.scores.Confined()
	if len(confined) == 0 || s.now.Before(confined[0].Quarantine.Until) {
		return false
	}
	s.restoreScore(confined[0].Subject, "the quarantine ran out")
	return true
}

func (s *step) restoreScore(subject trust.Subject, reason string) {
	change := trust.Restore(s.peer(subject))
	s.Changes = append(s.Changes, change)
	s.pronounce(subject, ect.Claims{Action: ect.Quarantine, Ext: ect.Ext{ToState: "active", Score: &change.Score, Reason: reason}})
}

func (s *step) checkPeriod() bool {
	for agent, w := range s.watches {
		r, spec := cmp.Or(s.policy.workflow(w.workflow), s.policy.fallback), s.policy.specs[agent]
		if spec != nil && !w.since.IsZero() && s.now.Sub(w.since) >= r.window/checksPerWindow {
			if s.report(r, spec, w.period) && len(w.violations) > 0 { // a period that goes on is charged when it ends
				s.observe(r, subjectOf(agent), trust.PolicyViolation)
			}
			return true
		}
	}
	return false
}

// Compliance returns an agent's latest compliance check, for it to show to others.
func (e *Engine) Compliance(agent Agent) (token *ect.Token, _ error) {
	err := e.afterSweep(func(s *step) error {
		if w := s.watches[agent.ID]; w != nil && w.check != nil && s.now.Before(time.Unix(w.check.Expires, 0)) {
			token = w.check
			return nil
		}
		return refuse(NotFound, "there is no fresh compliance check of this agent; one follows its actions, if it has a specification")
	})
	return token, err
}

// afterSweep is a whole request of one step.
func (e *Engine) afterSweep(f func(*step) error) error {
	if err := e.Sweep(); err != nil {
		return err
	}
	return e.durably(e.step(f))
}
