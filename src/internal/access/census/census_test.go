package census

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// network loses every seventh message, and delivers the others twice.
type network struct {
	t     testing.TB
	nodes map[mesh.NodeID]*Service
	queue []func(time.Time)
	sent  int
}

type port struct {
	backbone.Backbone
	*network
	self mesh.NodeID
}

func (p port) Send(_ time.Time, to mesh.NodeID, _ backbone.Port, payload []byte) {
	if p.sent++; p.sent%7 == 0 || p.nodes[to] == nil {
		return
	}
	p.queue = append(p.queue, func(now time.Time) {
		for range 2 {
			if err := p.nodes[to].Receive(now, p.self, payload); err != nil || len(payload) > backbone.MaxPayload {
				p.t.Errorf("%d bytes: %v", len(payload), err)
			}
		}
	})
}

func (n *network) add(id mesh.NodeID, clients ...Client) *Service {
	n.nodes[id] = New(port{network: n, self: id}, func(time.Time) []Client { return clients })
	return n.nodes[id]
}

func TestCountPagesThroughLossAndNamesTheSilent(t *testing.T) {
	n := &network{t: t, nodes: map[mesh.NodeID]*Service{}}
	var many []Client
	for i := range byte(40) {
		many = append(many, Client{MAC: mesh.MAC{2, 5: i}, Device: "br0", Seconds: 60})
	}
	longest := netip.MustParseAddr("2001:1db8:1111:1111:1111:1111:1111:1111")
	many[3].Name, many[3].Addresses = strings.Repeat("x", 63), slices.Repeat([]netip.Addr{longest}, 16)
	asker := n.add(1)
	n.add(2, many...)
	n.add(3, Client{MAC: many[9].MAC, Name: "<moved>", Seconds: 1})

	var result *Result
	now := time.Unix(1, 0)
	asker.Count(now, []mesh.NodeID{1, 2, 3, 4}, func(r Result) { result = &r })
	for ; result == nil; now = now.Add(10 * time.Millisecond) {
		for asker.Advance(now); len(n.queue) > 0; n.queue = n.queue[1:] {
			n.queue[0](now)
		}
	}
	if c := result.Clients; len(c) != len(many) || len(c[3].Addresses) != 16 || c[9].Node != 3 || c[9].Name != "moved" || !slices.Equal(result.Missing, []mesh.NodeID{4}) {
		t.Errorf("%+v", result)
	}
	if next := asker.Advance(now); !next.IsZero() || len(n.queue) > 0 {
		t.Error("work is left while nobody looks")
	}
}

func FuzzReceive(f *testing.F) {
	f.Add([]byte("\x01\x00\x01\x00\x00\x00\x00\x00\x00"))
	f.Add([]byte("\x02\x00\x01\x00\x00\x00\x00\x00\x00" + `{"clients":[{"mac":"02:00:00:00:00:01","name":"a b"}],"more":true}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		s, now, ended := (&network{t: t, nodes: map[mesh.NodeID]*Service{}}).add(1), time.Unix(1, 0), 0
		s.Count(now, []mesh.NodeID{2}, func(Result) { ended++ })
		_ = s.Receive(now, 2, payload)
		if s.Advance(now.Add(time.Minute)); ended != 1 {
			t.Errorf("the count ended %d times", ended)
		}
	})
}
