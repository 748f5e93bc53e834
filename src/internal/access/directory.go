package access

import (
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	// MaxEntries bounds a Directory, and so what the next one inherits.
	MaxEntries = 8192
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
	self     mesh.NodeID
	plan     mesh.Plan
	backbone backbone.Backbone
	log      *slog.Logger

	entries    map[mesh.MAC]entry
	holders    map[[4]byte]mesh.MAC
	inherited  map[netip.Addr]mesh.NodeID
	graceEnds  time.Time
	sweep      time.Time
	generation uint64
	saidFull   bool
}

type entry struct {
	stamp
	addr           netip.Addr // invalid once withdrawn
	heard, expires time.Time
}

// NewDirectory makes an empty Directory.
func NewDirectory(self mesh.NodeID, plan mesh.Plan, b backbone.Backbone, log *slog.Logger) *Directory {
	return &Directory{
		self: self, plan: plan, backbone: b, log: log,
		entries: map[mesh.MAC]entry{},
		holders: map[[4]byte]mesh.MAC{},
	}
}

// Inherit keeps an earlier daemon's Clients until they are claimed again, or
// the grace period ends. Call it before the first Receive.
func (d *Directory) Inherit(now time.Time, clients map[netip.Addr]mesh.NodeID) {
	d.inherited, d.graceEnds = map[netip.Addr]mesh.NodeID{}, now.Add(gracePeriod)
	for addr, node := range clients {
		if d.plan.Clients.Contains(addr) && node != d.self {
			d.inherited[addr] = node
		}
	}
	d.generation++
}

// Clients returns a new map from other nodes' clients to those nodes.
func (d *Directory) Clients() map[netip.Addr]mesh.NodeID {
	clients := make(map[netip.Addr]mesh.NodeID, len(d.holders)+len(d.inherited))
	for addr, node := range d.inherited {
		clients[addr] = node
	}
	for _, e := range d.entries {
		if e.addr.IsValid() && e.node != d.self {
			clients[e.addr] = e.node
		}
	}
	return clients
}

// Generation changes whenever Clients does, and not on a mere refresh.
func (d *Directory) Generation() uint64 { return d.generation }

// Receive implements backbone.Service.
func (d *Directory) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	claims, err := unpack(kindClaims4, claimLength, parseClaim, payload)
	if err != nil {
		return err
	}
	for _, c := range claims {
		if c.addr.IsValid() && (!d.plan.Clients.Contains(c.addr) || c.addr == d.plan.Router()) {
			return fmt.Errorf("claim to %v, which is no client's address", c.addr)
		}
	}
	verdicts := make([]verdict, len(claims))
	for i, c := range claims {
		verdicts[i] = d.judge(now, from, c)
	}
	d.send(now, from, verdicts...)
	return nil
}

func (d *Directory) judge(now time.Time, from mesh.NodeID, c claim) verdict {
	v := verdict{mac: c.mac, clock: c.clock, ruling: accepted}
	e := entry{stamp{c.clock, from}, c.addr, c.age.heard(now), now.Add(entryLife)}
	old, known := d.entries[c.mac]
	own := known && old.node == from
	standing := known && old.addr.IsValid()

	switch {
	case !c.addr.IsValid():
		if own && !e.before(old.stamp) {
			e.expires = now.Add(withdrawnLife)
			d.put(now, c.mac, e)
		}
	case (own || standing) && e.before(old.stamp):
		v = overtakenBy(now, old, c.mac, c.clock)
	case d.heldByAnother(c):
		v.ruling = taken
	case !known && len(d.entries) >= MaxEntries:
		v.ruling = full
		if !d.saidFull {
			d.saidFull = true
			d.log.Warn("this gateway's table of clients is full; new ones get no replies through it", "limit", MaxEntries)
		}
	default:
		d.put(now, c.mac, e)
		if standing && !own {
			d.send(now, old.node, overtakenBy(now, e, c.mac, old.clock))
		}
	}
	return v
}

func overtakenBy(now time.Time, winner entry, mac mesh.MAC, clock uint64) verdict {
	return verdict{mac, clock, overtaken, winner.stamp, ageOf(winner.heard, now)}
}

func (d *Directory) heldByAnother(c claim) bool {
	holder, held := d.holders[c.addr.As4()]
	return held && holder != c.mac
}

func (d *Directory) put(now time.Time, mac mesh.MAC, e entry) {
	if old := d.entries[mac]; old.addr != e.addr || old.node != e.node {
		d.release(old)
		if e.addr.IsValid() {
			d.holders[e.addr.As4()] = mac
			delete(d.inherited, e.addr)
			d.generation++
		}
	}
	d.entries[mac] = e
	d.sweep = mesh.Earliest(d.sweep, now.Add(sweepInterval))
}

func (d *Directory) release(e entry) {
	if e.addr.IsValid() {
		delete(d.holders, e.addr.As4())
		d.generation++
	}
}

func (d *Directory) send(now time.Time, to mesh.NodeID, verdicts ...verdict) {
	for _, b := range pack(kindVerdicts, verdictLength, verdicts) {
		d.backbone.Send(now, to, backbone.PortAccess, b)
	}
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
				d.release(e)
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
