package gateway

import (
	"maps"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	// grace is how long a gateway that is out of reach keeps its connections.
	grace = 30 * time.Second
	// blink is how long the last gateway stays preferred while out of reach. A
	// tree is repaired sooner, and a client that is told "unreachable" gives up.
	blink = time.Second
	// resume is how long a restarted daemon may take to find its gateway again.
	resume = 5 * time.Second
)

// Choice is the set of gateways that connections may be pinned to, and the one
// that new connections take.
type Choice struct {
	preferred mesh.NodeID
	keepUntil time.Time // for a preferred gateway that is out of reach
	inherited bool      // and was chosen by an earlier daemon
	// expires is zero for a gateway that is in reach.
	expires map[mesh.NodeID]time.Time
}

// NewChoice carries on from what an earlier daemon chose, if there was one.
func NewChoice(now time.Time, gateways []mesh.NodeID, preferred mesh.NodeID) *Choice {
	c := &Choice{preferred, now.Add(resume), preferred != 0, map[mesh.NodeID]time.Time{}}
	for _, g := range gateways {
		c.expires[g] = now.Add(grace)
	}
	return c
}

// Preferred is the gateway for new connections, or zero.
func (c *Choice) Preferred() mesh.NodeID { return c.preferred }

// Gateways lists those that may have connections, by number.
func (c *Choice) Gateways() []mesh.NodeID { return slices.Sorted(maps.Keys(c.expires)) }

// Update takes the reachable roots, nearest first. It reports whether anything
// has changed, and returns when it should be called again at the latest.
func (c *Choice) Update(now time.Time, roots []backbone.Root) (changed bool, next time.Time) {
	gateways := slices.DeleteFunc(slices.Clone(roots), func(r backbone.Root) bool { return !r.Services.Has(backbone.Gateway4) })
	for _, g := range gateways {
		_, known := c.expires[g.Node]
		changed = changed || !known
		c.expires[g.Node] = time.Time{}
	}
	for node, expires := range c.expires {
		switch {
		case indexOf(gateways, node) >= 0:
		case expires.IsZero():
			c.expires[node] = now.Add(grace)
		case mesh.Due(expires, now):
			delete(c.expires, node)
			changed = true
		}
		next = mesh.Earliest(next, c.expires[node])
	}

	was := c.preferred
	next = mesh.Earliest(next, c.prefer(now, gateways))
	return changed || c.preferred != was, next
}

func (c *Choice) prefer(now time.Time, gateways []backbone.Root) time.Time {
	if i := indexOf(gateways, c.preferred); i >= 0 {
		c.keepUntil, c.inherited = time.Time{}, false
		// Sites dislike a changing address, so a small gain is not worth it.
		if best, current := gateways[0], gateways[i]; best.Cost < current.Cost-current.Cost/10 {
			c.preferred = best.Node
		}
		return time.Time{}
	}
	if c.keepUntil.IsZero() {
		c.keepUntil = now.Add(blink)
	}
	if c.preferred != 0 && now.Before(c.keepUntil) && (c.inherited || len(gateways) == 0) {
		return c.keepUntil
	}
	c.preferred, c.keepUntil, c.inherited = 0, time.Time{}, false
	if len(gateways) > 0 {
		c.preferred = gateways[0].Node
	}
	return time.Time{}
}

func indexOf(roots []backbone.Root, node mesh.NodeID) int {
	return slices.IndexFunc(roots, func(r backbone.Root) bool { return r.Node == node })
}
