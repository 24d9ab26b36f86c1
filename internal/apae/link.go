package apae

import (
	"cmp"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/lineage"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

// links are what follows from a task's parents.
type links struct {
	parents    []string
	workflow   string
	delegators []trust.Subject // of other domains
}

// link checks the parents of a task that the caller does at a time. They are in
// the ledger and it is not, so there can be no cycle.
func (s *step) link(c *Call, parents []string, workflow string, at time.Time) (links, error) {
	l := links{parents: parents, workflow: workflow}
	for _, id := range parents {
		n := s.graph.nodes[id]
		if n == nil {
			return links{}, refuse(BadParent, "the parent %.40s is not among the ledger's latest tokens", id)
		}
		if err := cmp.Or(s.checkParent(c, n, at), s.checkProfile(c.rules, n.workflow)); err != nil {
			return links{}, err
		}
		if l.workflow = cmp.Or(l.workflow, n.workflow); n.to != "" && n.action == ect.CrossDomain {
			l.delegators = append(l.delegators, n.agent)
		}
	}
	if s.graph.ancestors(parents) > lineage.MaxAncestors {
		return links{}, refuse(BadParent, "a task rests on at most %d others", lineage.MaxAncestors)
	}
	return l, s.checkProfile(c.rules, workflow)
}

func (s *step) checkParent(c *Call, n *node, at time.Time) error {
	switch {
	case time.Unix(n.issued, 0).Sub(at) > ect.Skew:
		return refuse(BadParent, "the parent %s is younger than its child", n.id)
	case stronger(n.profile, c.rules.profile):
		return downgrade(n.profile, c.rules)
	case n.unsigned && c.rules.level > ect.L1:
		return refuse(AssuranceTooLow, "the parent %s is unsigned, or rests on a token that is", n.id)
	case n.profile != "" && n.agent != subjectOf(c.Agent.ID) && s.scores.RevokedSince(n.agent, n.logged):
		return refuse(DelegationRevoked, "trust in %s fell under the floor, which revoked its delegations", n.agent.ID)
	case n.to != "":
		return s.checkForeignParent(c, n)
	}
	return s.checkCompliance(c.rules, n.action, n.issued)
}

func (s *step) checkProfile(r *rules, workflow string) error {
	if running := s.graph.profileOf(workflow); stronger(running, r.profile) {
		return downgrade(running, r)
	}
	return nil
}

func downgrade(running assurance.Profile, r *rules) error {
	return refuse(ProfileDowngrade, "this workflow runs as %s, and cannot go on as %s", running, r.profile)
}
