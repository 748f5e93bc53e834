package kernel

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// Our routing tables.
const (
	locatorTable  = 26900
	nodeTable     = 26901
	clientTable   = 26902
	gatewayTables = 26900000 // plus the gateway's number
)

// The priorities of our rules. The mesh's own prefixes come first, because
// replies and a tunnel's outer packets may carry a gateway's mark.
const (
	meshPriority = 26900 + iota
	pinnedPriority
	operatorPriority
	preferredPriority
	unreachablePriority
)

// family is the part of the plan that belongs to one IP version.
type family struct {
	self     netip.Addr
	nowhere  netip.Addr // the next hop of packets for nodes that are out of reach
	nodes    netip.Prefix
	clients  netip.Prefix
	internet netip.Prefix
}

// families lists the IP versions that nodes have addresses of.
func (l *layout) families() []family {
	return []family{
		{
			self: l.Plan.IPv4(l.Self), nowhere: l.Plan.IPv4(0), nodes: l.Plan.Nodes.Masked(),
			clients: l.Plan.Clients.Masked(), internet: netip.PrefixFrom(netip.IPv4Unspecified(), 0),
		},
		{self: l.Plan.IPv6(l.Self), nowhere: l.Plan.IPv6(0), nodes: l.Plan.Nodes6()},
	}
}

// served lists the families that have clients and an internet.
func (l *layout) served() []family {
	return slices.DeleteFunc(l.families(), func(f family) bool { return !f.internet.IsValid() })
}

// objects lists what the kernel should hold, each after what it depends on.
func (l *layout) objects() []rtnl.Object {
	return append(l.addresses(), l.forwarding()...)
}

// forwarding lists the objects that follow from a Forwarding. Those of each
// route and client depend on no other route or client.
func (l *layout) forwarding() []rtnl.Object {
	if l.Self == 0 {
		return nil
	}
	return slices.Concat(l.neighbors(), l.locatorRoutes(), l.nodeRoutes(), l.clientRoutes(), l.internetRoutes())
}

func (l *layout) addresses() (list []rtnl.Object) {
	add := func(name string, p netip.Prefix) {
		device, ok := l.links[name]
		if ok && !slices.Contains(l.foreign, rtnl.Address{Device: device.index, Prefix: p, Foreign: true}) {
			list = append(list, rtnl.Address{Device: device.index, Prefix: p})
		}
	}
	for _, name := range l.Backbone {
		add(name, netip.PrefixFrom(l.linkLocals[name], 64))
	}
	if l.Self == 0 {
		return list
	}
	add(Tunnel, host(l.Plan.Locator(l.Self)))
	for _, f := range l.families() {
		add(Tunnel, host(f.self))
	}
	for _, node := range l.farEnds() {
		add(farEndName(node), host(l.Plan.IPv4(l.Self))) // or even a loose rp_filter is strict
	}
	for _, name := range l.Access {
		add(name, netip.PrefixFrom(l.Plan.Router(), l.Plan.Clients.Bits()))
	}
	return list
}

func (l *layout) neighbors() (list []rtnl.Object) {
	for _, peer := range l.Neighbors {
		device := l.links[peer.Device]
		if mac, ok := mesh.MACOf(peer.Addr); ok && device.up && device.mac != (mesh.MAC{}) {
			list = append(list, rtnl.Neighbor{Device: device.index, MAC: mac})
		}
	}
	return list
}

func (l *layout) locatorRoutes() []rtnl.Object {
	var source netip.Addr
	if l.usable(Tunnel) != 0 {
		source = l.Plan.Locator(l.Self)
	}
	var list []rtnl.Object
	for _, r := range l.Routes {
		if device := l.usable(r.Via.Device); device != 0 {
			list = append(list, rtnl.Route{Table: locatorTable, To: host(r.Endpoint), Device: device, Via: r.Via.Addr, Source: source})
		}
	}
	return append(list, rtnl.Route{Table: locatorTable, To: l.Plan.Locators()}, lookUp(l.Plan.Locators(), locatorTable))
}

func (l *layout) nodeRoutes() (list []rtnl.Object) {
	for _, r := range l.Routes {
		if l.usable(r.Via.Device) != 0 {
			list = append(list,
				l.tunnelled(nodeTable, host(l.Plan.IPv4(r.Node)), r.Node),
				l.tunnelled(nodeTable, host(l.Plan.IPv6(r.Node)), r.Node))
		}
	}
	for _, f := range l.families() {
		rest := l.tunnelled(nodeTable, f.nodes, l.Root)
		if tunnel := l.usable(Tunnel); l.Root == 0 && tunnel != 0 {
			// An unreachable route would stop a program before it has made a
			// packet that shows the Demand. The firewall refuses these instead.
			rest.Device, rest.Via, rest.Source = tunnel, f.nowhere, f.self
		}
		list = append(list, rest, lookUp(f.nodes, nodeTable))
	}
	return list
}

func (l *layout) clientRoutes() (list []rtnl.Object) {
	for addr, node := range l.Clients {
		if node != l.Self {
			list = append(list, l.tunnelled(clientTable, host(addr), node))
		}
	}
	for _, f := range l.served() {
		rest := rtnl.Route{Table: clientTable, To: f.clients}
		if len(l.Access) == 0 {
			rest = l.tunnelled(clientTable, f.clients, l.Root)
		} else if i := slices.IndexFunc(l.Access, func(name string) bool { return l.usable(name) != 0 }); i >= 0 {
			rest.Device = l.usable(l.Access[i])
		}
		list = append(list, rest, lookUp(f.clients, clientTable))
	}
	return list
}

func (l *layout) internetRoutes() (list []rtnl.Object) {
	for _, f := range l.served() {
		add := func(r rtnl.Rule) {
			r.IPv6 = f.self.Is6()
			list = append(list, r)
		}
		for _, gateway := range l.Gateways {
			if gateway != l.Self {
				list = append(list, l.tunnelled(l.tableOf(gateway), f.internet, gateway))
			}
			if m, ok := l.marks[gateway]; ok {
				add(rtnl.Rule{Priority: pinnedPriority, Mark: m.bits().Value, Mask: markMask, Table: l.tableOf(gateway)})
			}
		}
		add(rtnl.Rule{Priority: pinnedPriority, Mark: direct.bits().Value, Mask: markMask, Table: unix.RT_TABLE_MAIN})

		// A program's route is looked up before there is a packet to mark, and
		// decides its source address. One that has another address already, as
		// in a reply to the outside, matches none of these rules.
		preferred, unbound := l.tableOf(l.Preferred), host(f.internet.Addr())
		if l.Preferred != 0 {
			add(rtnl.Rule{Priority: preferredPriority, Input: "lo", From: host(f.self), Table: preferred})
		}
		if l.Preferred != 0 && l.Preferred != l.Self {
			add(rtnl.Rule{Priority: operatorPriority, Input: "lo", From: unbound, Table: unix.RT_TABLE_MAIN, NoDefault: true})
			add(rtnl.Rule{Priority: preferredPriority, Input: "lo", From: unbound, Table: preferred})
		}
		for _, name := range l.Access {
			if l.Preferred != 0 { // for rp_filter, which ignores marks
				add(rtnl.Rule{Priority: preferredPriority, Input: name, Table: preferred})
			}
			add(rtnl.Rule{Priority: unreachablePriority, Input: name})
		}
	}
	return list
}

// tunnelled is the route that sends a prefix to a node, or the unreachable one
// if there is no node or no tunnel.
func (l *layout) tunnelled(table uint32, to netip.Prefix, node mesh.NodeID) rtnl.Route {
	r := rtnl.Route{Table: table, To: to}
	switch tunnel := l.usable(Tunnel); {
	case node == 0 || tunnel == 0:
	case l.devicePerFarEnd:
		r.Device = l.usable(farEndName(node))
	default:
		r.Device, r.Near, r.Far = tunnel, l.Plan.Locator(l.Self), l.Plan.Locator(node)
	}
	if r.Device != 0 {
		r.Source = l.Plan.IPv6(l.Self)
		if to.Addr().Is4() {
			r.Source = l.Plan.IPv4(l.Self)
		}
	}
	return r
}

func (l *layout) tableOf(gateway mesh.NodeID) uint32 {
	if gateway == l.Self {
		return unix.RT_TABLE_MAIN
	}
	return gatewayTables + uint32(gateway)
}

// gatewayOf is the inverse of tableOf.
func gatewayOf(table uint32, self mesh.NodeID) mesh.NodeID {
	if table == unix.RT_TABLE_MAIN {
		return self
	}
	return mesh.NodeID(table - gatewayTables)
}

func isOurTable(table uint32) bool {
	return table >= locatorTable && table <= clientTable || table > gatewayTables && table <= gatewayTables+0xffff
}

func lookUp(to netip.Prefix, table uint32) rtnl.Rule {
	return rtnl.Rule{IPv6: to.Addr().Is6(), Priority: meshPriority, To: to, Table: table}
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
