package access

import (
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
)

var (
	quiet      = slog.New(slog.DiscardHandler)
	alice, bob = mesh.MAC{2, 5: 1}, mesh.MAC{2, 5: 2}
)

// network runs five nodes on virtual time. Nodes 1 and 2 are gateways.
type network struct {
	t        testing.TB
	random   *rand.Rand
	now      time.Time
	settings mesh.Settings
	nodes    map[mesh.NodeID]*node
	roots    []backbone.Root
	flying   []message
	loss     float64
	jitter   time.Duration
	sent     int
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
	replies   []dhcp4.Reply
	cutOff    bool
}

func newNetwork(t testing.TB, seed uint64, clients string) *network {
	n := &network{t: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1, 0), settings: mesh.DefaultSettings(), nodes: map[mesh.NodeID]*node{}}
	n.settings.Plan.Clients = netip.MustParsePrefix(clients)
	n.roots = []backbone.Root{{Node: 1, Services: backbone.Gateway4}, {Node: 2, Services: backbone.Gateway4}, {Node: 9, Services: backbone.Manager}}
	for id := range mesh.NodeID(5) {
		n.boot(id + 1)
	}
	return n
}

func (n *network) boot(id mesh.NodeID) *node {
	m := &node{net: n, id: id}
	m.point = NewPoint(Config{id, n.settings, m, func(r dhcp4.Reply) { m.replies = append(m.replies, r) }, quiet})
	m.directory = NewDirectory(id, n.settings.Plan, m, quiet)
	n.nodes[id] = m
	if id <= 2 {
		n.roots[id-1].Life++
	}
	return m
}

// restart is a new daemon, with the old one's leases and kernel routes.
func (n *network) restart(id mesh.NodeID) {
	old := n.nodes[id]
	m := n.boot(id)
	m.point.Restore(n.now, old.point.Leases(n.now))
	m.directory.Inherit(n.now, old.directory.Clients())
}

func (m *node) Roots() []backbone.Root {
	if m.cutOff {
		return nil
	}
	return m.net.roots
}

func (m *node) Send(now time.Time, to mesh.NodeID, port backbone.Port, payload []byte) {
	n := m.net
	if len(payload) > backbone.MaxPayload || n.nodes[to] == nil {
		n.t.Fatalf("%d bytes to %v", len(payload), to)
	}
	if n.sent++; n.random.Float64() >= n.loss && !m.cutOff && !n.nodes[to].cutOff {
		delay := time.Millisecond + time.Duration(n.random.Int64N(int64(n.jitter)+1))
		n.flying = append(n.flying, message{now.Add(delay), m.id, to, port, payload})
		slices.SortStableFunc(n.flying, func(a, b message) int { return a.at.Compare(b.at) })
	}
}

func (n *network) run(limit time.Duration, done func() bool) {
	for end := n.now.Add(limit); ; {
		next := end
		for id := range mesh.NodeID(5) {
			next = mesh.Earliest(next, n.nodes[id+1].point.Advance(n.now), n.nodes[id+1].directory.Advance(n.now))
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

func (n *network) say(at mesh.NodeID, mac mesh.MAC, kind dhcpv4.MessageType, addr netip.Addr) {
	m, _ := dhcpv4.New(dhcpv4.WithHwAddr(mac[:]), dhcpv4.WithMessageType(kind), dhcpv4.WithClientIP(addr.AsSlice()))
	n.nodes[at].replies = nil
	if err := n.nodes[at].point.ReceiveDHCP(n.now, dhcp4.Link{Device: "br0"}, m.ToBytes()); err != nil {
		n.t.Fatal(err)
	}
}

// ask returns the address in the answer, which is invalid in a NAK or silence.
func (n *network) ask(at mesh.NodeID, mac mesh.MAC, kind dhcpv4.MessageType, addr netip.Addr) netip.Addr {
	n.say(at, mac, kind, addr)
	n.run(2*time.Second, func() bool { return len(n.nodes[at].replies) > 0 })
	if r := n.nodes[at].replies; len(r) > 0 && r[0].MAC == mac {
		return r[0].To
	}
	return netip.Addr{}
}

func (n *network) lease(at mesh.NodeID, mac mesh.MAC) netip.Addr {
	return n.ask(at, mac, dhcpv4.MessageTypeRequest, n.ask(at, mac, dhcpv4.MessageTypeDiscover, netip.Addr{}))
}

type table = map[netip.Addr]mesh.NodeID

func (n *network) wantAtGateways(want table) {
	n.t.Helper()
	for _, id := range []mesh.NodeID{1, 2} {
		others := maps.Clone(want)
		maps.DeleteFunc(others, func(_ netip.Addr, at mesh.NodeID) bool { return at == id })
		if got := n.nodes[id].directory.Clients(); !maps.Equal(got, others) {
			n.t.Fatalf("%v has %v, want %v", id, got, others)
		}
	}
}

func (n *network) wantEverywhere(want table) {
	n.t.Helper()
	n.wantAtGateways(want)
	for id, m := range n.nodes {
		for _, l := range m.point.Leases(n.now) {
			if want[l.Addr] != id {
				n.t.Fatalf("%v still has %+v", id, l)
			}
		}
	}
}

func TestGatewaysKnowBeforeTheClientDoes(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	start := n.now
	addr := n.ask(3, alice, dhcpv4.MessageTypeDiscover, netip.Addr{})
	n.wantAtGateways(table{addr: 3})
	if took := n.now.Sub(start); took != 2*time.Millisecond {
		t.Errorf("the offer took %v, not one round trip", took)
	}
	n.ask(3, alice, dhcpv4.MessageTypeRequest, addr)
	n.pass(time.Second)
	generation := n.nodes[1].directory.Generation()
	n.sent = 0
	n.pass(10 * refreshInterval)
	n.wantAtGateways(table{addr: 3})
	if n.sent != 10*4 || n.nodes[1].directory.Generation() != generation {
		t.Errorf("ten refreshes took %d messages, or changed the generation", n.sent)
	}
	n.say(3, alice, dhcpv4.MessageTypeRelease, addr)
	n.pass(10 * time.Millisecond)
	n.wantEverywhere(table{})
	if n.nodes[1].directory.Generation() == generation || len(n.nodes[3].point.claims.clients) != 0 {
		t.Error("the release went unnoticed, or its claim lingers")
	}
}

func TestEntriesExpire(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	addr := n.lease(3, alice)
	n.lease(4, bob)
	n.nodes[4].cutOff = true
	n.pass(entryLife + sweepInterval)
	n.wantAtGateways(table{addr: 3})
	n.pass(time.Hour)
	n.wantEverywhere(table{})
}

func TestClientsAreServedWithoutGateways(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	n.nodes[3].cutOff, n.loss = true, 1
	a, b := n.lease(3, alice), n.lease(4, bob)
	n.pass(time.Minute)
	n.nodes[3].cutOff, n.loss = false, 0
	n.pass(slowestRetry + time.Second)
	n.wantEverywhere(table{a: 3, b: 4})
}

func TestCollisionMovesTheNewcomer(t *testing.T) {
	n := newNetwork(t, 1, "10.0.0.0/28")
	want := table{}
	for i := range byte(13) {
		at := mesh.NodeID(1 + i%5)
		want[n.lease(at, mesh.MAC{2, 5: i})] = at
	}
	n.pass(time.Second)
	if n.wantEverywhere(want); len(want) != 13 || n.lease(3, mesh.MAC{4}).IsValid() {
		t.Errorf("addresses %v", want)
	}
}

func TestLaterClaimWinsWhateverTheClocks(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	n.nodes[5].point.claims.clock = 1000
	addr := n.lease(5, alice)
	n.pass(time.Second)
	n.ask(3, alice, dhcpv4.MessageTypeRequest, addr)
	n.pass(10 * time.Millisecond)
	n.wantEverywhere(table{addr: 3})

	// A node that was cut off returns with a high clock and old news.
	n.nodes[4].cutOff, n.nodes[4].point.claims.clock = true, 5000
	n.ask(4, alice, dhcpv4.MessageTypeRequest, addr)
	n.pass(time.Second)
	n.ask(3, alice, dhcpv4.MessageTypeRequest, addr)
	n.pass(time.Second)
	n.nodes[4].cutOff = false
	n.pass(time.Second)
	n.wantEverywhere(table{addr: 3})
}

func TestNodesOnOneCableDoNotFlap(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	n.say(3, alice, dhcpv4.MessageTypeDiscover, netip.Addr{})
	n.say(4, alice, dhcpv4.MessageTypeDiscover, netip.Addr{})
	n.pass(time.Second)
	n.sent = 0
	n.pass(10 * time.Second)
	if got := n.nodes[1].directory.Clients(); n.sent != 0 || len(got) != 1 {
		t.Errorf("%d more messages, and clients %v", n.sent, got)
	}
}

func TestRestartsLoseNothing(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	want := table{}
	for i := range 300 {
		want[n.lease(3, mesh.MAC{6, 4: byte(i >> 8), 5: byte(i)})] = 3
		n.pass(20 * time.Millisecond)
	}
	gone := n.lease(4, bob)
	n.pass(time.Second)
	n.boot(4)
	n.sent = 0
	n.restart(1)
	n.boot(2)
	if got := n.nodes[1].directory.Clients(); len(got) != 301 || got[gone] != 4 {
		t.Fatalf("inherited %d clients", len(got))
	}
	if n.pass(time.Second); n.sent > 2*2*(300/maxBatch+1) {
		t.Errorf("%d messages", n.sent)
	}
	n.restart(3)
	n.pass(gracePeriod + entryLife)
	n.wantEverywhere(want)
}

func TestConvergesAfterRandomFaults(t *testing.T) {
	for seed := range uint64(50) {
		n := newNetwork(t, seed, "10.212.0.0/16")
		n.loss, n.jitter = 0.3, 100*time.Millisecond
		want := table{}
		for range 40 {
			at := mesh.NodeID(1 + n.random.IntN(5))
			switch n.random.IntN(8) {
			case 0:
				n.nodes[max(at, 3)].cutOff = !n.nodes[max(at, 3)].cutOff
			case 1:
				old := n.nodes[1+at%2]
				old.directory = NewDirectory(old.id, n.settings.Plan, old, quiet)
				n.roots[old.id-1].Life++
			default:
				want[n.lease(at, mesh.MAC{2, 5: byte(n.random.IntN(4))})] = at
			}
			n.pass(time.Second)
		}
		for _, m := range n.nodes {
			m.cutOff = false
		}
		n.loss = 0
		n.pass(refreshInterval + time.Minute)
		n.wantEverywhere(want)
	}
}

func TestDirectoryIsBoundedAndSkipsWhatIsNew(t *testing.T) {
	n := newNetwork(t, 1, "10.212.0.0/16")
	n.loss = 1
	d := n.nodes[1].directory
	for i := range MaxEntries + 10 {
		c := claim{mac: mesh.MAC{2, 4: byte(i >> 8), 5: byte(i)}, addr: mesh.Nth(n.settings.Plan.Clients, uint32(2+i))}
		if err := d.Receive(n.now, 3, append(c.append([]byte{kindClaims4, claimLength + 2}), 7, 7)); err != nil {
			t.Fatal(err)
		}
	}
	if err := d.Receive(n.now, 3, []byte{99}); err != nil || len(d.Clients()) != MaxEntries {
		t.Errorf("%v, %d clients", err, len(d.Clients()))
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(claim{alice, 9, 0, netip.MustParseAddr("10.0.0.7")}.append([]byte{kindClaims4, claimLength}))
	f.Add(verdict{alice, 2, overtaken, stamp{9, 4}, 0}.append([]byte{kindVerdicts, verdictLength}))
	f.Fuzz(func(t *testing.T, payload []byte) {
		n := newNetwork(t, 1, "10.0.0.0/24")
		n.lease(3, alice)
		d := n.nodes[1].directory
		before := d.Clients()
		if err := d.Receive(n.now, 4, payload); err != nil && !maps.Equal(before, d.Clients()) {
			t.Fatal("a malformed message changed the directory")
		}
		_ = n.nodes[3].point.Receive(n.now, 1, payload)
		n.pass(time.Second)
		for addr := range d.Clients() {
			if !n.settings.Plan.Clients.Contains(addr) {
				t.Fatalf("a route to %v", addr)
			}
		}
	})
}
