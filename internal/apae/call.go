package apae

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/warrant"
)

// Listing is the action of asking an MCP source for its tools. Clients and the
// layer do that unasked, so it earns no trust, breaks no rule and needs no approval.
const Listing = "tools/list"

// A Call is an agent's request, as assurance sees it.
type Call struct {
	Agent    Agent
	Workflow string   // a name in the policy, or "" for the agent's first
	Context  []string // tokens: the call's parents
	Source   string
	Query    []byte
	Request  uint64 // its entry in the log
	Action   string
	Listing  bool
	Write    bool
	// Targets returns the names in the query, which take some work to find.
	Targets func() []string

	id    string // of its token
	rules *rules
	links links
	findings
	admitted   bool
	delegateTo trust.Subject
}

// findings are what the patterns make of a query.
type findings struct {
	critical, consequential bool
	forbidden               []string // the first such target, if there is one
}

// examine needs no lock, and must not hold it: a query can have a million targets.
func (e *Engine) examine(c *Call) {
	r, targets := c.rules, sync.OnceValue(func() []string { return append(c.Targets(), c.Source) })
	hits := func(patterns []string) bool {
		return len(patterns) > 0 && (matches(patterns, c.Action) || matches(patterns, targets()...))
	}
	c.critical, c.consequential = hits(r.critical), hits(r.consequential) || r.consequential == nil && c.Write
	if spec := e.policy.specs[c.Agent.ID]; spec != nil && r.verification != off {
		if target, ok := spec.Forbidden(targets()); ok {
			c.forbidden = []string{target}
		}
	}
}

// begin settles the rules. Even a call that names a wrong workflow gets some, for its token.
func (e *Engine) begin(c *Call) error {
	open := e.policy.workflowsOf(c.Agent.ID)
	c.id, c.rules = ect.NewID(), open[0]
	i := slices.IndexFunc(open, func(r *rules) bool { return c.Workflow == "" || r.name == c.Workflow })
	if i < 0 {
		return refuse(UnknownWorkflow, "the policy has no workflow %.60q that lists this agent", c.Workflow)
	}
	c.rules = open[i]
	return nil
}

// enter does what comes first in every request of an agent, and takes the tokens that it brings.
func (e *Engine) enter(ctx context.Context, c *Call, anew bool) (ids []string, _ error) {
	if err := cmp.Or(e.begin(c), e.Sweep()); err != nil {
		return nil, err
	}
	if len(c.Context) > ect.MaxParents {
		return nil, refuse(BadToken, "a request brings at most %d tokens", ect.MaxParents)
	}
	identity := Identity{Subject: subjectOf(c.Agent.ID)}
	if !c.Agent.Key.IsZero() {
		identity.Key = c.Agent.Key.ID()
	}
	if err := e.step(func(s *step) error { return s.letIn(c, identity) }); err != nil {
		return nil, err
	}
	for _, text := range c.Context {
		id, err := e.take(ctx, c, text, anew)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// letIn refuses whoever is in quarantine, by name or by key, and holds a newcomer
// from a domain that has an agent there. A quarantine holds under every profile.
func (s *step) letIn(c *Call, identity Identity) error {
	peer := s.peer(identity.Subject)
	peer.Key = identity.Key
	if err := s.checkQuarantine(peer); err != nil {
		return err
	}
	key, known := s.known[identity.Subject]
	domain := cmp.Or(identity.Subject.Domain, s.policy.domain)
	switch {
	case known && key == identity.Key:
		return nil
	case !known && len(s.known) >= maxIdentities && identity.Subject.Kind == trust.Foreign:
		return refuse(Overloaded, "the layer knows too many agents of other domains")
	case !known && s.scores.DomainQuarantined(domain, s.policy.domain, s.now):
		why := fmt.Sprintf("%s is new, and an agent of %s is in quarantine", identity.Subject.ID, domain)
		if err := s.await(Hold{Agent: c.Agent.ID, Identity: &identity, Why: why}, []byte(identity.Key)); err != nil {
			return err
		}
	}
	s.Known = append(s.Known, identity)
	return nil
}

func (s *step) checkQuarantine(p trust.Peer) error {
	if until, quarantined := s.scores.Quarantined(p, s.now); quarantined {
		return refuse(Quarantined, "%s is in quarantine until %s", p.ID, until.Format(time.RFC3339)).until(until)
	}
	return nil
}

// Admit decides whether a call may leave.
func (e *Engine) Admit(ctx context.Context, c *Call) error {
	parents, err := e.enter(ctx, c, false)
	if err == nil && c.delegateTo.ID != "" {
		err = e.step(func(s *step) error { return s.letInDelegate(c) })
	}
	if err != nil {
		return err
	}
	if !c.Listing {
		e.examine(c)
	}
	var approved bool
	err = e.step(func(s *step) error {
		err := s.admit(c, parents)
		approved = s.Hold != nil
		return err
	})
	// At L3 the parents are in the ledger before the call leaves, and no crash lets an approval serve twice.
	if c.admitted = err == nil; c.admitted && (approved || c.rules.level == ect.L3 && len(parents) > 0) {
		return e.host.Flush()
	}
	return err
}

func (s *step) admit(c *Call, parents []string) (err error) {
	r, agent, source := c.rules, s.peer(subjectOf(c.Agent.ID)), s.peer(sourceSubject(c.Source))
	if c.links, err = s.link(c, parents, "", s.now); err != nil {
		return err
	}
	if err := cmp.Or(s.checkQuarantine(agent), s.checkQuarantine(source)); err != nil {
		return err
	}
	var act *Act
	if !c.Listing {
		if act, err = s.checkBehaviour(c, c.id, c.Action, c.forbidden); err != nil {
			return err
		}
	}
	passes, rule := r.judge(s.scores.Standing(agent, s.now))
	switch {
	case !passes && rule == nil:
		return lowTrust(r, c.Agent.ID)
	case c.delegateTo.ID == "" && s.scores.Standing(source, s.now).Score < r.minSourceTrust:
		return refuse(LowTrust, "this workflow needs a trust of %g, which %s lacks", r.minSourceTrust, c.Source)
	case c.Listing:
		return nil
	case c.consequential && r.checkpointed && !s.checkpointed(r, c.Agent.ID):
		return refuse(CheckpointRequired, "this call counts as consequential, so the agent must record an %s token in the %s before it", ect.Checkpoint, r.checkpointWindow)
	case rule != nil:
		err = s.awaitCall(c, "low trust, under the rule "+rule.ID, rule.RequiredRole)
	case c.consequential && r.gates == required:
		err = s.awaitCall(c, "a consequential action", "")
	case c.critical:
		err = s.awaitCall(c, "a critical path", "")
	}
	if err == nil { // a call that waits is not an action yet, however often it is repeated
		s.Act = act
	}
	return err
}

// lowTrust gives no score away: those are told only in assertions.
func lowTrust(r *rules, who string) error {
	if r.minConfidence == trust.Low {
		return refuse(LowTrust, "this workflow needs a trust of %g, which %s lacks", r.minTrust, who)
	}
	return refuse(LowTrust, "this workflow needs a trust of %g with %s confidence, which %s lacks", r.minTrust, r.minConfidence, who)
}

// An Outcome is how a call ended.
type Outcome struct {
	Response []byte
	Refusal  warrant.Reason // if there is no response
	Source   trust.Event    // what the source has earned, if anything
	// Provokable says that the query may have made the source fail, as a slow one does.
	Provokable bool
}

// Seal makes the token of a call, admitted or not, as the first of a record that
// Settle completes. It needs no lock.
func (e *Engine) Seal(c *Call, o Outcome) (*Record, error) {
	if c.rules == nil {
		_ = e.begin(c) // the call was refused already
	}
	claims := e.claims(c)
	if claims.Action, claims.Input = behaviour.Clip(c.Action), ect.Hash(c.Query); ect.IsProtocol(claims.Action) || claims.Action == Listing && !c.Listing {
		claims.Action = "call" // an agent's choice of a tool's name must not pass for the layer's verdict
	}
	if len(c.forbidden) > 0 {
		claims.Ext.Target = behaviour.Clip(c.forbidden[0])
	}
	if claims.Ext.Refusal = string(o.Refusal); o.Refusal == "" {
		claims.Output = ect.Hash(o.Response)
	}
	if facts := e.policy.sources[warrant.SourceID(c.Source)]; c.rules.provenance != off {
		claims.Ext.DataSource, claims.Ext.Classification, claims.Ext.RetentionDays = c.Source, facts.Classification, facts.RetentionDays
	}
	return e.seal(c, claims)
}

func (e *Engine) claims(c *Call) ect.Claims {
	if c.links.workflow == "" {
		c.links.workflow = c.id // by which the graph finds the profile that it began under
	}
	return ect.Claims{
		ID: c.id, Audience: []string{c.Agent.ID}, Workflow: c.links.workflow, Parents: c.links.parents,
		Ext: ect.Ext{Agent: c.Agent.ID, Profile: c.rules.urn()},
	}
}

func (e *Engine) seal(c *Call, claims ect.Claims) (*Record, error) {
	entry, err := e.mint(subjectOf(c.Agent.ID), claims, c.rules.level, e.host.Now())
	if err != nil {
		return nil, err
	}
	entry.Profile = c.rules.profile
	return &Record{Tokens: []Entry{entry}}, nil
}

// Settle adds what an outcome does to trust. It is called with the log locked. A
// call that was admitted ends as it would have, whatever has happened since.
func (e *Engine) Settle(r *Record, c *Call, o Outcome, now time.Time) {
	s := step{Engine: e, Record: r, now: now}
	switch source := sourceSubject(c.Source); {
	case !c.admitted || o.Source == "" || c.Listing && !o.Source.Negative():
	case !o.Provokable:
		s.observe(c.rules, source, o.Source)
	case len(s.known) == 1 || !s.scores.LatelyChargedBy(source, c.Agent.ID, now): // or one agent could shut a source to all
		if change, ok := s.weigh(c.rules, source, o.Source); ok {
			change.By = c.Agent.ID
			s.enact(change)
		}
	}
	if o.Refusal != "" || c.Listing {
		return
	}
	s.observe(c.rules, subjectOf(c.Agent.ID), trust.TaskSuccess)
	for _, delegator := range c.links.delegators {
		s.observe(c.rules, delegator, trust.TaskSuccess)
	}
}
