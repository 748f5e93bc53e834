package sim

import (
	"net/netip"
	"testing"
	"time"

	"meshcluster/internal/kernel"
	"meshcluster/internal/lab/topology"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
)

// join has a client associate with a host, and send a packet.
func join(h *Host, client int) (addr netip.Addr) {
	h.doAsMember(func(now time.Time, m *node.Member) {
		mac := mesh.MAC{2, 4: byte(client >> 8), 5: byte(client)}
		addr = mesh.Nth(m.Plan().Clients, uint32(2+client))
		m.Access.Associated(now, "br0", mac)
		m.Traffic(now, kernel.Stranger{Device: "br0", MAC: mac, Addr: addr})
	})
	return addr
}

// quietBytes is the least that the mesh sends in the moments after an event, so
// that hellos, which come when they like, do not count.
func quietBytes(s *Sim, event func(try int)) (least int) {
	for try := range 20 {
		_, before := s.totals()
		event(try)
		s.Run(200 * time.Millisecond)
		if _, after := s.totals(); try == 0 || after-before < least {
			least = after - before
		}
		s.Run(time.Second)
	}
	return least
}

func TestHandoffCostsTheSameAmongAThousandClients(t *testing.T) {
	var cost []int
	for _, clients := range []int{10, 1000} {
		top := topology.Line(7) // gateways at the ends, and access nodes between transit nodes
		top.Nodes[6].Gateway = true
		s := settled(t, top, Options{Seed: 1})
		stops := []*Host{s.Hosts[2], s.Hosts[4]}
		for client := range clients {
			join(stops[client%2], client)
			s.Run(20 * time.Millisecond)
		}
		s.Run(time.Minute)
		cost = append(cost, quietBytes(s, func(try int) { join(stops[(try+1)%2], 0) }))

		for _, gateway := range []*Host{s.Hosts[0], s.Hosts[6]} {
			if routes := gateway.Forwarding().Clients; len(routes) != clients || routes[join(stops[0], 0)] != stops[0].ID() {
				t.Errorf("%s has routes to %d of %d clients, or a wrong one", gateway.Name, len(routes), clients)
			}
		}
		for _, transit := range []*Host{s.Hosts[1], s.Hosts[3], s.Hosts[5]} {
			m := transit.Node.Member
			if len(transit.Forwarding().Clients)+len(m.Directory.Clients())+len(m.Access.Places())+len(m.Access.Bindings()) > 0 {
				t.Errorf("%s knows of clients", transit.Name)
			}
		}
		check(t, s, nil)
	}
	if t.Logf("bytes a handoff, over all links: %v", cost); cost[0] != cost[1] || cost[0] == 0 {
		t.Error("they differ")
	}
}
