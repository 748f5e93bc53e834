package sim

import (
	"context"
	"log/slog"
	"net/netip"
	"time"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/kernel"
	"meshcluster/internal/lab/topology"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router"
)

const (
	device     = "mesh0"
	uplinkTime = 10 * time.Millisecond
	// tick keeps a node that is due again at once from stopping the clock.
	tick = 100 * time.Microsecond
)

// Host is a router: flash, a kernel while it has power, and perhaps a daemon.
type Host struct {
	Name string
	// Node is the running daemon's, or nil.
	Node *node.Node
	// Internet says whether the uplink, if there is one, answers pings.
	Internet bool
	// SentBytes counts control packets and probes, with Ethernet's header.
	SentBytes int

	sim       *Sim
	peer      mesh.Peer
	links     []*Link
	hasUplink bool
	flash     flash

	powered    bool
	forwarding kernel.Forwarding
	nextHops   map[mesh.NodeID]*Link
	seqno      *uint16

	revision node.Revision
	wakeAt   time.Time
}

func newHost(s *Sim, index int, n topology.Node) *Host {
	mac := mesh.MAC{2, 0, 0, 0, uint8(index >> 8), uint8(index)}
	return &Host{Name: n.Name, Internet: n.Gateway, sim: s, peer: mesh.Peer{Device: device, Addr: mac.LinkLocal()}, hasUplink: n.Gateway}
}

// ID is zero until the host has enrolled.
func (h *Host) ID() mesh.NodeID {
	if h.flash.Grant == nil {
		return 0
	}
	return h.flash.Grant.Certificate.Node
}

// Powered reports whether the kernel runs.
func (h *Host) Powered() bool { return h.powered }

// Forwarding is what the kernel was last told.
func (h *Host) Forwarding() kernel.Forwarding { return h.forwarding }

// PowerOff loses everything but the flash.
func (h *Host) PowerOff() {
	h.Stop()
	h.powered, h.forwarding, h.nextHops, h.seqno = false, kernel.Forwarding{}, nil, nil
}

// Stop ends the daemon. The kernel goes on forwarding.
func (h *Host) Stop() { h.Node, h.wakeAt, h.revision = nil, time.Time{}, node.Revision{} }

// PowerOn starts the kernel and the daemon, whichever is not running.
func (h *Host) PowerOn() {
	if h.Node != nil {
		return
	}
	h.powered = true
	h.Node = node.New(h.sim.now, node.Config{
		State:  h.flash.State,
		Name:   h.Name,
		Store:  &h.flash,
		Past:   node.Past{Seqno: h.seqno, Exits: [2]string{h.forwarding.Internet[mesh.IPv4].Exit}, Forwarding: h.forwarding},
		Random: h.sim.source(),
		Log:    h.logger(),
	})
	h.Do(func(now time.Time, n *node.Node) {
		n.SetDevices(now, []router.Device{{Name: device, LinkLocal: h.peer.Addr}})
		if h.hasUplink {
			n.Health.SetUplinks(now, []mesh.Uplink{{Device: "wan", Probes: []netip.Addr{netip.MustParseAddr("203.0.113.1")}}})
		}
	})
}

// Do gives the daemon an event, if it runs, and carries out what it then asks.
func (h *Host) Do(event func(now time.Time, n *node.Node)) {
	s, n := h.sim, h.Node
	if n == nil {
		return
	}
	event(s.now, n)
	next := n.Advance(s.now)

	if m := n.Member; m != nil {
		h.seqno = new(m.Router.Routing.Seqno())
		if m.Revision() != h.revision {
			h.revision = m.Revision()
			var state kernel.State
			m.Describe(&state)
			h.install(state.Forwarding)
		}
	}
	h.transmit(&n.Outbox)
	for _, ping := range n.Health.Pings {
		if h.Internet {
			h.later(uplinkTime, func(now time.Time, n *node.Node) { n.Health.Answered(now, ping) })
		}
	}
	n.Health.Pings = nil
	h.wake(next)
}

func (h *Host) later(d time.Duration, event func(time.Time, *node.Node)) {
	h.sim.at(h.sim.now.Add(d), func() { h.Do(event) })
}

func (h *Host) wake(when time.Time) {
	if when.IsZero() || !h.wakeAt.IsZero() && !when.Before(h.wakeAt) {
		return
	}
	h.wakeAt = when
	h.sim.at(when.Add(tick), func() {
		if h.wakeAt.Equal(when) {
			h.wakeAt = time.Time{}
			h.Do(func(time.Time, *node.Node) {})
		}
	})
}

func (h *Host) logger() *slog.Logger {
	if h.sim.options.Log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return slog.New(virtualTime{h.sim.options.Log.WithAttrs([]slog.Attr{slog.String("host", h.Name)}), h.sim})
}

type virtualTime struct {
	slog.Handler
	sim *Sim
}

func (v virtualTime) Handle(ctx context.Context, r slog.Record) error {
	r.Time = v.sim.now.UTC()
	return v.Handler.Handle(ctx, r)
}

// flash is a node.Store.
type flash struct{ identity.State }

func (f *flash) SaveGrant(g identity.Grant) error {
	f.Invite, f.Grant = nil, &g
	return nil
}

func (f *flash) SaveDocument(d identity.Document) error {
	g := *f.Grant
	g.Document = d
	return f.SaveGrant(g)
}

func (f *flash) SaveRegistry(r identity.Registry) error {
	f.Manager = &identity.Manager{Key: f.Manager.Key, Registry: r}
	return nil
}
