package enrol

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

const (
	hopDelay = 2 * time.Millisecond
	// routeDelay is how long a new member takes to learn a route to the manager.
	routeDelay    = 100 * time.Millisecond
	helloInterval = 2 * time.Second
)

var quiet = slog.New(slog.DiscardHandler)

// network runs nodes on virtual time. Node 0 is the manager. Links lose
// multicast at their rate and give unicast four tries, as a radio does.
type network struct {
	t          testing.TB
	source     *rand.ChaCha8
	random     *rand.Rand
	start, now time.Time
	events     []event
	nodes      []*node
	state      identity.State
	authority  *Authority
	saves      int
	saveErr    error
	requests   [][]byte // all that reached the manager
}

type event struct {
	at time.Time
	do func()
}

type node struct {
	backbone.Backbone
	net      *network
	index    int
	links    []link
	key      identity.Key
	joiner   *Joiner
	proxy    *Proxy
	routed   bool
	swallows bool // it offers, but nothing that it forwards arrives
	wake     time.Time
	sent     int
}

type link struct {
	to       *node
	delivery float64
}

func newNetwork(t testing.TB, seed byte, size int, settings mesh.Settings) *network {
	n := &network{t: t, source: rand.NewChaCha8([32]byte{seed}), start: time.Unix(1, 0), now: time.Unix(1, 0)}
	n.random = rand.New(n.source)
	var err error
	if n.state, err = identity.Found(n.source, "OpenWrt", settings); err != nil {
		t.Fatal(err)
	}
	for i := range size {
		n.nodes = append(n.nodes, &node{net: n, index: i, key: identity.Key{1: byte(i), 2: 1}})
		if i > 0 {
			n.nodes[i].join(n.state.Manager.Invite())
		}
	}
	n.bootManager()
	n.nodes[0].becomeMember()
	n.nodes[0].routed = true
	return n
}

func (n *network) bootManager() {
	n.authority = NewAuthority(AuthorityConfig{
		State: n.state, Backbone: n.nodes[0], Random: n.source, Log: quiet,
		Document: func() identity.Document { return n.state.Grant.Document },
		Save: func(r identity.Registry) error {
			if n.saveErr == nil {
				n.saves++
				n.state.Manager.Registry = r
			}
			return n.saveErr
		},
	})
}

func (n *network) connect(a, b int, delivery float64) {
	n.nodes[a].links = append(n.nodes[a].links, link{n.nodes[b], delivery})
	n.nodes[b].links = append(n.nodes[b].links, link{n.nodes[a], delivery})
}

func (n *network) after(d time.Duration, do func()) {
	at := n.now.Add(d)
	i := len(n.events)
	for i > 0 && n.events[i-1].at.After(at) {
		i--
	}
	n.events = slices.Insert(n.events, i, event{at, do})
}

// run reports whether done came true within the limit.
func (n *network) run(limit time.Duration, done func() bool) bool {
	end := n.now.Add(limit)
	for !done() {
		if len(n.events) == 0 || n.events[0].at.After(end) {
			n.now = end
			return false
		}
		e := n.events[0]
		n.events, n.now = n.events[1:], e.at
		e.do()
	}
	return true
}

func (n *network) pass(d time.Duration) { n.run(d, func() bool { return false }) }

func (n *network) enrolAll(limit time.Duration) {
	n.t.Helper()
	waiting := func(m *node) bool { return m.proxy == nil }
	if !n.run(limit, func() bool { return !slices.ContainsFunc(n.nodes, waiting) }) {
		i := slices.IndexFunc(n.nodes, waiting)
		n.t.Fatalf("after %v node %d is still %s", limit, i, n.nodes[i].joiner.Status())
	}
}

func (n *network) check(err error) {
	if err != nil {
		n.t.Errorf("at %v: %v", n.now.Sub(n.start), err)
	}
}

func (m *node) peer() mesh.Peer {
	return mesh.Peer{Device: "mesh0", Addr: mesh.MAC{5: byte(m.index)}.LinkLocal()}
}

func (m *node) join(invite identity.Invite) {
	m.proxy, m.routed = nil, false
	m.joiner = NewJoiner(JoinerConfig{Key: m.key, Invite: invite, Name: "OpenWrt", Send: m.transmit, Random: m.net.source, Log: quiet})
	m.net.after(0, m.advance)
}

func (m *node) becomeMember() {
	m.proxy = NewProxy(m.net.state.Grant.Mesh, m, m.transmit)
	m.net.after(routeDelay, func() { m.routed = true; m.advance() })
	m.net.after(helloInterval, m.hello)
}

// hello nudges the newcomers that overhear it, as the daemon does.
func (m *node) hello() {
	if m.proxy == nil {
		return
	}
	for _, l := range m.links {
		if l.to.proxy == nil && m.net.random.Float64() < l.delivery {
			l.to.joiner.Nudge(m.net.now)
			l.to.advance()
		}
	}
	m.net.after(helloInterval, m.hello)
}

func (m *node) advance() {
	n := m.net
	if m.proxy == nil && m.joiner.Grant() != nil {
		m.becomeMember()
	}
	var next time.Time
	if m.proxy != nil {
		next = m.proxy.Advance(n.now)
	} else {
		next = m.joiner.Advance(n.now)
	}
	if m.index == 0 {
		next = mesh.Earliest(next, n.authority.Advance(n.now))
	}
	if !next.IsZero() && !next.Equal(m.wake) {
		m.wake = next
		n.after(next.Sub(n.now), m.advance)
	}
}

func (m *node) transmit(to mesh.Peer, payload []byte) {
	n := m.net
	m.sent++
	for _, l := range m.links {
		draw := n.random.Float64()
		if to == l.to.peer() {
			draw = min(draw, n.random.Float64(), n.random.Float64(), n.random.Float64())
		} else if to != everyone {
			continue
		}
		if draw >= l.delivery {
			continue
		}
		n.after(hopDelay, func() {
			if l.to.proxy != nil {
				n.check(l.to.proxy.ReceiveLink(n.now, m.peer(), payload))
			} else {
				n.check(l.to.joiner.ReceiveLink(n.now, m.peer(), payload))
			}
			l.to.advance()
		})
	}
}

func (m *node) Roots() []backbone.Root {
	if !m.routed {
		return nil
	}
	return []backbone.Root{{Node: 999, Services: backbone.Gateway4}, {Node: 1, Services: backbone.Manager, Cost: backbone.Cost(m.index)}}
}

func (m *node) Send(_ time.Time, to mesh.NodeID, port backbone.Port, payload []byte) {
	n, target := m.net, m.net.nodes[to-1]
	if len(payload) > backbone.MaxPayload {
		n.t.Errorf("a message of %d bytes", len(payload))
	}
	if m.swallows {
		return
	}
	n.after(4*hopDelay, func() {
		if port == backbone.PortEnrol {
			n.requests = append(n.requests, payload)
			n.check(n.authority.Receive(n.now, mesh.NodeID(m.index+1), payload))
		} else {
			n.check(target.proxy.Receive(n.now, 1, payload))
		}
		target.advance()
	})
}
