package aodv

import (
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// Replies, gratuitous or not, leave routes to nodes that are not roots. Errors
// take them away.

// learn considers the offer in a reply. It returns the destination if this node
// then has a route that is at least as new, and can pass the reply on.
func (r *Router) learn(now time.Time, node mesh.NodeID, from *link.Neighbor, offer distance, kind Kind) *destination {
	if node == r.config.Self || !offer.reachable() || now.Sub(offer.born) > kind.lifetime() {
		return nil
	}
	d := r.table.obtain(node)
	if d == nil {
		return nil
	}
	if r.table.feasible(d, offer) && (d.via == nil || offer.through(from).better(d.distance())) {
		wasRoot := d.inTree()
		r.setRoute(d, from, offer, kind)
		d.announce() // so that older offers of any kind cannot take it back
		if wasRoot {
			r.chooseParent(now, d)
			r.renewSubtree(now, d)
		}
	}
	switch {
	case d.via == nil || offer.seqno.after(d.offer.seqno):
		from.Mail(now, solicitMessage(node, d.cure(offer)))
		return nil
	case d.offer.seqno.after(offer.seqno):
		// The reply was overtaken, or else its sender has rebooted and is behind.
		from.Mail(now, solicitMessage(node, d.offer.seqno))
	}
	if d.inTree() {
		return nil
	}
	return d
}

// tell returns the distance for a reply to a neighbour, which will then route
// through this node.
func (d *destination) tell(now time.Time, n *link.Neighbor, kind Kind) distance {
	own := d.announce()
	d.precursors.add(now, n, own.born.Add(kind.lifetime()))
	return own
}

// breakRoutes removes routes, and tells the neighbours that depend on them.
func (r *Router) breakRoutes(now time.Time, broken []*destination) {
	lost := map[*link.Neighbor][]mesh.NodeID{}
	for _, d := range broken {
		r.setRoute(d, nil, distance{}, d.kind)
		// Those whose own route is about to expire need no message.
		for _, n := range d.precursors.at(now.Add(ageError)) {
			lost[n] = append(lost[n], d.node)
		}
		d.precursors = nil
	}
	for _, n := range r.links.Neighbors() {
		sendError(now, n, lost[n])
	}
}

func sendError(now time.Time, to *link.Neighbor, lost []mesh.NodeID) {
	for nodes := range slices.Chunk(lost, wire.MaxRows) {
		m := wire.Message{Type: wire.Error}
		for _, node := range nodes {
			m.Rows = append(m.Rows, wire.Row{Node: node})
		}
		to.Mail(now, m)
	}
}

func (r *Router) receiveError(now time.Time, from *link.Neighbor, m wire.Message) {
	var broken []*destination
	for _, row := range m.Rows {
		if d := r.table.routed(row.Node); d != nil && d.via == from && d.kind != Tree {
			broken = append(broken, d)
		}
	}
	r.breakRoutes(now, broken)
	r.disinherit(now, func(node mesh.NodeID, via mesh.Peer) bool { return via == from.Peer && m.Lists(node) })
}
