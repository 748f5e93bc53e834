package mdns

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/backbone"
	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
)

var (
	printer, phone = mesh.MAC{2, 5: 1}, mesh.MAC{2, 5: 2}

	ipp      = nameOf("_ipp._tcp.local")
	instance = "\x09Laser 2.0" + ipp
	hostName = nameOf("Printer.local")
	address  = netip.MustParseAddr("10.212.0.9")

	printersRecords = []record{
		{question{ipp, typePTR}, 1, 4500, string(instance)},
		{question{"\x0a_universal\x04_sub" + ipp, typePTR}, 1, 4500, string(instance)},
		{question{instance, typeSRV}, 0x8001, 120, "\x00\x00\x00\x00\x02\x77" + string(hostName)},
		{question{hostName, typeA}, 0x8001, 120, string(address.AsSlice())},
		{question{hostName, typeAAAA}, 0x8001, 120, string(netip.MustParseAddr("fe80::9").AsSlice())},
		{question{serviceTypes, typePTR}, 1, 4500, string(ipp)},
		{question{reverseName(address), typePTR}, 0x8001, 120, string(hostName)},
	}
)

// network's root is node 1. A printer answers when asked, and announces nothing.
type network struct {
	t      testing.TB
	now    time.Time
	nodes  []*node
	roots  []backbone.Root
	queue  []func()
	sent   int
	losing bool
}

type node struct {
	backbone.Backbone
	*Proxy
	*network
	id        mesh.NodeID
	index     *Index
	clients   []access.Client
	changes   uint64
	received  int
	responses []lan.Datagram
}

func newNetwork(t testing.TB) *network {
	w := &network{t: t, now: time.Unix(1, 0), roots: []backbone.Root{{Node: 1, Services: backbone.Manager}}}
	for id := range mesh.NodeID(5) {
		n := &node{network: w, id: id + 1}
		n.index = NewIndex(n)
		n.Proxy = NewProxy(Config{
			Self: n.id, Settings: mesh.DefaultSettings(), Backbone: n, Send: n.toClients,
			Clients: func() []access.Client { return n.clients }, Generation: func() uint64 { return n.changes },
		})
		w.nodes = append(w.nodes, n)
	}
	return w
}

func (n *node) Roots() []backbone.Root { return n.roots }

func (n *node) Send(_ time.Time, to mesh.NodeID, port backbone.Port, payload []byte) {
	if n.sent++; n.losing || int(to) > len(n.nodes) {
		return
	}
	n.queue = append(n.queue, func() {
		target := n.nodes[to-1]
		target.received++
		service := map[backbone.Port]backbone.Service{backbone.PortMDNS: target.Proxy, backbone.PortNames: target.index}[port]
		if err := service.Receive(n.now, n.id, payload); err != nil || len(payload) > backbone.MaxPayload {
			n.t.Errorf("%d bytes: %v", len(payload), err)
		}
	})
}

func (n *node) toClients(d lan.Datagram) {
	m, err := parsePacket(d.Payload)
	if err != nil {
		n.t.Errorf("%q: %v", d.Payload, err)
	}
	if m.response {
		n.responses = append(n.responses, d)
		return
	}
	var answers []record
	for _, q := range m.questions {
		for _, r := range printersRecords {
			if r.name.folded() == q.name.folded() {
				answers = append(answers, r)
			}
		}
	}
	if len(answers) > 0 && len(n.clients) > 0 {
		n.queue = append(n.queue, func() { n.hear(printer, 5353, packet{response: true, records: answers}) })
	}
}

func (n *node) hear(mac mesh.MAC, port uint16, m packet) {
	n.FromClient(n.now, lan.Datagram{MAC: mac, From: netip.AddrPortFrom(address, port), To: Groups[mesh.IPv4], Payload: m.bytes()})
}

func (n *node) plugPrinter(in bool) {
	if n.clients, n.changes = nil, n.changes+1; in {
		n.clients = []access.Client{{MAC: printer, Addresses: []netip.Addr{address}}}
	}
	n.run(5 * time.Second)
}

func (w *network) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(100 * time.Millisecond) {
		for _, n := range w.nodes {
			n.Advance(w.now)
		}
		for ; len(w.queue) > 0; w.queue = w.queue[1:] {
			w.queue[0]()
		}
	}
}

// heard returns the records that the node's clients were sent since the last call.
func (n *node) heard() (records []record) {
	for _, d := range n.responses {
		m, _ := parsePacket(d.Payload)
		records = append(records, m.records...)
	}
	n.responses = nil
	return records
}

func (n *node) expect(q name, want ...record) {
	n.t.Helper()
	n.hear(phone, 5353, packet{questions: []question{{q, typeAny}}})
	n.run(5 * time.Second)
	if got := n.heard(); !slices.Equal(got, want) {
		n.t.Errorf("%q drew %+v, want %+v", q, got, want)
	}
}

func TestSilentPrinterIsFoundOnceAndNobodyElseHears(t *testing.T) {
	w := newNetwork(t)
	w.nodes[4].plugPrinter(true)
	for _, r := range printersRecords[:4] {
		w.nodes[3].expect(r.name, r)
	}
	w.nodes[3].expect(nameOf("_other._tcp.local"))
	for _, transit := range w.nodes[1:3] {
		if transit.received != 0 {
			t.Errorf("%v got %d messages", transit.id, transit.received)
		}
	}
	w.sent = 0
	if w.run(time.Minute); w.sent != 0 {
		t.Errorf("%d messages in an idle mesh", w.sent)
	}
}

func TestBrowserHearsOfArrivalAndGoodbyeButNoRepeats(t *testing.T) {
	w := newNetwork(t)
	browser, holder := w.nodes[1], w.nodes[4]
	browser.expect(ipp)
	holder.plugPrinter(true)
	w.run(10 * time.Minute)
	goodbye := printersRecords[0]
	goodbye.ttl = 0
	for _, r := range []record{printersRecords[0], goodbye, printersRecords[0], printersRecords[0]} {
		holder.hear(printer, 5353, packet{response: true, records: []record{r}})
		w.run(time.Second)
	}
	if got := browser.heard(); !slices.Equal(got, []record{printersRecords[0], goodbye, printersRecords[0]}) {
		t.Errorf("heard %+v", got)
	}
}

func TestPrinterMovesAndRootRestartsAmidLoss(t *testing.T) {
	w := newNetwork(t)
	w.nodes[4].plugPrinter(true)
	w.nodes[4].plugPrinter(false)
	w.losing = true
	w.nodes[2].plugPrinter(true)
	w.losing = false
	w.run(10 * time.Second)
	w.nodes[4].received = 0
	w.nodes[1].expect(ipp, printersRecords[0])
	w.nodes[0].index = NewIndex(w.nodes[0])
	w.roots[0].Life++
	w.nodes[3].expect(ipp, printersRecords[0])
	if old := w.nodes[4]; old.received != 0 || len(old.registrations) != 0 {
		t.Errorf("the old node got %d messages, and has %d registrations", old.received, len(old.registrations))
	}
}

func TestOneShotQueryGetsAnOrdinaryAnswer(t *testing.T) {
	w := newNetwork(t)
	w.nodes[4].plugPrinter(true)
	n, q := w.nodes[1], question{nameOf("PRINTER.local"), typeA}
	n.hear(phone, 40000, packet{id: 7, questions: []question{q}})
	w.run(time.Second)
	d := n.responses[len(n.responses)-1]
	want := packet{7, true, []question{q}, []record{{question{hostName, typeA}, 1, oneShotTTL, printersRecords[3].data}}}
	if got, _ := parsePacket(d.Payload); d.MAC != phone || d.To.Port() != 40000 || !reflect.DeepEqual(got, want) {
		t.Errorf("%+v in %+v", got, d)
	}
}

func TestFloodIsBoundedAndOthersAreServed(t *testing.T) {
	w := newNetwork(t)
	n, flooder := w.nodes[1], mesh.MAC{2, 5: 3}
	w.nodes[4].plugPrinter(true)
	n.clients, w.sent = []access.Client{{MAC: flooder}}, 0
	const seconds = 10
	for tick := range 10 * seconds {
		for i := range 100 {
			made := nameOf(fmt.Sprintf("h%d-%d.local", tick, i))
			n.hear(flooder, 5353, packet{questions: []question{{made, typeA}, {ipp, typePTR}}})
			n.hear(flooder, 5353, packet{response: true, records: []record{{question{made, typeTXT}, 1, 9, strings.Repeat("x", 900)}}})
		}
		if tick == 50 {
			n.hear(phone, 5353, packet{questions: []question{{hostName, typeA}}})
		}
		w.run(100 * time.Millisecond)
	}
	if w.sent > seconds*2*clientQuestions || len(n.names.topics) > maxHostNames || !slices.Contains(n.heard(), printersRecords[3]) {
		t.Errorf("%d messages and %d names, or no answer for the phone", w.sent, len(n.names.topics))
	}
}

func TestNothingCrossesWhenIsolatedOrWithoutARoot(t *testing.T) {
	w := newNetwork(t)
	w.nodes[4].plugPrinter(true)
	isolate := func(on bool) {
		for _, n := range w.nodes {
			settings := mesh.DefaultSettings()
			settings.Isolate = on
			n.Configure(w.now, settings)
		}
		w.run(5 * time.Second)
	}
	isolate(true)
	w.nodes[1].expect(ipp)
	isolate(false)
	w.nodes[1].expect(ipp, printersRecords[0])
	w.roots = nil
	w.nodes[1].expect(ipp)
}

func TestCompressedNames(t *testing.T) {
	const head = "\x00\x00\x84\x00\x00\x00\x00\x01\x00\x00\x00\x00"
	const rest = "\x00\x0c\x00\x01\x00\x00\x11\x94\x00\x0c\x09Laser 2.0"
	if m, err := parsePacket([]byte(head + string(ipp) + rest + "\xc0\x0c")); err != nil || m.records[0] != printersRecords[0] {
		t.Errorf("%+v, %v", m, err)
	}
	if _, err := parsePacket([]byte(head + "\x01a\xc0\x0c" + rest + "\xc0\x0c")); err == nil {
		t.Error("a name without end was taken")
	}
}

func FuzzReceive(f *testing.F) {
	response := packet{response: true, records: printersRecords}
	f.Add(response.bytes())
	f.Add(parcel{2, mesh.IPv6, response}.message(kindRecords))
	f.Add(inquiry{2, mesh.IPv4, question{ipp, typePTR}}.message())
	f.Add([]byte{kindFilter, 0xff})
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := parsePacket(b); err == nil {
			if again, err := parsePacket(m.bytes()); err != nil || !reflect.DeepEqual(again, m) {
				t.Errorf("%+v became %+v, %v", m, again, err)
			}
		}
		n := newNetwork(t).nodes[0]
		n.FromClient(n.now, lan.Datagram{MAC: printer, From: netip.AddrPortFrom(address, 5353), To: Groups[mesh.IPv4], Payload: b})
		_ = n.Receive(n.now, 2, b)
		_ = n.index.Receive(n.now, 2, b)
		n.run(2 * time.Second)
	})
}
