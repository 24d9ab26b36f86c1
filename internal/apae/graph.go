package apae

import (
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
	return &graph{room: shelfSize, nodes: map[string]*node{}, workflows: workflows}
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
	// A lone call starts a workflow too, but its node remembers that profile.
	if n.workflow != "" && (!entry.Minted || len(t.Parents) > 0) {
		if before, _ := g.workflows.Peek(n.workflow); stronger(before, n.profile) {
			g.workflows.Add(n.workflow, before)
		} else {
			g.workflows.Add(n.workflow, n.profile)
		}
	}
	s := &g.taken
	if entry.Minted {
		s = &g.minted
	}
	g.nodes[n.id], s.nodes, s.size = n, append(s.nodes, n), s.size+n.size
	for s.size > g.room && (entry.Minted || s.nodes[0].stale(at)) {
		delete(g.nodes, s.nodes[0].id)
		s.size -= s.nodes[0].size
		s.nodes[0], s.nodes = nil, s.nodes[1:]
	}
}

func stronger(a, b assurance.Profile) bool { return a != "" && rowOf(a).level > rowOf(b).level }

func (n *node) stale(now time.Time) bool { return now.Sub(n.logged) > ect.MaxAge+ect.Skew }

// full says that agents' tokens come faster than they can be remembered.
func (g *graph) full(now time.Time) bool {
	return g.taken.size > g.room && !g.taken.nodes[0].stale(now)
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
