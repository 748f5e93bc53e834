package aodv

import (
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// A rival must stay better than the parent for a while, which is short when the
// gain is large or the parent is new.
const (
	longDwell  = 20 * time.Second
	shortDwell = 300 * time.Millisecond
	newParent  = 30 * time.Second
)

// ParentChanges counts how often one parent has been exchanged for another.
func (r *Router) ParentChanges() int { return r.parentChanges }

// chooseParent is called whenever anything that bears on the choice has changed.
func (r *Router) chooseParent(now time.Time, d *destination) {
	t := d.tree
	t.reconsiderAt = time.Time{}
	parent, backup, best := r.candidates(now, d)

	switch {
	case parent != nil:
		// Staying never makes a loop, whatever the parent now announces.
		r.follow(d, parent)
		if d.promised() && d.promise.seqno.after(parent.seqno) && parent.born.After(d.promise.born) {
			r.solicit(now, d, parent) // the root has rebooted, and is behind
		} else if t.outdone(now, parent, best) {
			r.takeOrSolicit(now, d, best)
		}
	case backup != nil:
		r.adopt(now, d, backup)
	case d.inTree():
		r.adopt(now, d, nil)
		fallthrough
	case d.via == nil:
		r.solicitAll(now, d)
	}

	r.serveSolicitations(now, d)
	if t.announceAt.IsZero() && d.news() {
		t.announceAt = now.Add(r.between(minHold, maxHold))
	}
}

// candidates returns the parent's offer, the cheapest feasible one, and the
// cheapest of all. Each is nil if there is none.
func (r *Router) candidates(now time.Time, d *destination) (parent, backup, best *treeOffer) {
	for i := range d.tree.offers {
		o := &d.tree.offers[i]
		if !o.from.Usable() {
			continue
		}
		if d.inTree() && o.from == d.via {
			parent = o
		}
		if wait := r.inheritance.protects(now, d.node, o.from); !wait.IsZero() {
			d.tree.reconsiderAt = wait
			continue
		}
		if best == nil || o.total() < best.total() {
			best = o
		}
		if (backup == nil || o.total() < backup.total()) && r.table.feasible(d, o.distance) {
			backup = o
		}
	}
	return parent, backup, best
}

func (o *treeOffer) total() backbone.Cost { return add(o.cost, o.from.Cost()) }

// hysteresis is how much cheaper a path must be to be worth a change. As a
// share of the path it grows towards the root, where a change moves more nodes.
func hysteresis(parent *treeOffer) backbone.Cost {
	hops := backbone.Cost(parent.hops) + 1
	meanLink := parent.total() / hops
	return meanLink/5 + meanLink/5/hops
}

// outdone reports whether a rival has been clearly better for long enough.
func (t *tree) outdone(now time.Time, parent, best *treeOffer) bool {
	if add(best.total(), hysteresis(parent)) >= parent.total() {
		t.rivalSince = time.Time{}
		return false
	}
	if t.rivalSince.IsZero() {
		t.rivalSince = now
	}
	dwell := longDwell
	if best.total() < parent.total()/2 || t.rivalSince.Sub(t.adopted) < newParent {
		dwell = shortDwell
	}
	if due := t.rivalSince.Add(dwell); now.Before(due) {
		t.reconsiderAt = mesh.Earliest(t.reconsiderAt, due)
		return false
	}
	return true
}

func (r *Router) takeOrSolicit(now time.Time, d *destination, o *treeOffer) {
	if r.table.feasible(d, o.distance) {
		r.adopt(now, d, o)
	} else {
		r.solicit(now, d, o)
	}
}

func (r *Router) follow(d *destination, parent *treeOffer) {
	r.setRoute(d, parent.from, parent.distance, Tree)
	d.tree.traits = parent.traits
}

// adopt changes the parent, to none if the offer is nil.
func (r *Router) adopt(now time.Time, d *destination, o *treeOffer) {
	t := d.tree
	if o == nil {
		r.config.Log.Debug("no parent", "root", int(d.node))
		r.setRoute(d, nil, distance{}, Tree)
	} else {
		r.config.Log.Debug("new parent", "root", int(d.node), "parent", o.from.Name, "cost", int(o.total()))
		if t.lastParent != nil && t.lastParent != o.from {
			r.parentChanges++
		}
		t.lastParent = o.from
		r.follow(d, o)
		t.reconsiderAt = now.Add(shortDwell) // a better offer may need soliciting
	}
	t.adopted, t.rivalSince = now, time.Time{}
	t.restartSoliciting()
	r.renewSubtree(now, d)
}
