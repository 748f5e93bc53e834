package aodv

import (
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// Why there are no loops.
//
// For each destination a node keeps a promise: the best distance that it has
// ever announced. It takes a new next hop only if that neighbour announced a
// distance better than the promise. Promises only improve, so they improve
// strictly along every path, and no path can close (as in Babel, RFC 8966).
//
// A node that restarts has forgotten its promises while others still rely on
// them. So a sequence number travels with its age, and a node believes only
// those that were born after its own start, which are better than anything that
// it can have promised. Age also lets every node retire a sequence number at
// the same moment, after which the promise can be forgotten safely.

// seqno is a sequence number, which wraps around.
type seqno uint16

func (s seqno) after(other seqno) bool { return int16(s-other) > 0 }

// distance is how far a neighbour says that it is from a destination.
type distance struct {
	seqno seqno
	born  time.Time // of the seqno; never later than the truth
	cost  backbone.Cost
	hops  uint8
}

const distanceSize = 2 + 2 + 4 + 1

var retraction = distance{cost: link.Unreachable}

func (d distance) reachable() bool { return d.cost != link.Unreachable && d.hops < maxHops }

func (d distance) better(other distance) bool {
	return d.seqno.after(other.seqno) || d.seqno == other.seqno && d.cost < other.cost
}

// through is the distance of the node at the other end of a link.
func (d distance) through(n *link.Neighbor) distance {
	d.cost = add(d.cost, n.Cost())
	d.hops++
	return d
}

func add(a, b backbone.Cost) backbone.Cost {
	return backbone.Cost(min(uint64(a)+uint64(b), uint64(link.Unreachable)))
}

// feasible reports whether taking a neighbour's offer cannot make a loop.
func (t *table) feasible(d *destination, offer distance) bool {
	if !offer.reachable() || !offer.born.After(t.started) {
		return false
	}
	if !d.promised() {
		return true
	}
	// A higher number that is also older is from before its owner rebooted.
	return offer.better(d.promise) && !offer.born.Before(d.promise.born.Add(-ageError))
}

// cure is a sequence number with which an infeasible offer would be feasible.
func (d *destination) cure(offer distance) seqno {
	if d.promised() && d.promise.seqno.after(offer.seqno) {
		return d.promise.seqno + 1
	}
	return offer.seqno + 1
}

func (d *destination) promised() bool { return !d.promise.born.IsZero() }

// announce returns this node's distance, and promises it.
func (d *destination) announce() distance {
	own := d.distance()
	switch {
	case !own.reachable():
		return retraction
	case !d.promised() || own.seqno.after(d.promise.seqno):
		d.promise = own
	case own.seqno == d.promise.seqno:
		d.promise.cost = min(d.promise.cost, own.cost)
		if own.born.After(d.promise.born) {
			d.promise.born = own.born
		}
	}
	return own
}

func (d distance) encode(now time.Time) wire.Fields {
	return wire.Fields{}.Put16(uint16(d.seqno)).PutDuration(now.Sub(d.born)).Put32(uint32(d.cost)).Put8(d.hops)
}

func decodeDistance(sent time.Time, f *wire.Fields) distance {
	return distance{seqno(f.Uint16()), sent.Add(-f.Duration()), backbone.Cost(f.Uint32()), f.Uint8()}
}
