package access

import (
	"net/netip"
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	// MaxPlaces bounds the other nodes' clients that a node knows of or seeks.
	MaxPlaces = 2048
	// A place in use is asked for again after placeRefresh, and lasts placeLife.
	placeRefresh = 3 * time.Second
	placeLife    = time.Minute
	// askGap is a little under the second at which hosts and the kernel ask again.
	askGap     = 800 * time.Millisecond
	askLife    = 3 * time.Second
	maxWaiting = 4
)

// places are the other nodes' clients that this node or its clients talk to.
type places struct {
	known      map[netip.Addr]*place
	sweep      time.Time
	generation uint64
}

type place struct {
	location // with no node while it is sought
	expires  time.Time

	askAt   time.Time // not before
	asker   mesh.MAC  // whose quota pays
	asked   bool      // with no answer so far
	waiting []question
}

// question is an ARP request or a neighbour solicitation.
type question struct {
	device string
	frame.Frame
}

// Places returns a new map from other nodes' clients to those nodes.
func (p *Point) Places() map[netip.Addr]mesh.NodeID {
	nodes := map[netip.Addr]mesh.NodeID{}
	for addr, pl := range p.places.known {
		if pl.node != 0 {
			nodes[addr] = pl.node
		}
	}
	return nodes
}

// PlacesGeneration changes whenever Places does.
func (p *Point) PlacesGeneration() uint64 { return p.places.generation }

// Sought says that a client, or with no MAC this node, sends or passes a packet on
// to an address.
func (p *Point) Sought(now time.Time, by mesh.MAC, addr netip.Addr) {
	if p.holders[addr] == nil && p.plan().Assignable(addr) && (by == mesh.MAC{} || !p.config.Settings.Isolate) {
		p.seek(now, by, addr)
	}
}

// seek asks the nearest gateway, or else the node that had the address. If that
// brings no answer, the next call asks everyone. It may return nil.
func (p *Point) seek(now time.Time, by mesh.MAC, addr netip.Addr) *place {
	pl := p.places.known[addr]
	if pl != nil && pl.node != 0 {
		p.config.Want(now, pl.node)
	}
	if pl != nil && now.Before(pl.askAt) || !p.requests.allow(now, by) {
		return pl
	}
	if pl = p.placeFor(now, addr); pl == nil {
		return nil
	}
	directory := p.Directory()
	if directory != 0 {
		send(now, p.config.Backbone, directory, backbone.PortDirectory, kindQueries, query{addr})
	} else if pl.node != 0 {
		send(now, p.config.Backbone, pl.node, backbone.PortAccess, kindQueries, query{addr})
	}
	if pl.asked || directory == 0 && pl.node == 0 {
		p.search(now, by, addr)
	}
	pl.askAt, pl.asker, pl.asked = now.Add(askGap), by, true
	if pl.node == 0 {
		pl.expires = now.Add(askLife)
	}
	return pl
}

func (p *Point) search(now time.Time, by mesh.MAC, addr netip.Addr) {
	if p.searches.allow(now, by) {
		p.config.Flooder.Flood(now, backbone.PortAccess, pack(kindSearches, query{addr})[0])
		p.page(addr)
	}
}

// page asks every link for an address, whose client may never have spoken here.
func (p *Point) page(addr netip.Addr) {
	for _, l := range p.links {
		p.transmit(l.Device, p.router().Ask(frame.Broadcast, addr))
	}
}

func (p *Point) receiveQuery(now time.Time, from mesh.NodeID, q query, flooded bool) {
	answer := location{addr: q.addr}
	switch cl, pl := p.holders[q.addr], p.places.known[q.addr]; {
	case !p.plan().Assignable(q.addr):
		return
	case cl != nil && !cl.away && cl.find(q.addr).confirmed():
		answer = location{q.addr, cl.mac, p.config.Self}
	case flooded:
		p.page(q.addr)
		return
	case pl != nil:
		answer = pl.location
	}
	send(now, p.config.Backbone, from, backbone.PortAccess, kindLocations, answer)
}

func (p *Point) receiveLocation(now time.Time, from mesh.NodeID, l location) {
	switch cl, pl := p.holders[l.addr], p.places.known[l.addr]; {
	case cl != nil && cl.away && cl.mac == l.mac && l.node == from && from != p.config.Self:
		p.depart(now, cl, from)
	case pl == nil:
	case l.node != 0 && l.node != p.config.Self:
		p.setPlace(now, l)
	case pl.asked:
		pl.asked = false
		p.search(now, pl.asker, l.addr)
	}
}

func (p *Point) placeFor(now time.Time, addr netip.Addr) *place {
	ps := &p.places
	if ps.known[addr] == nil && len(ps.known) < MaxPlaces {
		ps.known[addr] = &place{location: location{addr: addr}}
		ps.sweep = mesh.Earliest(ps.sweep, now.Add(askLife))
	}
	return ps.known[addr]
}

func (p *Point) setPlace(now time.Time, l location) {
	pl := p.placeFor(now, l.addr)
	if pl == nil {
		return
	}
	if pl.node != l.node {
		p.places.generation++
	}
	if pl.asked {
		p.config.Want(now, l.node)
	}
	for _, q := range pl.waiting {
		p.answer(q, l.mac)
	}
	*pl = place{location: l, expires: now.Add(placeLife), askAt: now.Add(placeRefresh)}
}

func (p *Point) dropPlace(addr netip.Addr) {
	if pl := p.places.known[addr]; pl != nil && pl.node != 0 {
		p.places.generation++
	}
	delete(p.places.known, addr)
}

func (p *Point) advancePlaces(now time.Time) time.Time {
	ps := &p.places
	if mesh.Due(ps.sweep, now) {
		ps.sweep = time.Time{}
		for addr, pl := range ps.known {
			if mesh.Due(pl.expires, now) {
				p.dropPlace(addr)
			} else {
				ps.sweep = now.Add(askLife)
			}
		}
	}
	return ps.sweep
}
