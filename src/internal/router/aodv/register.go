package aodv

import (
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// A registration is AODV-ST's gratuitous reply: it climbs each tree and leaves
// the way back. Its body lists the roots that it is bound for, so that trees
// share one message for as long as they share parents.
//
// Trees also share the route that it leaves. So when a node's path changes in
// one tree, it registers anew in all of them.

func (r *Router) registerSelf(now time.Time) {
	r.register(now, r.config.Self, r.trees, func(*link.Neighbor) distance { return r.origin.distance() })
}

// register passes a node up some trees. announce gives the distance to tell a parent.
func (r *Router) register(now time.Time, node mesh.NodeID, trees []*destination, announce func(*link.Neighbor) distance) {
	var told []*link.Neighbor
	for i, first := range trees {
		parent := first.via
		if !first.inTree() || slices.Contains(told, parent) {
			continue
		}
		told = append(told, parent)
		var roots wire.Fields
		for _, d := range trees[i:] {
			if d.inTree() && d.via == parent {
				roots = roots.PutNode(d.node)
			}
		}
		row := wire.Row{Node: node, Record: announce(parent).encode(now)}
		parent.Mail(now, wire.Message{Type: wire.Register, Body: roots, Rows: []wire.Row{row}})
	}
}

func (r *Router) receiveRegister(now, sent time.Time, from *link.Neighbor, m wire.Message) error {
	if !m.Has(0, distanceSize) || len(m.Body)%2 != 0 {
		return wire.ErrMalformed
	}
	var trees []*destination
	for roots := wire.Fields(m.Body); len(roots) > 0; {
		if d := r.treeOf(roots.Node(), false); d != nil {
			d.tree.children.add(now, from, now.Add(routeLifetime))
			trees = append(trees, d)
		}
	}
	for _, row := range m.Rows {
		f := wire.Fields(row.Record)
		offer := decodeDistance(sent, &f)
		// With a newer number here, a newer registration is on its way.
		if d := r.learn(now, row.Node, from, offer, Subtree); d != nil && d.offer.seqno == offer.seqno {
			r.register(now, d.node, trees, func(parent *link.Neighbor) distance { return d.tell(now, parent, Subtree) })
		}
	}
	return nil
}

// renewSubtree repairs the way down: the node and all below it register anew.
// Only they can issue the numbers that make the new path feasible.
func (r *Router) renewSubtree(now time.Time, d *destination) {
	if !r.origin.root {
		r.origin.issueSoon()
	}
	if !d.inTree() {
		return
	}
	for _, child := range d.tree.children.at(now) {
		if child != d.via {
			child.Mail(now, wire.Message{Type: wire.Renew, Rows: []wire.Row{{Node: d.node}}})
		}
	}
}

// receiveRenew takes a message that lists no root to mean all of them.
func (r *Router) receiveRenew(now time.Time, from *link.Neighbor, m wire.Message) {
	for _, d := range r.trees {
		if (len(m.Rows) == 0 || m.Lists(d.node)) && d.inTree() && d.via == from {
			r.renewSubtree(now, d)
		}
	}
}
