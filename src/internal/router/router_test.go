package router

import (
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/rfc5444"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/seal"
	"meshcluster/internal/router/survey"
	"meshcluster/internal/router/wire"
)

// pair is a root and its neighbour, on a perfect link.
type pair struct {
	routers [2]*Router
	now     time.Time
	// sent is the messages of every packet from the root.
	sent [][]byte
}

type indifferent struct{}

func (indifferent) Version() uint32                                { return 1 }
func (indifferent) Heard(time.Time, mesh.NodeID, uint32)           {}
func (indifferent) ReceiveLink(time.Time, mesh.Peer, []byte) error { return nil }

func peer(i int) mesh.Peer {
	return mesh.Peer{Device: "mesh0", Addr: mesh.MAC{5: uint8(i)}.LinkLocal()}
}

func newPair() *pair {
	p := &pair{now: time.Unix(1, 0)}
	for i := range p.routers {
		r := New(p.now, Config{
			Self: mesh.NodeID(i + 1), Name: "n", Key: seal.Key{Secret: []byte("key")}, Metric: mesh.ETX, Past: aodv.Past{None: true},
			Outbox: &Outbox{Devices: []Device{{Name: "mesh0", LinkLocal: peer(i).Addr}}},
			Random: rand.New(rand.NewPCG(uint64(i), 0)), Log: slog.New(slog.DiscardHandler),
		})
		r.Gossip, r.Newcomers = indifferent{}, indifferent{}
		r.Serve(backbone.PortSurvey, survey.New(r.Backbone(), func() survey.Report { return survey.Report{Name: "n", Links: make([]survey.Link, 2)} }))
		r.DevicesChanged(p.now)
		p.routers[i] = r
	}
	p.routers[0].Backbone().Offer(p.now, backbone.Gateway4)
	p.run(500 * time.Millisecond)
	return p
}

func (p *pair) run(d time.Duration) {
	for end := p.now.Add(d); p.now.Before(end); p.now = p.now.Add(20 * time.Millisecond) {
		for i, r := range p.routers {
			r.Advance(p.now)
			for _, out := range r.outbox.Packets {
				if _, messages, _ := rfc5444.ParseHeader(out.Data); i == 0 {
					p.sent = append(p.sent, messages)
				}
				p.routers[1-i].Receive(p.now, Inbound{peer(i), out.To.Addr, out.Data, p.now})
			}
			for _, probe := range r.outbox.Probes {
				r.Links.ProbeAnswered(p.now, probe.To, probe.Seq)
			}
			r.outbox.Packets, r.outbox.Probes = nil, nil
		}
	}
}

// inject has the root seal anything at all.
func (p *pair) inject(messages []byte) {
	packet := p.routers[0].guard.Seal(peer(0).Addr, peer(1).Addr, messages)
	p.routers[1].Receive(p.now, Inbound{peer(0), peer(1).Addr, packet, p.now})
}

func TestEveryTruncatedMessageIsCounted(t *testing.T) {
	p := newPair()
	for _, kind := range []wire.Type{wire.Hello, wire.Train, wire.Batch, wire.Ack, wire.Trees, wire.Solicit,
		wire.Register, wire.Request, wire.Reply, wire.Datagram, wire.Version} {
		before := p.routers[1].Counters.Malformed
		p.inject(wire.Encode(wire.Message{Type: kind, Rows: []wire.Row{{Node: 9}}}))
		if p.routers[1].Counters.Malformed != before+1 {
			t.Errorf("an empty message of type %d was not counted", kind)
		}
	}
	if p.run(time.Second); len(p.routers[1].Routing.Routes()) != 1 {
		t.Errorf("routes: %v", p.routers[1].Routing.Routes())
	}
}

func TestWhatALaterVersionAddsIsSkipped(t *testing.T) {
	p := newPair()
	unknown := rfc5444.Message{Type: 250, AddrLen: 16, Blocks: []rfc5444.Block{{Addrs: [][]byte{make([]byte, 16)}}}}.Append(nil)
	longer := wire.Fields{}.Put16(1).PutDuration(0).Put32(100).Put8(1).Put8(uint8(backbone.Manager) | 0x80).Put16(1).Put32(0xdead)
	p.inject(append(unknown, wire.Encode(
		wire.Message{Type: 251, Body: []byte("new")},
		wire.Message{Type: wire.Datagram, Body: wire.Fields{}.PutNode(1).PutNode(2).PutNode(0).Put8(9).Put8(200)},
		wire.Message{Type: wire.Trees, Body: []byte{0, 1, 2}, Rows: []wire.Row{{Node: 7, Record: longer}}},
	)...))
	if roots := p.routers[1].Backbone().Roots(); len(roots) != 2 || p.routers[1].Counters.Malformed != 0 {
		t.Errorf("roots %v, counters %+v", roots, p.routers[1].Counters)
	}
}

func TestTablesAreBounded(t *testing.T) {
	p := newPair()
	record := wire.Fields{}.Put16(1).PutDuration(0).Put32(100).Put8(1).Put8(uint8(backbone.Manager)).Put16(1)
	for node := mesh.NodeID(10); node < 6000; node++ {
		rows := []wire.Row{{Node: node, Record: record}}
		p.inject(wire.Encode(wire.Message{Type: wire.Trees, Body: []byte{0}, Rows: rows}, wire.Message{Type: wire.Register, Rows: rows}))
	}
	r := p.routers[1]
	if roots, routes := len(r.Backbone().Roots()), len(r.Routing.Routes()); roots != 24 || routes != 4096 {
		t.Errorf("%d roots and %d routes", roots, routes)
	}
}

// FuzzMessages plays a member that holds the key and sends nonsense.
func FuzzMessages(f *testing.F) {
	seeds := newPair()
	seeds.routers[0].Backbone().Send(seeds.now, 2, backbone.PortSurvey, []byte{1})
	seeds.routers[1].Backbone().Send(seeds.now, 1, backbone.PortSurvey, []byte{1})
	seeds.routers[0].Routing.Want(seeds.now, 3)
	seeds.run(200 * time.Millisecond)
	for _, messages := range seeds.sent {
		f.Add(messages)
	}
	for _, kind := range []wire.Type{wire.Solicit, wire.Register, wire.Reply, wire.Error} {
		f.Add(wire.Encode(wire.Message{Type: kind, Body: make([]byte, 6), Rows: []wire.Row{{Node: 3, Record: make([]byte, 9)}}}))
	}
	f.Fuzz(func(t *testing.T, messages []byte) {
		p := newPair()
		p.inject(messages)
		p.run(200 * time.Millisecond)
		for _, route := range p.routers[1].Routing.Routes() {
			if route.Node == 0 || route.Node == 2 || route.Via != peer(0) {
				t.Errorf("impossible route %+v", route)
			}
		}
	})
}
