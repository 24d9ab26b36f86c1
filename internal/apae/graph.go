package apae

import (
	"cmp"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/lineage"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

const (
	shelfSize    = 128 << 20 // bytes of tokens: some 170,000 of the usual size
	maxWorkflows = 1 << 18
)

// A graph holds the latest tokens, on which new ones can build. The log has them all.
type graph struct {
	nodes map[string]*node
	// The layer's own tokens are shelved apart, so that calls never push out an
	// agent's token while a copy of it could still pass as fresh.
	minted, taken shelf
	room          int                                       // on each
	workflows     *simplelru.LRU[string, assurance.Profile] // the strongest that each has run under

	// The taken tokens that are not yet stale, and their bytes by the agent that brought them.
	fresh   shelf
	freshBy map[string]int
}

// A node is as much of an entry as its children need.
type node struct {
	id, action, workflow string
	digest               [sha256.Size]byte
	size                 int
	issued, expires      int64
	logged               time.Time
	agent                trust.Subject
	profile              assurance.Profile
	audience, parents    []string
	to                   string
	delegate             trust.Subject // of a delegation that this layer asserted
	ancestors            int           // at most
	unsigned             bool          // it, or something that it rests on
	minted, reported     bool
}

type shelf struct {
	nodes []*node // oldest first
	size  int
}

func newGraph() *graph {
	workflows, _ := simplelru.NewLRU[string, assurance.Profile](maxWorkflows, nil) // fails only on a size below 1
	return &graph{room: shelfSize, nodes: map[string]*node{}, workflows: workflows, freshBy: map[string]int{}}
}

func digestOf(t *ect.Token) [sha256.Size]byte { return sha256.Sum256([]byte(t.String())) }

func (g *graph) add(entry Entry, at time.Time) {
	t := entry.Token
	n := &node{
		id: t.ID, action: t.Action, workflow: entry.Workflow, digest: digestOf(t), size: len(t.String()),
		issued: t.IssuedAt, expires: t.Expires, logged: at, agent: entry.Agent, profile: entry.Profile,
		audience: t.Audience, parents: t.Parents, to: entry.To, minted: entry.Minted, unsigned: entry.Key.IsZero(), ancestors: g.ancestors(t.Parents),
	}
	for _, id := range t.Parents {
		n.unsigned = n.unsigned || g.nodes[id] != nil && g.nodes[id].unsigned
	}
	if entry.Minted && t.Action == ect.CrossDomain && t.Ext.DestDomain != "" {
		n.delegate = trust.Subject{Domain: t.Ext.DestDomain, ID: t.Ext.Subject, Kind: trust.Foreign}
	}
	// A lone call starts a workflow too, but its node, whose ID is the wid, remembers that profile.
	if n.workflow != "" && (!entry.Minted || len(t.Parents) > 0) {
		if before := g.profileOf(n.workflow); stronger(before, n.profile) {
			g.workflows.Add(n.workflow, before)
		} else {
			g.workflows.Add(n.workflow, n.profile)
		}
	}
	s := &g.minted
	if !entry.Minted {
		s = &g.taken
		g.age(at)
		g.fresh.push(n)
		g.freshBy[n.broughtBy()] += n.size
	}
	g.nodes[n.id] = n
	for s.push(n); s.size > g.room && (entry.Minted || s.nodes[0].stale(at)); {
		delete(g.nodes, s.pop().id)
	}
}

func (s *shelf) push(n *node) { s.nodes, s.size = append(s.nodes, n), s.size+n.size }

func (s *shelf) pop() *node {
	n := s.nodes[0]
	s.nodes[0], s.nodes, s.size = nil, s.nodes[1:], s.size-n.size
	return n
}

// profileOf returns the strongest profile that a workflow has run under, or "".
func (g *graph) profileOf(workflow string) assurance.Profile {
	profile, ok := g.workflows.Peek(workflow)
	if first := g.nodes[workflow]; !ok && first != nil && first.workflow == workflow {
		return first.profile
	}
	return profile
}

func stronger(a, b assurance.Profile) bool { return a != "" && rowOf(a).level > rowOf(b).level }

func (n *node) stale(now time.Time) bool { return now.Sub(n.logged) > ect.MaxAge+ect.Skew }

func (n *node) broughtBy() string { return cmp.Or(n.to, n.agent.ID) }

func (g *graph) age(now time.Time) {
	for len(g.fresh.nodes) > 0 && g.fresh.nodes[0].stale(now) {
		n := g.fresh.pop()
		if g.freshBy[n.broughtBy()] -= n.size; g.freshBy[n.broughtBy()] == 0 {
			delete(g.freshBy, n.broughtBy())
		}
	}
}

// full says that an agent's tokens come faster than they can be remembered. It may
// take as much room as it leaves, so that its flood does not stop others' checkpoints.
func (g *graph) full(agentID string, now time.Time) bool {
	g.age(now)
	return g.freshBy[agentID] >= g.room-g.fresh.size
}

// ancestors returns no less than the number of tokens above a child of parents.
// It counts them one by one only where the quick sum passes the limit.
func (g *graph) ancestors(parents []string) (count int) {
	for _, id := range parents {
		if n := g.nodes[id]; n != nil {
			count += 1 + n.ancestors
		}
	}
	if count <= lineage.MaxAncestors {
		return count
	}
	seen := map[string]bool{}
	for queue := slices.Clone(parents); len(queue) > 0 && len(seen) <= lineage.MaxAncestors; queue = queue[1:] {
		if n := g.nodes[queue[0]]; n != nil && !seen[n.id] {
			seen[n.id], queue = true, append(queue, n.parents...)
		}
	}
	return len(seen)
}
