package aodv

import (
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// A solicitation asks a destination for a new sequence number, which makes an
// infeasible offer feasible. It travels along the offered path.

const solicitRecord = 2

type solicitation struct {
	from   *link.Neighbor
	wanted seqno
}

// soliciting is one tree's solicitations: this node's, and those it passes on.
type soliciting struct {
	nextSolicit time.Time
	solicitGap  time.Duration

	waiting  []solicitation // one for each neighbour
	passedOn bool
}

// restartSoliciting is for a change of parent, after which old attempts do not count.
func (s *soliciting) restartSoliciting() { *s = soliciting{waiting: s.waiting} }

func solicitMessage(node mesh.NodeID, wanted seqno) wire.Message {
	return wire.Message{Type: wire.Solicit, Rows: []wire.Row{{Node: node, Record: wire.Fields{}.Put16(uint16(wanted))}}}
}

// solicit asks through the neighbours that made the offers, ever more slowly.
func (r *Router) solicit(now time.Time, d *destination, offers ...*treeOffer) {
	t := d.tree
	if !now.Before(t.nextSolicit) {
		if now.Sub(t.nextSolicit) > maxSolicitGap {
			t.solicitGap = 0
		}
		t.solicitGap = min(max(2*t.solicitGap, minSolicitGap), maxSolicitGap)
		t.nextSolicit = now.Add(t.solicitGap)
		for _, o := range offers {
			o.from.Mail(now, solicitMessage(d.node, d.cure(o.distance)))
		}
	}
	t.reconsiderAt = mesh.Earliest(t.reconsiderAt, t.nextSolicit)
}

// solicitAll is for a node that has no parent, and no feasible offer.
func (r *Router) solicitAll(now time.Time, d *destination) {
	var offers []*treeOffer
	for i, o := range d.tree.offers {
		if o.from.Usable() && !r.table.feasible(d, o.distance) {
			offers = append(offers, &d.tree.offers[i])
		}
	}
	if len(offers) > 0 {
		r.solicit(now, d, offers...)
	}
}

func (r *Router) receiveSolicit(now time.Time, from *link.Neighbor, m wire.Message) error {
	if !m.Has(0, solicitRecord) {
		return wire.ErrMalformed
	}
	for _, row := range m.Rows {
		f := wire.Fields(row.Record)
		wanted := seqno(f.Uint16())
		d := r.table.entries[row.Node]
		switch {
		case row.Node == r.config.Self:
			r.solicitedSelf(from, wanted)
		case d == nil:
		case d.via != nil && d.kind != Tree:
			// The answer will be a registration, which finds its own way.
			if d.via != from && wanted.after(d.offer.seqno) {
				d.via.Mail(now, solicitMessage(d.node, wanted))
			}
		case d.tree != nil:
			d.tree.waiting = enqueue(d.tree.waiting, solicitation{from, wanted})
			d.tree.passedOn = false
			r.serveSolicitations(now, d)
		}
	}
	return nil
}

// serveSolicitations answers those that it can, and asks the parent for the rest.
func (r *Router) serveSolicitations(now time.Time, d *destination) {
	t := d.tree
	if len(t.waiting) == 0 || !d.inTree() {
		return
	}
	t.waiting = answer(now, t.waiting, d.offer.seqno, func() wire.Row { return d.treeRow(now) })
	if t.passedOn {
		return
	}
	t.passedOn = true
	highest := d.offer.seqno
	for _, s := range t.waiting {
		if s.from != d.via && s.wanted.after(highest) {
			highest = s.wanted
		}
	}
	if highest != d.offer.seqno {
		d.via.Mail(now, solicitMessage(d.node, highest))
	}
}

func enqueue(waiting []solicitation, s solicitation) []solicitation {
	return append(slices.DeleteFunc(waiting, func(w solicitation) bool { return w.from == s.from }), s)
}

// answer sends a tree's row to those that it satisfies, and returns the others.
func answer(now time.Time, waiting []solicitation, have seqno, row func() wire.Row) []solicitation {
	return slices.DeleteFunc(waiting, func(s solicitation) bool {
		if s.wanted.after(have) {
			return !s.from.Usable()
		}
		s.from.Mail(now, treeUpdate(row()))
		return true
	})
}
