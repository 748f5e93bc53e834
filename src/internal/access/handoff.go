package access

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	// arrivalTime is for how long gateways are asked for a client's connections.
	arrivalTime = 30 * time.Second
	// formerPatience is for how long the node that a client came from is told so.
	formerPatience = 5 * time.Second
	// recheckDelay lets a client that has left be gone.
	recheckDelay = 100 * time.Millisecond
)

// standing is how far a client's claim has got.
type standing struct {
	clock       uint64
	arrivalEnds time.Time
	greeted     []mesh.NodeID // the gateways that have handed its connections over
	unsure      bool          // some have not
	blind       bool          // it arrived with no gateway in reach, as after a power cut
	// withdrawn are addresses that a gateway may still hand over, and must not.
	withdrawn []netip.Addr
	// outdated says that some gateway has other addresses than the client.
	outdated bool
}

func (s *standing) arrivingFor(now time.Time, judge mesh.NodeID) bool {
	return now.Before(s.arrivalEnds) && !slices.Contains(s.greeted, judge)
}

// arrive claims a client, and asks for all that it had elsewhere.
func (p *Point) arrive(now time.Time, cl *client) {
	cl.arrivalEnds, cl.greeted, cl.withdrawn = now.Add(arrivalTime), nil, nil
	cl.blind = p.Directory() == 0
	p.issue(now, cl)
}

func (p *Point) receiveConnection(from mesh.NodeID, c carried) {
	i := slices.IndexFunc(p.claims.gateways, func(o *outbox) bool { return o.node == from && o.has(c.mac) })
	if i < 0 || !p.plan().Assignable(c.Client.Addr()) || c.Client.Addr().Is4() != c.Remote.Addr().Is4() {
		return
	}
	o := p.claims.gateways[i]
	if o.received[c.mac] == nil {
		o.received[c.mac] = map[mesh.Connection]bool{}
	}
	if received := o.received[c.mac]; !received[c.Connection] && len(received) < MaxConnections {
		received[c.Connection] = true
		p.Pins = append(p.Pins, mesh.Pin{Connection: c.Connection, Gateway: from})
	}
}

// takeOver learns what a client brings from another node.
func (p *Point) takeOver(now time.Time, cl *client, judge mesh.NodeID, v verdict) {
	if cl.arrivingFor(now, judge) {
		cl.greeted = append(cl.greeted, judge)
	}
	for _, h := range v.brought {
		if a := cl.find(h.addr); a != nil {
			a.since = mesh.Earliest(a.since, h.tenure.since(now))
			continue
		}
		if !slices.Contains(cl.withdrawn, h.addr) {
			p.adopt(now, cl, h)
		}
		cl.outdated = true
	}
	former := v.rival.node
	if former == 0 || former == p.config.Self || cl.from == former {
		return
	}
	cl.from, cl.name = former, cmp.Or(cl.name, v.name)
	p.generation++
	p.config.Log.Debug("a client has moved here", "mac", cl.mac, "from", int(former))
	// Nodes differ in whether they have an IPv6 gateway in reach.
	p.advertiseTo(cl.device, cl.mac)
	// A gateway tells itself.
	if former != judge && !slices.ContainsFunc(p.claims.gateways, func(o *outbox) bool { return o.node == former }) {
		p.tellFormer(now, cl)
	}
}

// adopt returns nil if the client cannot have the address.
func (p *Point) adopt(now time.Time, cl *client, h holding) *address {
	if p.holders[h.addr] != nil || !claimable(p.plan(), h.addr) || !p.makeRoom(cl, mesh.FamilyOf(h.addr), time.Time{}) {
		return nil
	}
	return p.add(now, cl, h)
}

// tellFormer makes sure of what the gateways say only once. A node that went on
// thinking the client its own would not notice its return.
func (p *Point) tellFormer(now time.Time, cl *client) {
	c := &p.claims
	i := slices.IndexFunc(c.former, func(o *outbox) bool { return o.node == cl.from })
	if i < 0 {
		i, c.former = len(c.former), append(c.former, newOutbox(cl.from, backbone.PortAccess))
	}
	c.former[i].add(cl)
	c.former[i].ends = now.Add(formerPatience)
}

// receiveClaim judges, for this node's own clients, as a directory would.
func (p *Point) receiveClaim(now time.Time, from mesh.NodeID, c claim) {
	p.claims.clock = max(p.claims.clock, c.clock)
	v := verdict{mac: c.mac, clock: c.clock, ruling: accepted}
	cl, concerned := p.clients[c.mac], false
	for _, h := range c.holdings {
		if other := p.holders[h.addr]; other != nil && other != cl {
			if h.outlasts(other.find(h.addr).since, now) {
				p.refuse(now, other, h.addr)
			} else {
				v.taken = append(v.taken, h)
			}
		} else if pl := p.places.known[h.addr]; pl != nil && pl.mac == c.mac {
			concerned = true
			p.setPlace(now, location{h.addr, c.mac, from})
		}
	}
	if cl != nil && (c.arriving || len(c.holdings) > 0) {
		v.rival.node, v.name, v.brought = p.config.Self, cl.name, cl.holdings(now)
		if !p.contest(now, cl, stamp{c.clock, from}, c.age) {
			return // our new claim is the answer
		}
	} else if len(v.taken) == 0 && (!concerned || p.Directory() == 0) {
		return
	}
	send(now, p.config.Backbone, from, backbone.PortAccess, kindVerdicts, v)
}

// contest reports whether a client is lost to a rival's claim.
func (p *Point) contest(now time.Time, cl *client, rival stamp, rivalAge age) bool {
	if rival.node == p.config.Self || ageOf(cl.heard, now) < rivalAge {
		// Only our clock was behind. The rival's age has shrunk by its time on
		// the way, so two nodes can never both believe that.
		p.issue(now, cl)
		return false
	}
	p.depart(now, cl, rival.node)
	return true
}

// depart passes on what still arrives for a client.
func (p *Point) depart(now time.Time, cl *client, to mesh.NodeID) {
	p.drop(now, cl)
	for _, a := range cl.addresses {
		if p.plan().Assignable(a.addr) && a.confirmed() {
			p.setPlace(now, location{a.addr, cl.mac, to})
		}
	}
	if len(cl.addresses) == 0 {
		return
	}
	// It may have come back before the news did, and have nothing more to say.
	probe := Frame{cl.device, p.router().Ask(cl.mac, cl.addresses[0].addr)}
	p.at(now.Add(recheckDelay), func(time.Time) { p.Frames = append(p.Frames, probe) })
}
