package sim

import (
	"fmt"
	"time"

	"meshcluster/internal/kernel"
	"meshcluster/internal/lab/topology"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
)

// How often the kernel edge reports traffic on a link.
const (
	sentInterval  = 500 * time.Millisecond
	heardInterval = 100 * time.Millisecond
)

// install plays the kernel, and checks every route that has changed for a loop.
func (h *Host) install(f kernel.Forwarding) {
	old := h.nextHops
	h.forwarding, h.nextHops = f, make(map[mesh.NodeID]*Link, len(f.Routes))
	for _, route := range f.Routes {
		h.nextHops[route.Node] = h.linkToPeer(route.Via)
	}
	for _, route := range f.Routes {
		if h.nextHops[route.Node] != old[route.Node] && h.sim.Loop == nil {
			h.sim.Loop = h.findLoop(route.Node)
		}
	}
}

// findLoop follows routes even over dead links: a loop is a fault before any
// packet has found it.
func (h *Host) findLoop(to mesh.NodeID) error {
	path := h.Name
	for l := h.nextHops[to]; l != nil; l = l.To.nextHops[to] {
		if path += " > " + l.To.Name; l.To == h {
			return fmt.Errorf("loop towards %v after %v: %s", to, h.sim.Elapsed(), path)
		}
	}
	return nil
}

// Path is the links that the kernels' routes lead over, as far as they go.
func (h *Host) Path(to *Host) (path []*Link, err error) {
	for at := h; at != to; {
		l := at.nextHops[to.ID()]
		if l == nil || len(path) > len(h.sim.Hosts) {
			return path, fmt.Errorf("%s has no route to %s, on the way from %s", at.Name, to.Name, h.Name)
		}
		if path = append(path, l); !l.Works() {
			return path, fmt.Errorf("%s routes to %s over its dead link to %s", at.Name, to.Name, l.To.Name)
		}
		at = l.To
	}
	return path, nil
}

// Gateway is the host that new connections leave by, or nil.
func (h *Host) Gateway() *Host { return h.sim.host(h.forwarding.Internet[mesh.IPv4].Preferred) }

func (s *Sim) host(id mesh.NodeID) *Host {
	for _, h := range s.Hosts {
		if id != 0 && h.ID() == id {
			return h
		}
	}
	return nil
}

// EchoOdds is the chance that an echo to the internet is answered just now.
func (h *Host) EchoOdds() (float64, error) {
	gateway := h.Gateway()
	if gateway == nil || !gateway.Internet {
		return 0, fmt.Errorf("%s has no working gateway", h.Name)
	}
	odds := 1.0
	for _, ends := range [][2]*Host{{h, gateway}, {gateway, h}} {
		path, err := ends[0].Path(ends[1])
		if err != nil {
			return 0, err
		}
		for _, l := range path {
			odds *= topology.Unicast(l.Delivery)
		}
	}
	return odds, nil
}

// Echo sends an echo to the internet, and reports whether it was answered. The
// nodes on its way notice the traffic.
func (h *Host) Echo() bool {
	gateway := h.Gateway()
	return gateway != nil && h.tunnel(gateway) && gateway.Internet && gateway.tunnel(h)
}

// Send sends a packet to another node's address, by way of a root if there is
// no route, and reports whether it arrived.
func (h *Host) Send(to *Host) bool {
	h.doAsMember(func(now time.Time, m *node.Member) { m.Router.Routing.Want(now, to.ID()) })
	if root := h.sim.host(h.forwarding.Root); h.nextHops[to.ID()] == nil && root != nil {
		return h.tunnel(root) && root.tunnel(to)
	}
	return h.tunnel(to)
}

func (h *Host) tunnel(to *Host) bool {
	s, from := h.sim, h
	path, err := h.Path(to)
	for _, l := range path {
		if s.now.Sub(l.sent) >= sentInterval {
			l.sent = s.now
			from.doAsMember(func(now time.Time, m *node.Member) { m.Router.Links.DataSent(now, l.To.peer) })
		}
		if !l.Works() || s.random.Float64() >= topology.Unicast(l.Delivery) {
			return false
		}
		if s.now.Sub(l.heard) >= heardInterval {
			l.heard = s.now
			l.To.doAsMember(func(now time.Time, m *node.Member) { m.Router.Links.DataHeard(now, from.peer) })
		}
		from = l.To
	}
	return err == nil
}
