// Package aodv is AODV-ST: a proactive tree for each root, gratuitous replies
// for the way back, and discovery on demand for every other route.
//
// All three kinds of route share one table and one feasibility condition, which
// together keep them free of loops; distance.go has the argument.
//
// A Router is pure, and is used by one goroutine.
package aodv

import (
	"log/slog"
	"math/rand/v2"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// Links is what a Router needs of the link layer, besides its neighbours.
type Links interface {
	Neighbors() []*link.Neighbor
	Find(peer mesh.Peer) *link.Neighbor
	Broadcast(m wire.Message)
	HelloSoon(now time.Time)
}

// Past is what is left of a node's earlier runs.
type Past struct {
	// None is set for a node that has only now become a member.
	None bool
	// Seqno is the last one issued, if only the daemon has restarted.
	Seqno *uint16
	// Routes are those that the kernel still holds.
	Routes []backbone.Route
}

// Config is what a Router needs from the start.
type Config struct {
	Self mesh.NodeID
	Past Past
	// Deliver receives the datagrams for this node.
	Deliver func(now time.Time, from mesh.NodeID, port backbone.Port, payload []byte)
	Random  *rand.Rand
	Log     *slog.Logger
}

// Router is one node's AODV-ST. It implements link.Above.
type Router struct {
	config Config
	links  Links

	origin      origin
	table       table
	trees       []*destination // by node number
	inheritance inheritance
	floods      []*flood
	bulletins   []bulletin
	searches    []*search
	parked      []parked
	newlyParked bool

	parentChanges int
}

// New makes a Router, which must be attached to its links before use.
func New(now time.Time, config Config) *Router {
	r := &Router{
		config:      config,
		origin:      newOrigin(config),
		table:       table{entries: map[mesh.NodeID]*destination{}, started: now},
		inheritance: inherit(now, config.Past.Routes),
	}
	if config.Past.None {
		r.table.started = time.Time{}
	}
	return r
}

// Attach names the link layer, which in turn is made with the Router.
func (r *Router) Attach(links Links) { r.links = links }

// Receive handles a neighbour's message. Unknown types are skipped.
func (r *Router) Receive(now, sent time.Time, from *link.Neighbor, m wire.Message) error {
	if m.Type == wire.Trees {
		return r.receiveTrees(now, sent, from, m)
	}
	if !from.Usable() {
		return nil
	}
	switch m.Type {
	case wire.Solicit:
		return r.receiveSolicit(now, from, m)
	case wire.Register:
		return r.receiveRegister(now, sent, from, m)
	case wire.Renew:
		r.receiveRenew(now, from, m)
	case wire.Request:
		return r.receiveRequest(now, from, m)
	case wire.Reply:
		return r.receiveReply(now, sent, from, m)
	case wire.Error:
		r.receiveError(now, from, m)
	case wire.Datagram:
		return r.receiveDatagram(now, m)
	case wire.Bulletin:
		return r.receiveBulletin(now, from, m)
	default:
	}
	return nil
}

// LinkUp repairs whatever the neighbour and this node may have missed.
func (r *Router) LinkUp(now time.Time, n *link.Neighbor) {
	n.Mail(now, wire.Message{Type: wire.Renew})
	for _, d := range r.trees {
		if d.via == n {
			r.renewSubtree(now, d)
		}
	}
	r.CostChanged(now)
}

// LinkDown takes every route off the link.
func (r *Router) LinkDown(now time.Time, n *link.Neighbor) {
	r.CostChanged(now)
	r.breakRoutes(now, r.table.matching(func(d *destination) bool { return d.via == n }))
	r.disinherit(now, func(_ mesh.NodeID, via mesh.Peer) bool { return via == n.Peer })
}

// CostChanged reconsiders every parent.
func (r *Router) CostChanged(now time.Time) {
	for _, d := range r.trees {
		r.chooseParent(now, d)
	}
}

// Advance does what is due, and returns when there is more to do.
func (r *Router) Advance(now time.Time) time.Time {
	next := mesh.Earliest(r.advanceExpiry(now), r.advanceInheritance(now), r.advanceTrees(now), r.advanceFloods(now))
	// A node registers before it sends, so that answers find their way back.
	next = mesh.Earliest(next, r.advanceOrigin(now))
	r.advanceParked(now)
	return mesh.Earliest(next, r.advanceSearches(now))
}

// between picks a duration at random.
func (r *Router) between(shortest, longest time.Duration) time.Duration {
	return shortest + time.Duration(r.config.Random.Int64N(int64(longest-shortest)))
}
