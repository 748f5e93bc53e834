package aodv

import (
	"cmp"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
)

// Kind says how a route was learnt.
type Kind string

// The kinds of route.
const (
	Tree      Kind = "tree"
	Subtree   Kind = "subtree"
	OnDemand  Kind = "on-demand"
	Inherited Kind = "inherited"
)

func (k Kind) lifetime() time.Duration {
	if k == OnDemand {
		return onDemandLifetime
	}
	return routeLifetime
}

// destination is all that is known of the way to one node.
type destination struct {
	node    mesh.NodeID
	promise distance

	via   *link.Neighbor // nil without a route
	offer distance       // from via
	kind  Kind

	precursors neighborSet // were told of the route, and must hear if it breaks
	tree       *tree       // nil unless the node is a root
}

func (d *destination) distance() distance {
	if d.via == nil {
		return retraction
	}
	return d.offer.through(d.via)
}

type table struct {
	entries   map[mesh.NodeID]*destination
	started   time.Time
	nextSweep time.Time
	revision  int // of the next hops
}

// obtain finds or makes an entry, or returns nil if there is no room.
func (t *table) obtain(node mesh.NodeID) *destination {
	if t.entries[node] == nil && node != 0 && len(t.entries) < maxDestinations {
		t.entries[node] = &destination{node: node}
	}
	return t.entries[node]
}

// routed returns the entry of a node that has a route, or nil.
func (t *table) routed(node mesh.NodeID) *destination {
	if d := t.entries[node]; d != nil && d.via != nil {
		return d
	}
	return nil
}

// matching lists entries by node number.
func (t *table) matching(match func(*destination) bool) []*destination {
	var found []*destination
	for _, d := range t.entries {
		if match(d) {
			found = append(found, d)
		}
	}
	slices.SortFunc(found, byNode)
	return found
}

func byNode(a, b *destination) int { return cmp.Compare(a.node, b.node) }

// setRoute is the only place where a next hop changes. A nil via removes it.
func (r *Router) setRoute(d *destination, via *link.Neighbor, offer distance, kind Kind) {
	if d.via != via {
		r.table.revision++
		delete(r.inheritance.routes, d.node)
	}
	d.via, d.offer, d.kind = via, offer, kind
}

// advanceExpiry retires old routes and, later, the promises made about them.
func (r *Router) advanceExpiry(now time.Time) time.Time {
	t := &r.table
	if now.Before(t.nextSweep) {
		return t.nextSweep
	}
	t.nextSweep = now.Add(ageError)

	r.breakRoutes(now, t.matching(func(d *destination) bool {
		return d.via != nil && d.kind != Tree && now.Sub(d.offer.born) > d.kind.lifetime()
	}))
	r.expireTrees(now)
	for node, d := range t.entries {
		// Twice the error, for the time between sweeps.
		if d.promised() && now.Sub(d.promise.born) > routeLifetime+2*ageError {
			d.promise = distance{}
		}
		if d.via == nil && d.tree == nil && !d.promised() {
			delete(t.entries, node)
		}
	}
	return t.nextSweep
}

// Route is a route as the kernel and the operator see it.
type Route struct {
	Node mesh.NodeID
	Via  mesh.Peer
	Kind Kind
	Cost backbone.Cost
	Hops int
}

// Routes lists the routes by node number.
func (r *Router) Routes() []Route {
	var routes []Route
	for _, d := range r.table.entries {
		if d.via != nil {
			own := d.distance()
			routes = append(routes, Route{d.node, d.via.Peer, d.kind, own.cost, int(own.hops)})
		}
	}
	for node, via := range r.inheritance.routes {
		routes = append(routes, Route{Node: node, Via: via, Kind: Inherited})
	}
	slices.SortFunc(routes, func(a, b Route) int { return cmp.Compare(a.Node, b.Node) })
	return routes
}

// Revision changes whenever a route appears, goes or takes another next hop.
func (r *Router) Revision() int { return r.table.revision }

// neighborSet holds neighbours, each until some time.
type neighborSet []member

type member struct {
	*link.Neighbor
	until time.Time
}

func (s *neighborSet) add(now time.Time, n *link.Neighbor, until time.Time) {
	*s = slices.DeleteFunc(*s, func(m member) bool { return m.Neighbor == n || m.Forgotten() || now.After(m.until) })
	*s = append(*s, member{n, until})
}

// at lists the members that are still in the set at a time.
func (s neighborSet) at(when time.Time) []*link.Neighbor {
	var current []*link.Neighbor
	for _, m := range s {
		if when.Before(m.until) {
			current = append(current, m.Neighbor)
		}
	}
	return current
}
