package access

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	// MaxEntries bounds the clients in a Directory.
	MaxEntries = 8192
	// MaxConnections bounds those that one gateway hands over with a client.
	MaxConnections = 1024
	// entryLife outlasts two missed refreshes.
	entryLife = 3*refreshInterval + time.Minute
	// withdrawnLife outlasts any copy of the claim that is still on its way.
	withdrawnLife = 10 * time.Second
	// gracePeriod gives access nodes time to find a gateway that has restarted.
	gracePeriod   = 2 * time.Minute
	sweepInterval = 30 * time.Second
)

// Directory is a gateway's table of clients, and the backbone.Service on
// backbone.PortDirectory. It is idle until a claim arrives.
type Directory struct {
	// Carried lists an address's live connections through this gateway. It may be nil.
	Carried func(netip.Addr) []mesh.Connection

	self     mesh.NodeID
	plan     mesh.Plan
	backbone backbone.Backbone
	log      *slog.Logger

	entries    map[mesh.MAC]*entry
	holders    map[netip.Addr]holder
	inherited  map[netip.Addr]mesh.NodeID
	graceEnds  time.Time
	sweep      time.Time
	generation uint64
	saidFull   bool
}

type entry struct {
	stamp
	from mesh.NodeID // the node before
	// With this very claim it changed its node, or got an address that may have been elsewhere.
	moved, grew    bool
	name           string
	addresses      []netip.Addr // none once withdrawn
	heard, expires time.Time
}

type holder struct {
	mac   mesh.MAC
	since time.Time
}

// NewDirectory makes an empty Directory.
func NewDirectory(self mesh.NodeID, plan mesh.Plan, b backbone.Backbone, log *slog.Logger) *Directory {
	return &Directory{
		self: self, plan: plan, backbone: b, log: log,
		entries: map[mesh.MAC]*entry{},
		holders: map[netip.Addr]holder{},
	}
}

// Configure takes a new plan. Addresses outside it go as their nodes claim again.
func (d *Directory) Configure(plan mesh.Plan) { d.plan = plan }

// Inherit keeps an earlier daemon's routes until they are claimed again, or the
// grace period ends. Call it before the first Receive.
func (d *Directory) Inherit(now time.Time, clients map[netip.Addr]mesh.NodeID) {
	d.inherited, d.graceEnds = map[netip.Addr]mesh.NodeID{}, now.Add(gracePeriod)
	for addr, node := range clients {
		if d.plan.Assignable(addr) && node != d.self {
			d.inherited[addr] = node
		}
	}
	d.generation++
}

// Clients returns a new map from other nodes' clients to those nodes.
func (d *Directory) Clients() map[netip.Addr]mesh.NodeID {
	clients := make(map[netip.Addr]mesh.NodeID, len(d.holders)+len(d.inherited))
	maps.Copy(clients, d.inherited)
	for _, e := range d.entries {
		for _, addr := range e.addresses {
			if e.node != d.self && d.plan.Assignable(addr) {
				clients[addr] = e.node
			}
		}
	}
	return clients
}

// Generation changes whenever Clients does, and not on a mere refresh.
func (d *Directory) Generation() uint64 { return d.generation }

// Receive implements backbone.Service.
func (d *Directory) Receive(now time.Time, from mesh.NodeID, payload []byte) (err error) {
	switch {
	case len(payload) == 0:
		return errMalformed
	case payload[0] == kindClaims:
		var verdicts []verdict
		err = unpack(payload, (*reader).claim, func(c claim) { verdicts = append(verdicts, d.judge(now, from, c)) })
		send(now, d.backbone, from, backbone.PortAccess, kindVerdicts, verdicts...)
	case payload[0] == kindQueries:
		var locations []location
		err = unpack(payload, (*reader).query, func(q query) { locations = append(locations, d.locate(q.addr)) })
		send(now, d.backbone, from, backbone.PortAccess, kindLocations, locations...)
	}
	return err
}

func (d *Directory) locate(addr netip.Addr) location {
	if h, held := d.holders[addr]; held {
		return location{addr, h.mac, d.entries[h.mac].node}
	}
	return location{addr: addr}
}

func (d *Directory) judge(now time.Time, from mesh.NodeID, c claim) verdict {
	v := verdict{mac: c.mac, clock: c.clock, ruling: accepted}
	old := cmp.Or(d.entries[c.mac], &entry{})
	own, standing := old.node == from, len(old.addresses) > 0
	switch {
	case !own && len(c.holdings) == 0 && (!c.arriving || !standing):
	case (own || standing) && stamp{c.clock, from}.before(old.stamp):
		v = old.overtakes(now, c.mac, c.clock)
	case old.node == 0 && len(d.entries) >= MaxEntries:
		v.ruling = full
		if !d.saidFull {
			d.saidFull = true
			d.log.Warn("this gateway's table of clients is full; new ones get no replies through it", "limit", MaxEntries)
		}
	default:
		e := d.accept(now, from, c, old, &v)
		if standing && !own {
			send(now, d.backbone, old.node, backbone.PortAccess, kindVerdicts, e.overtakes(now, c.mac, old.clock))
		}
	}
	return v
}

func (e *entry) overtakes(now time.Time, mac mesh.MAC, clock uint64) verdict {
	return verdict{mac: mac, clock: clock, ruling: overtaken, rival: e.stamp, age: ageOf(e.heard, now)}
}

func (d *Directory) accept(now time.Time, from mesh.NodeID, c claim, old *entry, v *verdict) *entry {
	e := &entry{stamp: stamp{c.clock, from}, from: old.from, name: cmp.Or(c.name, old.name), heard: c.age.since(now)}
	if e.moved = old.moved && old.stamp == e.stamp; old.node != from && len(old.addresses) > 0 {
		e.from, e.moved = old.node, true
	}
	e.grew = old.grew && old.stamp == e.stamp
	for _, h := range c.holdings {
		elsewhere := !slices.Contains(old.addresses, h.addr) && d.inherited[h.addr] != from
		switch {
		case !claimable(d.plan, h.addr) || slices.Contains(e.addresses, h.addr):
		case d.grant(now, c.mac, h):
			e.addresses, e.grew = append(e.addresses, h.addr), e.grew || elsewhere
		default:
			v.taken = append(v.taken, h)
		}
	}
	handOver := c.arriving || e.moved
	for _, addr := range old.addresses {
		switch {
		case slices.Contains(e.addresses, addr):
		case handOver && len(e.addresses) < MaxAddresses:
			e.addresses = append(e.addresses, addr)
		default:
			delete(d.holders, addr)
		}
	}
	if e.node != old.node || !slices.Equal(e.addresses, old.addresses) {
		d.generation++
	}
	if e.expires = now.Add(entryLife); len(e.addresses) == 0 {
		e.expires = now.Add(withdrawnLife)
	}
	d.entries[c.mac], d.sweep = e, mesh.Earliest(d.sweep, now.Add(sweepInterval))
	if handOver || e.grew {
		d.handOver(now, e, v)
	}
	return e
}

// grant gives an address to the client that has had it longest, which decides
// when a split mesh rejoins.
func (d *Directory) grant(now time.Time, mac mesh.MAC, h holding) bool {
	switch old, held := d.holders[h.addr]; {
	case !held:
	case old.mac == mac:
		return true
	case h.outlasts(old.since, now):
		loser := d.entries[old.mac]
		loser.addresses = slices.DeleteFunc(loser.addresses, func(a netip.Addr) bool { return a == h.addr })
		send(now, d.backbone, loser.node, backbone.PortAccess, kindVerdicts, verdict{mac: old.mac, clock: loser.clock, ruling: accepted, taken: []holding{h}})
	default:
		return false
	}
	d.holders[h.addr] = holder{mac, h.tenure.since(now)}
	delete(d.inherited, h.addr)
	return true
}

// handOver tells a client's new node all that the old one knew, and may be dead with.
func (d *Directory) handOver(now time.Time, e *entry, v *verdict) {
	var connections []carried
	for _, addr := range e.addresses {
		v.brought = append(v.brought, holding{addr, ageOf(d.holders[addr].since, now)})
		if d.Carried != nil && e.node != d.self {
			for _, c := range d.Carried(addr) {
				connections = append(connections, carried{v.mac, c})
			}
		}
	}
	connections = connections[:min(len(connections), MaxConnections)]
	v.rival.node, v.name, v.connections = e.from, e.name, uint16(len(connections))
	send(now, d.backbone, e.node, backbone.PortAccess, kindConnections, connections...)
}

// Advance implements backbone.Service.
func (d *Directory) Advance(now time.Time) time.Time {
	if mesh.Due(d.graceEnds, now) {
		if len(d.inherited) > 0 {
			d.generation++
		}
		d.inherited, d.graceEnds = nil, time.Time{}
	}
	if mesh.Due(d.sweep, now) {
		for mac, e := range d.entries {
			if mesh.Due(e.expires, now) {
				for _, addr := range e.addresses {
					delete(d.holders, addr)
					d.generation++
				}
				delete(d.entries, mac)
			}
		}
		d.sweep, d.saidFull = time.Time{}, false
		if len(d.entries) > 0 {
			d.sweep = now.Add(sweepInterval)
		}
	}
	return mesh.Earliest(d.graceEnds, d.sweep)
}
