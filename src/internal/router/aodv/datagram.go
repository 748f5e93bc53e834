package aodv

import (
	"bytes"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

const datagramHeader = 2 + 2 + 2 + 1 + 1

// datagram is a message between any two members. Neighbours carry it, so it is
// authenticated and repeated on every link, and needs no session end to end.
type datagram struct {
	from, to mesh.NodeID
	// detour is the root that it heads for, until it meets a node with a route.
	detour   mesh.NodeID
	hopsLeft uint8
	port     backbone.Port
	payload  []byte
}

// parked is a datagram that waits for a route, or for local delivery.
type parked struct {
	datagram
	expires time.Time
}

// Send queues a message for a member.
func (r *Router) Send(now time.Time, to mesh.NodeID, port backbone.Port, payload []byte) {
	g := datagram{from: r.config.Self, to: to, hopsLeft: 2*maxHops - 1, port: port, payload: payload}
	if to != r.config.Self && r.forward(now, g) {
		return
	}
	if roots := r.Roots(); to != r.config.Self && len(roots) > 0 {
		if g.detour = roots[0].Node; r.forward(now, g) {
			return
		}
	}
	r.park(now, g)
}

// Pending reports whether Send has left work for Advance to do at once.
func (r *Router) Pending() bool { return r.newlyParked }

func (r *Router) receiveDatagram(now time.Time, m wire.Message) error {
	if !m.Has(datagramHeader, 0) || len(m.Body) > datagramHeader+backbone.MaxPayload {
		return wire.ErrMalformed
	}
	f := wire.Fields(m.Body)
	g := datagram{from: f.Node(), to: f.Node(), detour: f.Node(), hopsLeft: f.Uint8(), port: backbone.Port(f.Uint8())}
	g.payload = f
	if g.to == r.config.Self {
		r.config.Deliver(now, g.from, g.port, g.payload)
	} else if g.hopsLeft > 0 && !r.forward(now, g) && g.detour == r.config.Self {
		r.park(now, g)
	}
	return nil
}

// forward reports whether there was a way.
func (r *Router) forward(now time.Time, g datagram) bool {
	next := r.nextHop(g.to)
	if next != nil {
		g.detour = 0
	} else if next = r.nextHop(g.detour); next == nil {
		return false
	}
	if !next.Congested() {
		header := wire.Fields{}.PutNode(g.from).PutNode(g.to).PutNode(g.detour).Put8(g.hopsLeft - 1).Put8(uint8(g.port))
		next.Mail(now, wire.Message{Type: wire.Datagram, Body: append(header, g.payload...)})
	}
	return true
}

func (r *Router) nextHop(node mesh.NodeID) *link.Neighbor {
	if d := r.table.routed(node); d != nil {
		return d.via
	}
	if n := r.links.Find(r.inheritance.routes[node]); n != nil && n.Usable() {
		return n
	}
	for _, n := range r.links.Neighbors() {
		if n.Node == node && n.Usable() {
			return n
		}
	}
	return nil
}

func (r *Router) park(now time.Time, g datagram) {
	if len(r.parked) < maxParked {
		g.payload = bytes.Clone(g.payload)
		r.parked = append(r.parked, parked{g, now.Add(parkTime)})
		r.newlyParked = true
		r.Want(now, g.to)
	}
}

// advanceParked delivers here, and not in Send, so that a service is never
// called from within itself.
func (r *Router) advanceParked(now time.Time) {
	waiting := r.parked
	r.parked, r.newlyParked = nil, false
	for _, p := range waiting {
		if p.to == r.config.Self {
			r.config.Deliver(now, p.from, p.port, p.payload)
		} else if p.detour = 0; now.Before(p.expires) && !r.forward(now, p.datagram) {
			r.parked = append(r.parked, p)
		}
	}
}
