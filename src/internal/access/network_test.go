package access

import (
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const bridge = "br0"

var quiet = slog.New(slog.DiscardHandler)

// network runs five nodes on virtual time. Nodes 1 and 2 are gateways.
type network struct {
	t        testing.TB
	random   *rand.Rand
	now      time.Time
	settings mesh.Settings
	nodes    [6]*node
	hosts    []*host
	roots    []backbone.Root
	flying   []message
	loss     float64
	jitter   time.Duration

	sent, floods int
}

type message struct {
	at       time.Time
	from, to mesh.NodeID
	port     backbone.Port
	payload  []byte
}

type node struct {
	backbone.Backbone
	net       *network
	id        mesh.NodeID
	point     *Point
	directory *Directory
	carried   []mesh.Connection
	pins      map[mesh.Connection]mesh.NodeID
	cutOff    bool
	told      []string // its lessor
}

// host is a client. It answers for its addresses, unless it is mute.
type host struct {
	frame.Host
	net   *network
	at    mesh.NodeID
	mute  bool
	heard []frame.Frame // the answers that it got
}

func newNetwork(t testing.TB, seed uint64) *network {
	n := &network{t: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e6, 0), settings: mesh.DefaultSettings()}
	n.settings.Plan.ULA = netip.MustParsePrefix("fd00::/48")
	n.roots = []backbone.Root{{Node: 1, Services: backbone.Gateway4}, {Node: 2, Services: backbone.Gateway6}, {Node: 9, Services: backbone.Manager}}
	for id := range mesh.NodeID(5) {
		n.boot(id + 1)
	}
	return n
}

func (n *network) boot(id mesh.NodeID) *node {
	m := &node{net: n, id: id, pins: map[mesh.Connection]mesh.NodeID{}}
	m.point = NewPoint(Config{
		Self: id, Settings: n.settings, Backbone: m, Flooder: m, Random: n.random, Log: quiet,
		Want: func(time.Time, mesh.NodeID) {}, Online6: func() bool { return len(m.Roots()) > 1 },
	})
	m.point.Lessors = [2]Lessor{m, nil}
	m.point.SetLinks(n.now, []Link{{Device: bridge}})
	m.directory = NewDirectory(id, n.settings.Plan, m, quiet)
	m.directory.Carried = func(a netip.Addr) []mesh.Connection {
		return slices.DeleteFunc(slices.Clone(m.carried), func(c mesh.Connection) bool { return c.Client.Addr() != a })
	}
	n.nodes[id] = m
	if int(id) < len(n.roots) {
		n.roots[id-1].Life++
	}
	return m
}

// restart is a new daemon, with the old one's note and kernel.
func (n *network) restart(id mesh.NodeID) {
	old := n.nodes[id]
	m := n.boot(id)
	m.carried, m.pins, m.cutOff = old.carried, old.pins, old.cutOff
	m.point.Restore(n.now, old.point.Save(n.now))
	m.directory.Inherit(n.now, old.directory.Clients())
}

func (m *node) Confirm(_ time.Time, _ mesh.MAC, a netip.Addr) {
	m.told = append(m.told, "confirm "+a.String())
}
func (m *node) Refuse(_ time.Time, _ mesh.MAC, a netip.Addr) {
	m.told = append(m.told, "refuse "+a.String())
}
func (m *node) Forget(mesh.MAC) { m.told = append(m.told, "forget") }

func (m *node) Roots() []backbone.Root {
	if m.cutOff {
		return nil
	}
	return m.net.roots
}

func (m *node) Send(now time.Time, to mesh.NodeID, port backbone.Port, payload []byte) {
	n := m.net
	if len(payload) > backbone.MaxPayload {
		n.t.Fatalf("%d bytes to %v", len(payload), to)
	}
	if n.sent++; to == m.id || to > 0 && int(to) < len(n.nodes) && n.random.Float64() >= n.loss && !m.cutOff && !n.nodes[to].cutOff {
		delay := time.Millisecond + time.Duration(n.random.Int64N(int64(n.jitter)+1))
		n.flying = append(n.flying, message{now.Add(delay), m.id, to, port, payload})
		slices.SortStableFunc(n.flying, func(a, b message) int { return a.at.Compare(b.at) })
	}
}

func (m *node) Flood(now time.Time, port backbone.Port, payload []byte) {
	m.net.floods++
	for _, other := range m.net.nodes[1:] {
		if other != m {
			m.Send(now, other.id, port, payload)
		}
	}
}

// advance plays the daemon and the clients.
func (m *node) advance() time.Time {
	for {
		next := mesh.Earliest(m.point.Advance(m.net.now), m.directory.Advance(m.net.now))
		for _, pin := range m.point.Pins {
			m.pins[pin.Connection] = pin.Gateway
		}
		frames := m.point.Frames
		if m.point.Pins, m.point.Frames = nil, nil; len(frames) == 0 {
			return next
		}
		for _, f := range frames {
			for _, h := range m.net.hosts {
				if h.at == m.id && !h.mute && (mesh.MAC(f.Data) == h.MAC || f.Data[0]&1 == 1) {
					h.receive(f.Data)
				}
			}
		}
	}
}

func (n *network) run(limit time.Duration, done func() bool) {
	for end := n.now.Add(limit); ; {
		next := end
		for _, m := range n.nodes[1:] {
			next = mesh.Earliest(next, m.advance())
		}
		if done() || n.now.Equal(end) {
			return
		}
		if !next.After(n.now) {
			n.t.Fatal("a deadline that has passed")
		}
		if len(n.flying) == 0 || n.flying[0].at.After(next) {
			n.now = next
			continue
		}
		m := n.flying[0]
		n.flying, n.now = n.flying[1:], m.at
		var service backbone.Service = n.nodes[m.to].point
		if m.port == backbone.PortDirectory {
			service = n.nodes[m.to].directory
		}
		if err := service.Receive(n.now, m.from, m.payload); err != nil {
			n.t.Fatal(err)
		}
	}
}

func (n *network) pass(d time.Duration) { n.run(d, func() bool { return false }) }

func (n *network) newHost(at mesh.NodeID) *host {
	i := len(n.hosts) + 2
	six := n.settings.Plan.Clients6().Addr().As16()
	six[14], six[15] = byte(i>>8), byte(i)
	h := &host{net: n, at: at, Host: frame.Host{
		MAC: mesh.MAC{2, 4: byte(i >> 8), 5: byte(i)}, IPv4: mesh.Nth(n.settings.Plan.Clients, uint32(i)), IPv6: netip.AddrFrom16(six),
	}}
	n.hosts = append(n.hosts, h)
	return h
}

// online is a host that has used both of its addresses.
func (n *network) online(at mesh.NodeID) *host {
	h := n.newHost(at)
	h.talk(h.IPv4)
	h.talk(h.IPv6)
	n.pass(2 * time.Second)
	return h
}

func (h *host) point() *Point { return h.net.nodes[h.at].point }

func (h *host) send(data []byte) {
	if err := h.point().ReceiveFrame(h.net.now, bridge, data); err != nil {
		h.net.t.Fatal(err)
	}
}

func (h *host) receive(data []byte) {
	switch f, _ := frame.Parse(data); {
	case f.Kind == frame.Answer:
		h.heard = append(h.heard, f)
	case f.Kind == frame.Question && (f.Target == h.IPv4 || f.Target == h.IPv6):
		h.send(h.Answer(f))
	}
}

func (h *host) admitted(addr netip.Addr) bool {
	return slices.ContainsFunc(h.point().Bindings(), func(b mesh.Binding) bool { return b.MAC == h.MAC && b.Addr == addr })
}

// talk plays the kernel, which reports only what it does not let in.
func (h *host) talk(from netip.Addr) {
	if !h.admitted(from) {
		h.point().Stranger(h.net.now, bridge, h.MAC, from)
	}
}

// move waits until the new node lets the host in.
func (h *host) move(to mesh.NodeID) {
	h.at = to
	h.talk(h.IPv4)
	h.net.run(time.Second, func() bool { return h.admitted(h.IPv4) })
}

// finds asks three times, as hosts do, and reports whether the router answered.
func (h *host) finds(addr netip.Addr) bool {
	h.heard = nil
	found := func() bool {
		return slices.ContainsFunc(h.heard, func(f frame.Frame) bool { return f.Sender == addr && f.MAC == h.net.settings.Plan.RouterMAC() })
	}
	for try := 0; try < 3 && !found(); try++ {
		h.send(h.Ask(frame.Broadcast, addr))
		h.net.run(time.Second, found)
	}
	return found()
}

// wantAgreement checks that the nodes and the gateways have the hosts where they are.
func (n *network) wantAgreement(hosts ...*host) {
	n.t.Helper()
	want, bound := map[netip.Addr]mesh.NodeID{}, map[netip.Addr]mesh.NodeID{}
	for _, h := range hosts {
		want[h.IPv4], want[h.IPv6] = h.at, h.at
	}
	for _, m := range n.nodes[1:] {
		for _, b := range m.point.Bindings() {
			if bound[b.Addr] != 0 {
				n.t.Fatalf("%v has %+v, and so has %v", m.id, b, bound[b.Addr])
			}
			bound[b.Addr] = m.id
		}
		others := maps.Clone(want)
		maps.DeleteFunc(others, func(_ netip.Addr, at mesh.NodeID) bool { return at == m.id })
		if got := m.directory.Clients(); int(m.id) < len(n.roots) && !maps.Equal(got, others) {
			n.t.Fatalf("%v has %v, want %v", m.id, got, others)
		}
	}
	if !maps.Equal(bound, want) {
		n.t.Fatalf("the nodes have %v, want %v", bound, want)
	}
}
