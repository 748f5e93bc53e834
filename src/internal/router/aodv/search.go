package aodv

import (
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
)

// search is this node's attempt to find a route, or a better one.
type search struct {
	target mesh.NodeID
	tries  int
	due    time.Time
}

// Want notes that there is traffic for a node. Without it, a route that was
// found on demand is not refreshed, and expires.
func (r *Router) Want(now time.Time, target mesh.NodeID) {
	if target == r.config.Self || len(r.searches) >= maxSearches ||
		slices.ContainsFunc(r.searches, func(s *search) bool { return s.target == target }) {
		return
	}
	if d := r.table.routed(target); d == nil || d.stale(now) {
		r.searches = append(r.searches, &search{target: target, due: now})
	}
}

// stale reports whether nobody else keeps the route up to date.
func (d *destination) stale(now time.Time) bool {
	age := now.Sub(d.offer.born)
	return d.kind == OnDemand && age > searchRefresh || d.kind == Subtree && age > registerRefresh+ageError
}

func (r *Router) advanceSearches(now time.Time) time.Time {
	var next time.Time
	r.searches = slices.DeleteFunc(r.searches, func(s *search) bool {
		d := r.table.routed(s.target)
		if d != nil && !d.stale(now) {
			return true
		}
		if mesh.Due(s.due, now) {
			if s.tries > searchTries {
				return true
			}
			r.try(now, s, d)
		}
		next = mesh.Earliest(next, s.due)
		return false
	})
	return next
}

func (r *Router) try(now time.Time, s *search, known *destination) {
	if s.tries++; s.tries > searchTries {
		s.due = now.Add(searchRest) // or traffic for a dead node would flood the mesh
		return
	}
	// A request need not spread further than the path that is known.
	limit := link.Unreachable
	if known != nil && s.tries == 1 {
		cost := known.distance().cost
		limit = add(cost, cost/2)
	}
	s.due = now.Add(searchTimeout * time.Duration(s.tries))
	r.spread(now, request{floodID{r.config.Self, r.config.Random.Uint32()}, s.target, 0, limit}, nil)
}
