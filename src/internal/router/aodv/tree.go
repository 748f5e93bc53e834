package aodv

import (
	"cmp"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

const (
	treesBody    = 1
	treesRecord  = distanceSize + 1 + 2
	flagComplete = 1 // a root that is not listed is retracted
)

// tree is this node's place in one root's tree. The destination's next hop is
// the parent.
type tree struct {
	offers   []treeOffer // one for each neighbour that reaches the root
	traits   traits      // as the parent gives them
	children neighborSet

	lastParent   *link.Neighbor
	adopted      time.Time // when the parent last changed
	rivalSince   time.Time // since when another neighbour has been better
	reconsiderAt time.Time

	announced  announcement
	announceAt time.Time

	soliciting
}

// traits are what a root says about itself.
type traits struct {
	services backbone.Services
	life     uint16
}

type announcement struct {
	distance
	traits
}

type treeOffer struct {
	from *link.Neighbor
	announcement
}

func (a announcement) row(now time.Time, root mesh.NodeID) wire.Row {
	return wire.Row{Node: root, Record: a.encode(now).Put8(uint8(a.services)).Put16(a.life)}
}

func treeUpdate(row wire.Row) wire.Message {
	return wire.Message{Type: wire.Trees, Body: []byte{0}, Rows: []wire.Row{row}}
}

// inTree reports whether the route to a root follows its tree.
func (d *destination) inTree() bool { return d.via != nil && d.kind == Tree }

func (d *destination) treeRow(now time.Time) wire.Row {
	a := announcement{distance: retraction}
	if d.inTree() {
		a = announcement{d.announce(), d.tree.traits}
	}
	return a.row(now, d.node)
}

// Announcements lists every tree that this node is in.
func (r *Router) Announcements(now time.Time) []wire.Message {
	m := wire.Message{Type: wire.Trees, Body: []byte{flagComplete}}
	if now.Before(r.ResumeUntil()) {
		m.Body[0] = 0 // the kernel may still follow trees that we have not heard of
	}
	if r.origin.root {
		m.Rows = append(m.Rows, r.ownTreeRow(now))
	}
	for _, d := range r.trees {
		if d.inTree() {
			m.Rows = append(m.Rows, d.treeRow(now))
		}
	}
	return []wire.Message{m}
}

func (r *Router) receiveTrees(now, sent time.Time, from *link.Neighbor, m wire.Message) error {
	if !m.Has(treesBody, treesRecord) {
		return wire.ErrMalformed
	}
	if m.Body[0]&flagComplete != 0 {
		for _, d := range r.trees {
			if !m.Lists(d.node) {
				d.tree.note(from, announcement{distance: retraction})
			}
		}
	}
	for _, row := range m.Rows {
		f := wire.Fields(row.Record)
		a := announcement{decodeDistance(sent, &f), traits{backbone.Services(f.Uint8()), f.Uint16()}}
		if now.Sub(a.born) > routeLifetime {
			a.distance = retraction
		}
		if row.Node == r.config.Self {
			if a.reachable() && a.seqno.after(r.origin.seqno) {
				r.origin.overtake(a.seqno + 1)
			}
		} else if d := r.treeOf(row.Node, a.reachable()); d != nil {
			d.tree.note(from, a)
		}
	}
	r.CostChanged(now)
	return nil
}

func (t *tree) note(from *link.Neighbor, a announcement) {
	i := slices.IndexFunc(t.offers, func(o treeOffer) bool { return o.from == from })
	switch {
	case i >= 0 && a.reachable():
		t.offers[i].announcement = a
	case i >= 0:
		t.offers = slices.Delete(t.offers, i, i+1)
	case a.reachable():
		t.offers = append(t.offers, treeOffer{from, a})
	}
}

// treeOf returns a root's entry, or nil. It can start a tree, if there is room.
func (r *Router) treeOf(root mesh.NodeID, start bool) *destination {
	if d := r.table.entries[root]; d != nil && d.tree != nil {
		return d
	}
	if !start || len(r.trees) >= maxTrees {
		return nil
	}
	d := r.table.obtain(root)
	if d != nil {
		d.tree = &tree{announced: announcement{distance: retraction}}
		r.trees = append(r.trees, d)
		slices.SortFunc(r.trees, byNode)
	}
	return d
}

func (r *Router) expireTrees(now time.Time) {
	r.trees = slices.DeleteFunc(r.trees, func(d *destination) bool {
		t := d.tree
		t.offers = slices.DeleteFunc(t.offers, func(o treeOffer) bool {
			return o.from.Forgotten() || now.Sub(o.born) > routeLifetime
		})
		r.chooseParent(now, d)
		if len(t.offers) == 0 && t.announceAt.IsZero() && now.Sub(t.adopted) > maxSolicitGap {
			d.tree = nil
		}
		return d.tree == nil
	})
}

// news reports whether neighbours should not wait for the next hello.
func (d *destination) news() bool {
	old := d.tree.announced
	if !d.inTree() || !old.reachable() {
		return d.inTree() != old.reachable()
	}
	cost := d.distance().cost
	return d.tree.traits != old.traits || cost/2 > old.cost || cost < old.cost/2
}

func (r *Router) advanceTrees(now time.Time) time.Time {
	var next time.Time
	for _, d := range r.trees {
		t := d.tree
		if mesh.Due(t.reconsiderAt, now) {
			r.chooseParent(now, d)
		}
		if mesh.Due(t.announceAt, now) {
			t.announceAt = time.Time{}
			r.announceTree(now, d)
		}
		next = mesh.Earliest(next, t.reconsiderAt, t.announceAt)
	}
	return next
}

// announceTree tells children by mail: they depend on what others can miss.
func (r *Router) announceTree(now time.Time, d *destination) {
	if !d.news() {
		return // it passed during the hold
	}
	d.tree.announced = announcement{retraction, d.tree.traits}
	if d.inTree() {
		d.tree.announced.distance = d.distance()
	}
	r.links.HelloSoon(now)
	for _, child := range d.tree.children.at(now) {
		child.Mail(now, treeUpdate(d.treeRow(now)))
	}
}

// Roots implements backbone.Backbone.
func (r *Router) Roots() []backbone.Root {
	roots := make([]backbone.Root, 0, len(r.trees)+1)
	if o := &r.origin; o.services != 0 {
		roots = append(roots, backbone.Root{Node: r.config.Self, Services: o.services, Life: o.life})
	}
	for _, d := range r.trees {
		if t := d.tree.traits; d.inTree() {
			own := d.distance()
			roots = append(roots, backbone.Root{Node: d.node, Services: t.services, Cost: own.cost, Hops: int(own.hops), Life: t.life})
		}
	}
	slices.SortStableFunc(roots, func(a, b backbone.Root) int { return cmp.Compare(a.Cost, b.Cost) })
	return roots
}
