package access

import (
	"maps"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	refreshInterval = 5 * time.Minute
	// A client waits this long for a silent gateway, and then gets its address.
	claimPatience = 500 * time.Millisecond
	// With no gateway, it waits this long for any node to object.
	floodPatience = 250 * time.Millisecond
	// floodGap bounds the rate of flooded claims.
	floodGap = 200 * time.Millisecond
	// directories are the roots that keep one.
	directories = backbone.Gateway4 | backbone.Gateway6 | backbone.Networks
)

// claims keeps the mesh told of this node's clients.
type claims struct {
	clock   uint64
	refresh time.Time

	gateways []*outbox
	former   []*outbox // the nodes that clients came from
	// unflooded are for everyone, while there is no gateway.
	unflooded map[mesh.MAC]*client
	floodAt   time.Time

	unsettled map[mesh.MAC]*client
	settleAt  time.Time
}

func (c *claims) forget(mac mesh.MAC) {
	delete(c.unsettled, mac)
	delete(c.unflooded, mac)
	for _, o := range slices.Concat(c.gateways, c.former) {
		o.remove(mac)
	}
}

// Directory is the nearest node that keeps one, or zero.
func (p *Point) Directory() mesh.NodeID {
	for _, r := range p.config.Backbone.Roots() {
		if r.Services.Has(directories) {
			return r.Node
		}
	}
	return 0
}

func (p *Point) patience() time.Duration {
	if p.Directory() == 0 {
		return floodPatience
	}
	return claimPatience
}

// issue makes a new claim, in place of any earlier one.
func (p *Point) issue(now time.Time, cl *client) {
	c := &p.claims
	c.clock++
	cl.clock, c.unsettled[cl.mac], c.settleAt = c.clock, cl, now
	for _, o := range c.gateways {
		o.add(cl)
	}
	if p.Directory() == 0 {
		if c.unflooded == nil {
			c.unflooded = map[mesh.MAC]*client{}
		}
		c.unflooded[cl.mac] = cl
	}
}

func (p *Point) advanceClaims(now time.Time) time.Time {
	c := &p.claims
	if len(p.clients) == 0 {
		*c = claims{clock: c.clock, unsettled: c.unsettled}
		return time.Time{}
	}
	if mesh.Due(c.refresh, now) {
		c.gateways, c.unflooded, c.refresh = nil, maps.Clone(p.clients), time.Time{} // as if every gateway were new
	}
	if c.refresh.IsZero() {
		c.refresh = now.Add(refreshInterval)
	}
	p.followGateways(now)
	if mesh.Due(c.settleAt, now) {
		c.settleAt = time.Time{}
		for _, cl := range sorted(c.unsettled) {
			p.settle(now, cl)
		}
	}
	c.former = slices.DeleteFunc(c.former, func(o *outbox) bool { return mesh.Due(o.ends, now) })
	next := mesh.Earliest(c.refresh, c.settleAt, p.flood(now))
	for _, o := range slices.Concat(c.gateways, c.former) {
		send(now, p.config.Backbone, o.node, o.port, kindClaims, claimsOf(now, o.due(now), o.node)...)
		next = mesh.Earliest(next, o.retry)
	}
	return next
}

func claimsOf(now time.Time, clients []*client, judge mesh.NodeID) (list []claim) {
	for _, cl := range clients {
		list = append(list, claim{cl.mac, cl.clock, ageOf(cl.heard, now), cl.arrivingFor(now, judge), cl.name, cl.holdings(now)})
	}
	return list
}

// flood sends one message at a time, and a client that is waiting goes first.
func (p *Point) flood(now time.Time) time.Time {
	c := &p.claims
	if len(c.gateways) > 0 || len(c.unflooded) == 0 {
		c.unflooded = nil
		return time.Time{}
	}
	if !now.Before(c.floodAt) {
		clients := sorted(c.unflooded)
		slices.SortStableFunc(clients, func(a, b *client) int { return b.heard.Compare(a.heard) })
		message := pack(kindClaims, claimsOf(now, clients[:min(len(clients), window)], 0)...)[0]
		_ = unpack(message, (*reader).claim, func(sent claim) { delete(c.unflooded, sent.mac) }) // it is our own
		p.config.Flooder.Flood(now, backbone.PortAccess, message)
		c.floodAt = now.Add(floodGap)
	}
	return c.floodAt
}

// followGateways owes everything to a gateway that is new or has restarted.
func (p *Point) followGateways(now time.Time) {
	c, roots := &p.claims, p.config.Backbone.Roots()
	c.gateways = slices.DeleteFunc(c.gateways, func(o *outbox) bool {
		gone := !slices.ContainsFunc(roots, o.leadsTo)
		if gone {
			c.settleAt = now
		}
		return gone
	})
	for _, r := range roots {
		if r.Services.Has(directories) && !slices.ContainsFunc(c.gateways, func(o *outbox) bool { return o.leadsTo(r) }) {
			o := newOutbox(r.Node, backbone.PortDirectory)
			o.life, o.queued = r.Life, maps.Clone(p.clients)
			c.gateways = append(c.gateways, o)
		}
	}
}

func (o *outbox) leadsTo(r backbone.Root) bool {
	return r.Node == o.node && r.Life == o.life && r.Services.Has(directories)
}

// settle lets a client use each address that all gateways have granted, or that
// has waited long enough.
func (p *Point) settle(now time.Time, cl *client) {
	c := &p.claims
	granted := len(c.gateways) > 0 && !slices.ContainsFunc(c.gateways, func(o *outbox) bool { return o.has(cl.mac) })
	var next time.Time
	for _, a := range cl.addresses {
		if !a.confirmed() && (granted || mesh.Due(a.deadline, now)) {
			a.deadline = time.Time{}
			p.generation++
			p.dropPlace(a.addr)
		}
		if a.confirmed() && a.awaited {
			a.awaited = false
			p.tellLessor(now, mesh.FamilyOf(a.addr), func(l Lessor) { l.Confirm(now, cl.mac, a.addr) })
		}
		next = mesh.Earliest(next, a.deadline)
	}
	if granted && cl.outdated {
		cl.outdated = false
		p.at(now, func(now time.Time) {
			if p.clients[cl.mac] == cl {
				p.issue(now, cl)
			}
		})
	}
	unsure := cl.blind && now.Before(cl.arrivalEnds) ||
		slices.ContainsFunc(c.gateways, func(o *outbox) bool { return cl.arrivingFor(now, o.node) })
	if unsure != cl.unsure {
		cl.unsure = unsure
		p.generation++
	}
	if unsure {
		next = mesh.Earliest(next, cl.arrivalEnds)
	}
	if c.settleAt = mesh.Earliest(c.settleAt, next); next.IsZero() {
		delete(c.unsettled, cl.mac)
	}
}

func (p *Point) receiveVerdict(now time.Time, from mesh.NodeID, v verdict) {
	c := &p.claims
	c.clock = max(c.clock, v.rival.clock)
	cl := p.clients[v.mac]
	if cl == nil || cl.clock != v.clock {
		return
	}
	for _, o := range slices.Concat(c.gateways, c.former) {
		if o.node != from {
			continue
		}
		if o.has(v.mac) && len(o.received[v.mac]) < int(v.connections) {
			return // some were lost, and the next try brings them
		}
		o.remove(v.mac)
	}
	c.unsettled[cl.mac], c.settleAt = cl, now
	if v.ruling == overtaken {
		p.contest(now, cl, v.rival, v.age)
		return
	}
	p.takeOver(now, cl, from, v)
	for _, h := range v.taken {
		if cl.find(h.addr) != nil {
			p.refuse(now, cl, h.addr)
		}
	}
}
