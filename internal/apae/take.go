package apae

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/warrant"
)

// A Submission holds an agent's new tokens.
type Submission struct {
	Workflow string   `json:"workflow,omitempty"`
	Context  []string `json:"execution_context"`
}

// A Receipt names the tokens that are now on disk.
type Receipt struct {
	Recorded []string `json:"recorded"`
}

// Submit puts tokens in the ledger, in order. Those before one that it refuses stay there.
func (e *Engine) Submit(ctx context.Context, agent Agent, s Submission) (Receipt, error) {
	if len(s.Context) == 0 {
		return Receipt{}, refuse(BadToken, "there is no token in execution_context, nor in an Execution-Context header")
	}
	ids, err := e.enter(ctx, &Call{Agent: agent, Workflow: s.Workflow, Context: s.Context}, true)
	return Receipt{ids}, e.durably(err)
}

// take records a token, unless the ledger has it. Then it is only being named as a
// parent, which is an error if the caller means to record it anew.
func (e *Engine) take(ctx context.Context, c *Call, text string, anew bool) (id string, _ error) {
	t, err := ect.Parse(text)
	if err != nil {
		return "", refuse(BadToken, "%v", err)
	}
	var there bool
	recorded := func(s *step) error {
		n := s.graph.nodes[t.ID]
		if there = n != nil; there && (anew || n.digest != digestOf(t)) {
			return refuse(DuplicateToken, "the ledger has a token with the jti %s already", t.ID)
		}
		return nil
	}
	if err := e.step(recorded); err != nil || there {
		return t.ID, err
	}
	take := (*step).takeOwn
	entry := Entry{Agent: subjectOf(c.Agent.ID), Profile: c.rules.profile, Token: t}
	if domain := federation.DomainOf(t.Issuer); t.Issuer == c.Agent.ID || t.Issuer == "" && !t.Signed() {
		entry.Key, err = e.verifyOwn(c, t)
	} else if domain != "" && domain != e.policy.domain {
		take, err = (*step).takeForeign, e.verifyForeign(ctx, c, domain, &entry)
	} else {
		err = refuse(BadParent, "%s is not in the ledger, and only its issuer can record it", t.ID)
	}
	if err != nil {
		return "", err
	}
	var about trust.Subject
	if t.Action == ect.TrustAssertion && entry.Agent.Kind == trust.Agent {
		if about, err = e.local(t.Ext.Subject); err != nil {
			return "", err
		}
	}
	return t.ID, e.step(func(s *step) error {
		if err := cmp.Or(recorded(s), s.checkNew(c, t)); err != nil || there {
			return err
		}
		return take(s, c, entry, about)
	})
}

// verifyOwn charges a bad signature to the caller, whom the bearer token proves to have sent it.
func (e *Engine) verifyOwn(c *Call, t *ect.Token) (key warrant.PublicKey, err error) {
	switch {
	case !t.Signed() && (c.rules.level > ect.L1 || t.Action == ect.TrustAssertion):
		return key, refuse(AssuranceTooLow, "%s is unsigned, and must be signed here", t.ID)
	case !t.Signed():
		return key, nil
	case c.Agent.Key.IsZero():
		return key, refuse(BadTokenSignature, "the layer has no key for this agent; its operator must add the agent with one")
	}
	if key, err = t.Verify(c.Agent.Key); err == nil {
		return key, nil
	}
	return key, e.step(func(s *step) error {
		s.observe(c.rules, subjectOf(c.Agent.ID), trust.AttestationInvalid)
		return refuse(BadTokenSignature, "the agent's registered key did not sign %s", t.ID)
	})
}

func (s *step) checkNew(c *Call, t *ect.Token) error {
	if !ect.IsUUID(t.ID) || t.Workflow != "" && !ect.IsUUID(t.Workflow) {
		return refuse(BadToken, "jti and wid must be UUIDs")
	}
	if err := s.checkCompliance(c.rules, t.Action, t.IssuedAt); err != nil {
		return err
	}
	if err := t.Fresh(s.now); err != nil {
		return refuse(StaleToken, "%s: %v", t.ID, err)
	}
	if s.graph.full(c.Agent.ID, s.now) {
		return refuse(Overloaded, "this agent's tokens come faster than the layer can remember them; try again shortly")
	}
	return nil
}

func (s *step) checkCompliance(r *rules, action string, issued int64) error {
	if action == ect.ComplianceCheck && s.now.Sub(time.Unix(issued, 0)) > r.window {
		return refuse(StaleCompliance, "a compliance check must be from the last %s", r.window)
	}
	return nil
}

// takeOwn records a token of the caller's. If it is an assertion, about is its subject.
func (s *step) takeOwn(c *Call, entry Entry, about trust.Subject) error {
	r, t := c.rules, entry.Token
	if err := cmp.Or(checkClaims(r, t), s.checkQuarantine(s.peer(entry.Agent))); err != nil {
		return err
	}
	links, err := s.link(c, t.Parents, t.Workflow, t.Time())
	if err != nil {
		return err
	}
	entry.Workflow = cmp.Or(links.workflow, ect.NewID())
	act, err := s.checkBehaviour(c, t.ID, t.Action, t.Strings())
	if warrant.ReasonOf(err) == BehaviourViolation { // the ledger keeps the evidence
		s.Tokens = slices.Insert(s.Tokens, 0, entry)
	}
	if err != nil {
		return err
	}
	standing := s.scores.Standing(s.peer(entry.Agent), s.now)
	passes, rule := r.judge(standing)
	if !passes && rule == nil {
		return lowTrust(r, c.Agent.ID)
	}
	if s.Tokens, s.Act = append(s.Tokens, entry), act; act != nil {
		act.Unsigned = !t.Signed()
	}
	switch {
	case !passes: // what a person would have to approve moves no score
	case t.Action == ect.Error || t.Action == ect.RollbackRequest:
		s.chargeParents(c, t)
	case t.Action == ect.TrustAssertion:
		change, ok := s.scores.Hear(s.peer(about), *t.Ext.TrustScore, standing.Score, *t.Ext.Hops, s.now)
		if ok && r.scores && about != entry.Agent {
			s.Changes = append(s.Changes, change)
		}
	case ect.IsProtocol(t.Action):
	case t.Ext.Status == "partial":
		s.observe(r, entry.Agent, trust.TaskPartial)
	default:
		s.observe(r, entry.Agent, trust.TaskSuccess)
	}
	return nil
}

// checkClaims holds an agent's token to what its action and the profile demand.
func checkClaims(r *rules, t *ect.Token) error {
	for _, name := range t.ExtNames() {
		if strings.HasPrefix(name, "wcad.") {
			return refuse(BadToken, "only the layer writes claims that start with wcad")
		}
	}
	switch x := &t.Ext; t.Action {
	case ect.Quarantine, ect.TrustRevoke, ect.CrossDomain, ect.SpecChange:
		return refuse(BadToken, "only the layer issues %s", t.Action)
	case ect.TrustAssertion:
		if x.TrustScore == nil || *x.TrustScore < 0 || *x.TrustScore > 1 || x.Hops == nil || *x.Hops < 0 {
			return refuse(BadToken, "an assertion needs apae.trust_score, from 0 to 1, and apae.hops")
		}
	}
	transforms := t.Output != "" && t.Output != t.Input && t.Action != ect.Checkpoint
	if x := &t.Ext; r.provenance == required && transforms && (x.DataSource == "" || x.Classification == "" || len(x.Transformations) == 0) {
		return refuse(ProvenanceRequired, "a token with an out_hash of its own needs apae.data_source, apae.data_classification and apae.transformations")
	}
	return nil
}

// chargeParents takes a report that tasks failed. Each counts once, and only from
// a party to it: a task's agent chooses who may report on it.
func (s *step) chargeParents(c *Call, t *ect.Token) {
	event := trust.TaskFailure
	switch {
	case t.Action == ect.RollbackRequest:
		event = trust.RollbackTriggered
	case t.Ext.ErrorType == "constraint_violation":
		event = trust.PolicyViolation
	case t.Ext.ErrorType == "timeout":
		event = trust.TaskTimeout
	}
	for _, id := range t.Parents {
		n := s.graph.nodes[id]
		party := n.agent == subjectOf(c.Agent.ID) || n.to == c.Agent.ID || slices.Contains(n.audience, c.Agent.ID)
		if !party || n.reported || ect.IsProtocol(n.action) && n.action != ect.CrossDomain {
			continue
		}
		if n.delegate.ID != "" {
			s.doubt(c.rules, n.delegate, event)
		} else if !n.minted { // the layer has judged its own calls
			s.observe(c.rules, n.agent, event)
		}
		s.Reported = append(s.Reported, id)
	}
}
