package kernel

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// clone returns a private copy, in order and without what does not count.
func (s State) clone() State {
	if s.Self == 0 {
		s = State{Backbone: s.Backbone}
	}
	s.Backbone, s.Access, s.Uplinks = slices.Clone(s.Backbone), slices.Clone(s.Access), slices.Clone(s.Uplinks)
	s.Neighbors, s.Routes = slices.Clone(s.Neighbors), slices.Clone(s.Routes)
	slices.SortFunc(s.Routes, byNode)
	for f, internet := range s.Internet {
		s.Internet[f] = internet.clone()
	}
	if s.Root == s.Self {
		s.Root = 0
	}
	s.Clients, s.Networks, s.Keys = maps.Clone(s.Clients), maps.Clone(s.Networks), maps.Clone(s.Keys)
	s.Bindings, s.Blocked = slices.Clone(s.Bindings), slices.Clone(s.Blocked)
	return s
}

func (i Internet) clone() Internet {
	i.Gateways = inOrder(append(slices.Clone(i.Gateways), i.Preferred))
	i.Draining, i.Shares = slices.Clone(i.Draining), slices.Clone(i.Shares)
	return i
}

// inOrder sorts nodes in place, and drops zeros and repeats.
func inOrder(nodes []mesh.NodeID) []mesh.NodeID {
	slices.Sort(nodes)
	return slices.DeleteFunc(slices.Compact(nodes), func(n mesh.NodeID) bool { return n == 0 })
}

func byNode(a, b backbone.Route) int { return cmp.Compare(a.Node, b.Node) }

// dropCommon takes out the routes and clients that a and b agree on, so that a
// failover costs little however many there are.
func dropCommon(a, b *Forwarding) {
	a.Routes, b.Routes = routesNotIn(a.Routes, b.Routes), routesNotIn(b.Routes, a.Routes)
	a.Clients, b.Clients = clientsNotIn(a.Clients, b.Clients), clientsNotIn(b.Clients, a.Clients)
}

func routesNotIn(routes, others []backbone.Route) (rest []backbone.Route) {
	for _, r := range routes {
		for len(others) > 0 && others[0].Node < r.Node {
			others = others[1:]
		}
		if len(others) == 0 || others[0] != r {
			rest = append(rest, r)
		}
	}
	return rest
}

func clientsNotIn(clients, others map[netip.Addr]mesh.NodeID) map[netip.Addr]mesh.NodeID {
	rest := map[netip.Addr]mesh.NodeID{}
	for addr, node := range clients {
		if others[addr] != node {
			rest[addr] = node
		}
	}
	return rest
}

// without lists the objects that are not among the others.
func without(objects, others []rtnl.Object) []rtnl.Object {
	among := make(map[rtnl.Object]bool, len(others))
	for _, o := range others {
		among[o] = true
	}
	return slices.DeleteFunc(slices.Clone(objects), func(o rtnl.Object) bool { return among[o] })
}
