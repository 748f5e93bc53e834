package access

import (
	"slices"
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// Two nodes on one LAN would both be its router, under one MAC, and take its
// clients from each other. So each sends beacons on its wired ports, and the one
// with the higher number closes a port on which the other hears it. The other
// says so over the backbone, where no client can.

const (
	beaconInterval = 2 * time.Second
	blockLife      = 5 * beaconInterval
	// routingMemory outlasts the gap between an idle backbone's hellos.
	routingMemory = 2 * time.Minute
)

type cables struct {
	ports    []*port
	beaconAt time.Time
	// routing is when the backbone was last heard on each access device.
	routing map[string]time.Time
}

type port struct {
	name         string
	token        uint64
	blockedUntil time.Time
}

// Blocked lists the ports that must carry nothing but beacons.
func (p *Point) Blocked() (names []string) {
	for _, port := range p.cables.ports {
		if !port.blockedUntil.IsZero() {
			names = append(names, port.name)
		}
	}
	return names
}

// Crossed reports whether an access device shares a switch with a backbone.
func (p *Point) Crossed(now time.Time, device string) bool {
	heard, ok := p.cables.routing[device]
	return ok && now.Sub(heard) < routingMemory
}

func (p *Point) receiveRouting(now time.Time, device string) {
	if !p.Crossed(now, device) {
		p.config.Log.Warn("backbone packets arrive on a client port; part the two, with a VLAN or another switch", "device", device)
	}
	if p.cables.routing == nil {
		p.cables.routing = map[string]time.Time{}
	}
	p.cables.routing[device] = now
}

func (p *Point) setCables(now time.Time) {
	c := &p.cables
	old := c.ports
	c.ports = nil
	for _, l := range p.links {
		for _, name := range l.Cables {
			if i := slices.IndexFunc(old, func(o *port) bool { return o.name == name }); i >= 0 {
				c.ports = append(c.ports, old[i])
			} else {
				c.ports, c.beaconAt = append(c.ports, &port{name: name, token: p.config.Random.Uint64()}), now
			}
		}
	}
	if !slices.Equal(old, c.ports) {
		p.generation++
	}
}

func (p *Point) advanceCables(now time.Time) time.Time {
	c := &p.cables
	if len(c.ports) == 0 {
		return time.Time{}
	}
	if mesh.Due(c.beaconAt, now) {
		c.beaconAt = now.Add(beaconInterval)
		for _, port := range c.ports {
			p.transmit(port.name, frame.NewBeacon(p.config.Self, port.token))
			if mesh.Due(port.blockedUntil, now) {
				p.config.Log.Info("serving a client port again", "port", port.name)
				port.blockedUntil = time.Time{}
				p.adverts.hurry(now)
				p.generation++
			}
		}
	}
	return c.beaconAt
}

func (p *Point) receiveBeacon(now time.Time, device string, f frame.Frame) {
	// A forged beacon may name a node that takes a flood to look for.
	if f.Node > p.config.Self && p.searches.allow(now, f.MAC) {
		send(now, p.config.Backbone, f.Node, backbone.PortAccess, kindEchoes, echo{f.Token})
		// Switches must learn that the router is this way.
		p.transmit(device, p.router().Ask(frame.Broadcast, p.plan().Router()))
	}
}

func (p *Point) receiveEcho(now time.Time, from mesh.NodeID, e echo) {
	for _, port := range p.cables.ports {
		if port.token != e.token || from >= p.config.Self {
			continue
		}
		if port.blockedUntil.IsZero() {
			p.config.Log.Warn("a client port is cabled to another node's, which serves that LAN alone", "port", port.name, "node", int(from))
			p.generation++
		}
		port.blockedUntil = now.Add(blockLife)
	}
}
