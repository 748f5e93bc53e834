package enrol

import (
	"cmp"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	maxCandidates = 16
	candidateLife = 2 * time.Minute
	// patience is how many requests in a row go to a silent neighbour.
	patience = 2
)

// candidate is a neighbour that says it is a member of the invite's mesh.
type candidate struct {
	peer   mesh.Peer
	cost   uint32 // from it to a manager
	heard  time.Time
	silent int // requests since its last answer
}

// candidates are the neighbours through which a newcomer could enrol.
type candidates []*candidate

// preference puts the neighbours that answer first, and then the nearest to a manager.
func preference(a, b *candidate) int {
	if (a.cost == unreachable) != (b.cost == unreachable) {
		return cmp.Compare(a.cost, b.cost)
	}
	return cmp.Or(cmp.Compare(a.silent/patience, b.silent/patience), cmp.Compare(a.cost, b.cost))
}

// best returns nil if no neighbour reaches a manager.
func (cs candidates) best() *candidate {
	if len(cs) > 0 {
		if c := slices.MinFunc(cs, preference); c.cost != unreachable {
			return c
		}
	}
	return nil
}

func (cs candidates) find(peer mesh.Peer) *candidate {
	if i := slices.IndexFunc(cs, func(c *candidate) bool { return c.peer == peer }); i >= 0 {
		return cs[i]
	}
	return nil
}

// offered notes an offer, and reports whether it opens a new way to a manager.
func (cs *candidates) offered(now time.Time, peer mesh.Peer, cost uint32) bool {
	c := cs.find(peer)
	if c == nil {
		if len(*cs) == maxCandidates {
			slices.SortStableFunc(*cs, preference)
			*cs = (*cs)[:maxCandidates-1]
		}
		c = &candidate{peer: peer, cost: unreachable}
		*cs = append(*cs, c)
	}
	opened := c.cost == unreachable && cost != unreachable
	c.cost, c.heard = cost, now
	return opened
}

// answered notes that the manager's answer came through this neighbour.
func (cs candidates) answered(now time.Time, peer mesh.Peer) {
	if c := cs.find(peer); c != nil {
		// It has shown that it works both ways, which is worth a few more tries.
		c.silent, c.heard = -patience, now
	}
}

func (cs *candidates) expire(now time.Time) {
	*cs = slices.DeleteFunc(*cs, func(c *candidate) bool { return now.Sub(c.heard) > candidateLife })
}
