package apae

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/warrant"
)

// A Delegation asks to hand a task to an agent of another domain.
type Delegation struct {
	Domain   string   `json:"domain"`
	Delegate string   `json:"delegate"`
	Workflow string   `json:"workflow,omitempty"`
	Context  []string `json:"execution_context,omitempty"`
}

// partner returns the other side of an agreement that holds now, and under these rules.
func (e *Engine) partner(domain string, r *rules, now time.Time) (*federation.Partner, error) {
	switch p := e.policy.partners[domain]; {
	case p == nil || now.After(p.Agreement.ValidUntil):
		return nil, refuse(NoAgreement, "there is no trust agreement in force with %.200q", domain)
	case r.level < p.Agreement.MinAssurance:
		return nil, refuse(AssuranceTooLow, "the agreement with %s needs %s, and the profile %s gives %s", domain, p.Agreement.MinAssurance, r.profile, r.level)
	default:
		return p, nil
	}
}

func (e *Engine) partnerKeys(ctx context.Context, domain string, r *rules) (*federation.Partner, []warrant.PublicKey, error) {
	p, err := e.partner(domain, r, e.host.Now())
	if err != nil {
		return nil, nil, err
	}
	keys, err := p.Keys(ctx, e.host.Now())
	if err != nil {
		return nil, nil, refuse(AnchorUnavailable, "the trust anchor of %s cannot be had", domain).because(err)
	}
	return p, keys, nil
}

// Delegate returns the cross-domain assertion that the delegate shows to its own
// layer. To the rules it is a call with the action "delegate".
func (e *Engine) Delegate(ctx context.Context, agent Agent, d Delegation) (*ect.Token, error) {
	if named := federation.DomainOf(d.Delegate); d.Delegate == "" || len(d.Delegate) > 255 || federation.CheckDomain(d.Domain) != nil || named != "" && named != d.Domain {
		return nil, refuse(warrant.Malformed, "a delegation needs a domain in lower case, and as delegate the name of one of its agents")
	}
	c := &Call{
		Agent: agent, Workflow: d.Workflow, Context: d.Context, Source: d.Domain, Action: "delegate", Query: []byte("delegate to " + d.Delegate),
		Targets: func() []string { return []string{d.Delegate} }, delegateTo: trust.Subject{Domain: d.Domain, ID: d.Delegate, Kind: trust.Foreign},
	}
	record, refusal := e.delegate(ctx, c)
	var err error
	if refusal != nil {
		record, err = e.Seal(c, Outcome{Refusal: cmp.Or(warrant.ReasonOf(refusal), Overloaded)})
	}
	if err == nil {
		err = e.host.Update(func(time.Time) *Record { return record })
	}
	if err := e.durably(cmp.Or(refusal, err)); err != nil {
		return nil, err
	}
	return record.Tokens[0].Token, nil
}

func (e *Engine) delegate(ctx context.Context, c *Call) (*Record, error) {
	if err := e.begin(c); err != nil {
		return nil, err
	}
	p, _, err := e.partnerKeys(ctx, c.Source, c.rules)
	if err == nil {
		err = e.Admit(ctx, c)
	}
	if err != nil {
		return nil, err
	}
	claims := e.claims(c)
	claims.Action, claims.Audience = ect.CrossDomain, []string{issuerOf(p.Domain)}
	claims.Ext.Subject, claims.Ext.SourceDomain, claims.Ext.DestDomain = c.delegateTo.ID, e.policy.domain, p.Domain
	claims.Ext.Agreement, claims.Ext.MinAssurance = p.Agreement.ID, c.rules.level // no less than the agreement's, and no downgrade
	return e.seal(c, claims)
}

// letInForeign holds another domain's agent to the workflow's threshold, by a score of its own.
func (s *step) letInForeign(c *Call, subject trust.Subject) error {
	if err := s.checkForeign(c, subject); err != nil {
		return err
	}
	return s.letIn(c, Identity{Subject: subject})
}

// letInDelegate remembers no name that an agent could have made up: an answer, or
// a person's approval, makes a delegate known.
func (s *step) letInDelegate(c *Call) error {
	err := s.letInForeign(c, c.delegateTo)
	if s.Hold == nil {
		s.Known = nil
	}
	return err
}

// doubt takes a report on a delegation that nothing shows the delegate to have seen.
// That can cost it what it has earned, but not the trust that the operators agreed on.
func (s *step) doubt(r *rules, delegate trust.Subject, event trust.Event) {
	peer := s.peer(delegate)
	if change, ok := s.weigh(r, delegate, event); ok && s.scores.Standing(peer, s.now).Score > peer.Initial {
		s.enact(trust.Change{Event: event, Score: max(change.Score, peer.Initial), Subject: delegate})
	}
}

func (s *step) checkForeign(c *Call, subject trust.Subject) error {
	peer := s.peer(subject)
	if err := s.checkQuarantine(peer); err != nil {
		return err
	}
	if passes, _ := c.rules.judge(s.scores.Standing(peer, s.now)); !passes {
		return lowTrust(c.rules, subject.ID)
	}
	return nil
}

// verifyForeign checks another domain's token against its trust anchor. A bad
// signature is charged to no one: no channel proves who made it.
func (e *Engine) verifyForeign(ctx context.Context, c *Call, domain string, entry *Entry) error {
	t := entry.Token
	if !t.Signed() {
		return refuse(AssuranceTooLow, "%s is unsigned, and tokens of other domains must be signed", t.ID)
	}
	p, keys, err := e.partnerKeys(ctx, domain, c.rules)
	if err != nil {
		return err
	}
	if entry.Key, err = t.Verify(keys...); err != nil {
		return refuse(BadTokenSignature, "no key in the trust anchor of %s signed %s", domain, t.ID)
	}
	x := &t.Ext
	entry.Agent, entry.To, entry.Workflow = trust.Subject{Domain: domain, ID: cmp.Or(x.Agent, t.Issuer), Kind: trust.Foreign}, c.Agent.ID, t.Workflow
	switch {
	case t.Action != ect.CrossDomain:
	case x.SourceDomain != domain || x.DestDomain != e.policy.domain || x.Agreement != p.Agreement.ID:
		return refuse(NoAgreement, "%s is not a delegation to this domain under the agreement %s", t.ID, p.Agreement.ID)
	case x.Subject != "" && x.Subject != c.Agent.ID:
		return refuse(BadParent, "%s delegates to another agent", t.ID)
	case x.MinAssurance > c.rules.level:
		return refuse(AssuranceTooLow, "%s needs %s, and the profile %s gives %s", t.ID, x.MinAssurance, c.rules.profile, c.rules.level)
	}
	return nil
}

// takeForeign records a delegation to the caller, or the result of one by the
// caller. Other parents that it names are in the other domain's ledger.
func (s *step) takeForeign(c *Call, entry Entry, _ trust.Subject) error {
	t := entry.Token
	answers := slices.ContainsFunc(t.Parents, func(id string) bool {
		n := s.graph.nodes[id]
		return n != nil && n.delegate == entry.Agent && n.agent == subjectOf(c.Agent.ID)
	})
	if t.Action != ect.CrossDomain && (!answers || ect.IsProtocol(t.Action)) {
		return refuse(BadParent, "%s is neither a delegation to this agent nor the result of one by it", t.ID)
	}
	if err := s.checkProfile(c.rules, t.Workflow); err != nil {
		return err
	}
	if err := s.letInForeign(c, entry.Agent); err != nil {
		return err
	}
	if s.Tokens = append(s.Tokens, entry); t.Action != ect.CrossDomain && t.Ext.Refusal == "" {
		s.observe(c.rules, entry.Agent, trust.TaskSuccess)
	}
	return nil
}

// checkForeignParent makes each use of a delegation depend on how things stand now.
func (s *step) checkForeignParent(c *Call, n *node) error {
	switch _, err := s.partner(n.agent.Domain, c.rules, s.now); {
	case n.to != c.Agent.ID:
		return refuse(BadParent, "%s came from another domain for another agent", n.id)
	case n.action != ect.CrossDomain:
		return nil
	case err != nil:
		return err
	case s.now.Unix() >= n.expires || s.now.Sub(time.Unix(n.issued, 0)) > ect.MaxAge:
		return refuse(StaleToken, "the delegation %s has run out", n.id)
	}
	return s.checkForeign(c, n.agent)
}
