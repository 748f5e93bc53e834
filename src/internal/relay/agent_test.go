package relay

import (
	"bytes"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// bench is node 2, of a mesh in which nodes 8 and 9 announce networks.
type bench struct {
	backbone.Backbone
	*Service
	to       mesh.NodeID
	message  []byte
	requests []Request
	logged   bytes.Buffer
}

func (b *bench) Send(_ time.Time, to mesh.NodeID, _ backbone.Port, payload []byte) {
	b.to, b.message = to, payload
}

func newBench(server string) *bench {
	b, settings := &bench{}, mesh.DefaultSettings()
	settings.DHCPServers = []netip.Addr{netip.MustParseAddr(server)}
	b.Service = New(time.Unix(1, 0), Config{
		Self: 2, Settings: settings, Backbone: b, Log: slog.New(slog.NewTextHandler(&b.logged, nil)),
		ToServer: func(r Request) { b.requests = append(b.requests, r) },
		Networks: func() map[netip.Prefix]mesh.NodeID {
			return map[netip.Prefix]mesh.NodeID{netip.MustParsePrefix("192.168.0.0/16"): 8, netip.MustParsePrefix("192.168.5.0/24"): 9}
		},
	}, nil)
	return b
}

func TestEachServerHasItsAgent(t *testing.T) {
	for server, want := range map[string]mesh.NodeID{"10.213.0.7": 7, "10.212.0.2": 2, "192.168.5.2": 9, "192.168.6.2": 8, "203.0.113.1": 0} {
		b := newBench(server)
		b.forwarder(mesh.IPv6)(time.Unix(1, 0), nil)
		if b.to != 0 {
			t.Errorf("%s got a request of the other family", server)
		}
		b.forwarder(mesh.IPv4)(time.Unix(1, 0), nil)
		if b.to != want || strings.Contains(b.logged.String(), server) != (want == 0) {
			t.Errorf("%s is reached by %v, want %v; log %s", server, b.to, want, &b.logged)
		}
	}
}

func FuzzReceive(f *testing.F) {
	const server = "10.212.0.2"
	for _, to := range []string{server, "10.212.0.3"} {
		b := newBench(to)
		b.forwarder(mesh.IPv4)(time.Unix(1, 0), []byte("request"))
		f.Add(b.message)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		b := newBench(server)
		_ = b.Receive(time.Unix(1, 0), 3, payload)
		for _, r := range b.requests {
			if r.Server.String() != server || r.From.String() != "10.213.0.2" {
				t.Errorf("a request takes %+v", r.Path)
			}
		}
	})
}
