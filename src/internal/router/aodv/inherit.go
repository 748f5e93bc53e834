package aodv

import (
	"maps"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
)

// inheritance is the routes that an earlier daemon left in the kernel. They are
// as free of loops as they were, so they carry traffic until they are replaced.
// They are never announced, because their distances are not known.
type inheritance struct {
	routes map[mesh.NodeID]mesh.Peer
	since  time.Time // zero if there were none
}

func inherit(now time.Time, routes []backbone.Route) inheritance {
	if len(routes) == 0 {
		return inheritance{}
	}
	h := inheritance{map[mesh.NodeID]mesh.Peer{}, now}
	for _, route := range routes {
		h.routes[route.Node] = route.Via
	}
	return h
}

// ResumeUntil is the time until which what this node does not announce may be
// only what it has not yet relearnt. It is zero if no routes were inherited.
func (r *Router) ResumeUntil() time.Time {
	if r.inheritance.since.IsZero() {
		return time.Time{}
	}
	return r.inheritance.since.Add(resumeTime)
}

// protects returns the time until which an inherited parent must not be given
// up for this neighbour, whose link is hardly measured yet; or the zero time.
func (h *inheritance) protects(now time.Time, root mesh.NodeID, rival *link.Neighbor) time.Time {
	until := h.since.Add(settleTime)
	if via, ok := h.routes[root]; ok && via != rival.Peer && now.Before(until) {
		return until
	}
	return time.Time{}
}

func (r *Router) advanceInheritance(now time.Time) time.Time {
	h := &r.inheritance
	if len(h.routes) == 0 {
		return time.Time{}
	}
	if expires := h.since.Add(inheritanceTime); now.Before(expires) {
		return expires
	}
	r.disinherit(now, func(mesh.NodeID, mesh.Peer) bool { return true })
	return time.Time{}
}

// disinherit removes inherited routes. Any neighbour may depend on them.
func (r *Router) disinherit(now time.Time, broken func(mesh.NodeID, mesh.Peer) bool) {
	var lost []mesh.NodeID
	for _, node := range slices.Sorted(maps.Keys(r.inheritance.routes)) {
		if broken(node, r.inheritance.routes[node]) {
			lost = append(lost, node)
			delete(r.inheritance.routes, node)
			r.table.revision++
		}
	}
	for _, n := range r.links.Neighbors() {
		sendError(now, n, lost)
	}
}
