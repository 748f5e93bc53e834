package sim

import (
	"time"

	"meshcluster/internal/lab/topology"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router"
)

const (
	headerBytes = 14 + 40 + 8 // Ethernet, IPv6, and UDP or ICMP
	latency     = 500 * time.Microsecond
	// fastMbit stands for a link that has no rate limit.
	fastMbit = 300
)

// Link is one direction of a link. Its fields may be changed at any time.
type Link struct {
	To       *Host
	Delivery float64
	Mbit     float64
	Cut      bool

	busyUntil   time.Time
	sent, heard time.Time // when data was last reported to each end
}

// Links lists the links that leave the host.
func (h *Host) Links() []*Link { return h.links }

// LinkTo is the link from this host to another, or nil.
func (h *Host) LinkTo(other *Host) *Link { return h.linkToPeer(other.peer) }

func (h *Host) linkToPeer(peer mesh.Peer) *Link {
	for _, l := range h.links {
		if l.To.peer == peer {
			return l
		}
	}
	return nil
}

// Works reports whether anything can cross the link.
func (l *Link) Works() bool { return !l.Cut && l.Delivery > 0 && l.To.powered }

// carry calls arrive when a frame has crossed, unless it is lost. arrive gets
// the time at which the radio had the frame, before any jitter.
func (s *Sim) carry(l *Link, size int, broadcast bool, arrive func(stamp time.Time)) {
	if l == nil || !l.Works() {
		return
	}
	mbit := l.Mbit
	if mbit == 0 {
		mbit = fastMbit
	}
	if l.busyUntil.Before(s.now) {
		l.busyUntil = s.now
	}
	l.busyUntil = l.busyUntil.Add(time.Duration(float64(8*size) / mbit * float64(time.Microsecond)))

	delivery := l.Delivery
	if !broadcast {
		delivery = topology.Unicast(delivery)
	}
	if s.random.Float64() < delivery {
		stamp := l.busyUntil.Add(latency)
		s.at(stamp.Add(time.Duration(s.random.Int64N(int64(s.options.Jitter)+1))), func() { arrive(stamp) })
	}
}

func (h *Host) transmit(outbox *router.Outbox) {
	for _, p := range outbox.Packets {
		size, broadcast := headerBytes+len(p.Data), p.To.Addr.IsMulticast()
		h.SentBytes += size
		for _, l := range h.links {
			if broadcast || l.To.peer == p.To {
				h.sim.carry(l, size, broadcast, func(stamp time.Time) {
					l.To.Do(func(now time.Time, n *node.Node) {
						n.Receive(now, router.Inbound{From: h.peer, To: p.To.Addr, Data: p.Data, Stamp: stamp})
					})
				})
			}
		}
	}
	for _, p := range outbox.Probes {
		h.probe(h.linkToPeer(p.To), p.Seq)
	}
	outbox.Packets, outbox.Probes = nil, nil
}

// probe is answered by the far kernel, whether or not a daemon runs there.
func (h *Host) probe(l *Link, seq uint16) {
	h.SentBytes += headerBytes
	h.sim.carry(l, headerBytes, false, func(time.Time) {
		l.To.SentBytes += headerBytes
		h.sim.carry(l.To.LinkTo(h), headerBytes, false, func(time.Time) {
			h.doAsMember(func(now time.Time, m *node.Member) { m.Router.Links.ProbeAnswered(now, l.To.peer, seq) })
		})
	})
}

func (h *Host) doAsMember(event func(time.Time, *node.Member)) {
	if h.Node != nil && h.Node.Member != nil {
		h.Do(func(now time.Time, n *node.Node) { event(now, n.Member) })
	}
}
