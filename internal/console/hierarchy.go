package console

import (
	"context"
	"slices"

	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// A node is an issuer's key, with those that it certified.
type node struct {
	registry.Issuer
	CrossSigned *registry.Issuer // a root's certificate from the root before it
	Children    []*node
	parent      *node
}

func (c *Console) hierarchy(v *visit) error {
	tops, err := c.forest(v.r.Context())
	if err != nil {
		return err
	}
	return show(v, "hierarchy", tops)
}

// forest returns the issuers that have no parent here: as a rule, the roots.
func (c *Console) forest(ctx context.Context) ([]*node, error) {
	issuers, err := c.ca.Issuers(ctx)
	if err != nil {
		return nil, err
	}
	var nodes []*node
	byKey := map[string]*node{}
	for _, issuer := range issuers { // the roots come first
		if root := byKey[issuer.KeyID]; root != nil {
			root.CrossSigned = &issuer
			continue
		}
		byKey[issuer.KeyID] = &node{Issuer: issuer}
		nodes = append(nodes, byKey[issuer.KeyID])
	}
	for _, n := range nodes {
		if n.Certificate.Parent == "" {
			continue
		}
		// A name may have several keys, so the parent is found by the record.
		record, err := c.ca.Certificate(ctx, n.Serial)
		if err != nil {
			return nil, err
		}
		if parent := byKey[record.IssuerKeyID]; parent != nil && !parent.descendsFrom(n) {
			n.parent, parent.Children = parent, append(parent.Children, n)
		}
	}
	return slices.DeleteFunc(nodes, func(n *node) bool { return n.parent != nil }), nil
}

func (n *node) descendsFrom(other *node) bool {
	return n != nil && (n == other || n.parent.descendsFrom(other))
}

// Universal reports whether the issuer's scope is every domain, present or to come.
func (n *node) Universal() bool { return n.Certificate.Scope.Contains(warrant.AllDomains) }

// HasCRL reports whether this daemon serves the issuer's list.
func (n *node) HasCRL() bool {
	return !n.CRLUntil.IsZero() || n.Keystore != "" && n.Status == registry.Active
}
