package access

import (
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	refreshInterval = 5 * time.Minute
	// A client waits this long for a silent gateway, and then gets its address.
	claimPatience = 500 * time.Millisecond
	// A withdrawal is given up after this long, and the entry left to expire.
	// With the DHCP server's quota this bounds the claims that have no lease.
	withdrawalPatience = 10 * time.Second
)

// claims keeps every gateway told of this node's clients.
type claims struct {
	self     mesh.NodeID
	backbone backbone.Backbone
	lessors  *[2]Lessor

	clock    uint64
	clients  map[mesh.MAC]*client
	outboxes []*outbox
	refresh  time.Time

	unsettled map[mesh.MAC]time.Time // until when the gateways are waited for
	settleAt  time.Time
}

type client struct {
	addr  netip.Addr // invalid while being withdrawn
	clock uint64
	heard time.Time // zero if before this daemon started

	device, name string
}

func (c *claims) claim(now time.Time, mac mesh.MAC, cl *client) {
	// A client that asks again and again must not put off its own answer.
	old := c.clients[mac]
	if _, waiting := c.unsettled[mac]; !waiting || old.addr != cl.addr {
		c.await(now, mac, claimPatience)
	}
	c.issue(mac, cl)
}

func (c *claims) withdraw(now time.Time, mac mesh.MAC) {
	c.await(now, mac, withdrawalPatience)
	c.issue(mac, &client{})
}

func (c *claims) await(now time.Time, mac mesh.MAC, patience time.Duration) {
	c.unsettled[mac], c.settleAt = now.Add(patience), now
}

func (c *claims) issue(mac mesh.MAC, cl *client) {
	c.clock++
	cl.clock, c.clients[mac] = c.clock, cl
	for _, o := range c.outboxes {
		o.add(mac)
	}
}

func (c *claims) drop(mac mesh.MAC) {
	delete(c.clients, mac)
	delete(c.unsettled, mac)
	for _, o := range c.outboxes {
		o.remove(mac)
	}
}

func (c *claims) receive(now time.Time, from mesh.NodeID, v verdict) {
	c.clock = max(c.clock, v.rival.clock)
	cl := c.clients[v.mac]
	if cl == nil || cl.clock != v.clock {
		return
	}
	for _, o := range c.outboxes {
		if o.gateway == from {
			o.remove(v.mac)
		}
	}
	c.settleAt = now
	switch {
	case !cl.addr.IsValid():
	case v.ruling == taken:
		c.lessors[mesh.IPv4].Refuse(now, v.mac, cl.addr)
	case v.ruling != overtaken:
	case v.rival.node == c.self || ageOf(cl.heard, now) < v.age:
		// Only our clock was behind. The rival's age has shrunk by its time on
		// the way, so two nodes can never both believe that.
		c.issue(v.mac, cl)
	default:
		c.drop(v.mac)
		c.lessors[mesh.IPv4].Forget(v.mac)
	}
}

func (c *claims) advance(now time.Time) time.Time {
	if len(c.clients) == 0 {
		c.outboxes, c.refresh, c.settleAt = nil, time.Time{}, time.Time{}
		return time.Time{}
	}
	if c.refresh.IsZero() || mesh.Due(c.refresh, now) {
		c.outboxes, c.refresh = nil, now.Add(refreshInterval) // as if every gateway were new
	}
	c.followGateways(now)
	if mesh.Due(c.settleAt, now) {
		c.settle(now)
	}
	next := mesh.Earliest(c.refresh, c.settleAt)
	for _, o := range c.outboxes {
		c.send(now, o)
		next = mesh.Earliest(next, o.retry)
	}
	return next
}

// followGateways owes everything to a gateway that is new or has restarted.
func (c *claims) followGateways(now time.Time) {
	roots := c.backbone.Roots()
	c.outboxes = slices.DeleteFunc(c.outboxes, func(o *outbox) bool {
		gone := !slices.ContainsFunc(roots, o.leadsTo)
		if gone {
			c.settleAt = now
		}
		return gone
	})
	for _, r := range roots {
		if r.Services.Has(backbone.Gateway4) && !slices.ContainsFunc(c.outboxes, func(o *outbox) bool { return o.leadsTo(r) }) {
			o := newOutbox(r.Node, r.Life)
			for mac := range c.clients {
				o.add(mac)
			}
			c.outboxes = append(c.outboxes, o)
		}
	}
}

func (o *outbox) leadsTo(r backbone.Root) bool {
	return r.Node == o.gateway && r.Life == o.life && r.Services.Has(backbone.Gateway4)
}

// settle ends the wait for each claim that all gateways have answered, or that
// has waited long enough.
func (c *claims) settle(now time.Time) {
	c.settleAt = time.Time{}
	settled := map[mesh.MAC]struct{}{}
	for mac, deadline := range c.unsettled {
		if now.Before(deadline) && slices.ContainsFunc(c.outboxes, func(o *outbox) bool { return o.has(mac) }) {
			c.settleAt = mesh.Earliest(c.settleAt, deadline)
		} else {
			settled[mac] = struct{}{}
		}
	}
	for _, mac := range sortedMACs(settled) {
		if c.clients[mac].addr.IsValid() {
			delete(c.unsettled, mac)
			c.lessors[mesh.IPv4].Confirm(now, mac, c.clients[mac].addr)
		} else {
			c.drop(mac)
		}
	}
}

func (c *claims) send(now time.Time, o *outbox) {
	var batch []claim
	for _, mac := range o.due(now) {
		cl := c.clients[mac]
		batch = append(batch, claim{mac, cl.clock, ageOf(cl.heard, now), cl.addr})
	}
	for _, b := range pack(kindClaims4, claimLength, batch) {
		c.backbone.Send(now, o.gateway, backbone.PortDirectory, b)
	}
}
