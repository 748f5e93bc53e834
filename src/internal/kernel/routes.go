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
	exitTable     = 26903
	gatewayTables = 26900000 // plus the gateway's number
)

// The priorities of our rules. The mesh's own prefixes come first, because
// replies and a tunnel's outer packets may carry a gateway's mark.
const (
	meshPriority = 26900 + iota
	homePriority
	pinnedPriority
	directPriority
	operatorPriority
	networkPriority
	preferredPriority
	boundPriority
	_ // networkPriority and preferredPriority again, at unboundOffset
	_
	unreachablePriority

	unboundOffset = 3
)

// family is the part of the plan that belongs to one IP version.
type family struct {
	mesh.Family
	self     netip.Addr
	nowhere  netip.Addr // the next hop of packets for nodes that are out of reach
	router   netip.Addr
	nodes    netip.Prefix
	clients  netip.Prefix
	internet netip.Prefix
}

func (l *layout) families() []family {
	p := l.Plan
	return []family{
		{mesh.IPv4, p.IPv4(l.Self), p.IPv4(0), p.Router(), p.Nodes.Masked(), p.Clients.Masked(), netip.PrefixFrom(netip.IPv4Unspecified(), 0)},
		{mesh.IPv6, p.IPv6(l.Self), p.IPv6(0), p.Router6(), p.Nodes6(), p.Clients6(), netip.PrefixFrom(netip.IPv6Unspecified(), 0)},
	}
}

// inside lists the prefixes of nodes and clients.
func (l *layout) inside() (list []netip.Prefix) {
	for _, f := range l.families() {
		list = append(list, f.nodes, f.clients)
	}
	return list
}

// objects lists what the kernel should hold, each after what it depends on.
func (l *layout) objects() []rtnl.Object {
	return slices.Concat(l.addresses(), l.linkRoutes(), l.forwarding())
}

// forwarding lists the objects that follow from a Forwarding. Those of each
// route and client depend on no other route or client.
func (l *layout) forwarding() []rtnl.Object {
	if l.Self == 0 {
		return nil
	}
	return slices.Concat(l.neighbors(), l.locatorRoutes(), l.secureRoutes(), l.nodeRoutes(), l.clientRoutes(), l.internetRoutes())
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
	if l.encrypts() {
		add(WireGuard, host(l.endpoint(l.Self)))
	}
	l.routerAddresses(add)
	return list
}

// linkRoutes are for backbone devices on which the kernel makes no link-local
// address. The metric only tells the devices' routes apart.
func (l *layout) linkRoutes() (list []rtnl.Object) {
	for _, name := range l.Backbone {
		if device := l.usable(name); device != 0 {
			onLink := netip.PrefixFrom(l.linkLocals[name], 64).Masked()
			list = append(list, rtnl.Route{Table: unix.RT_TABLE_MAIN, To: onLink, Device: device, Metric: rtnl.Metric + uint32(device)})
		}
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
		if l.usable(r.Via.Device) != 0 && l.canTunnelTo(r.Node) {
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

// tunnelled is the route that sends a prefix to a node, or the unreachable one
// if there is no node or no tunnel.
func (l *layout) tunnelled(table uint32, to netip.Prefix, node mesh.NodeID) rtnl.Route {
	r := rtnl.Route{Table: table, To: to}
	switch tunnel := l.usable(Tunnel); {
	case node == 0 || tunnel == 0:
	case l.devicePerFarEnd:
		r.Device = l.usable(farEndName(node))
	default:
		r.Device, r.Near, r.Far = tunnel, l.endpoint(l.Self), l.endpoint(node)
	}
	if r.Device != 0 {
		r.Source = l.Plan.IPv6(l.Self)
		if to.Addr().Is4() {
			r.Source = l.Plan.IPv4(l.Self)
		}
	}
	return r
}

func isOurTable(table uint32) bool {
	return table >= locatorTable && table <= exitTable || table > gatewayTables && table <= gatewayTables+0xffff
}

func lookUp(to netip.Prefix, table uint32) rtnl.Rule {
	return rtnl.Rule{Family: mesh.FamilyOf(to.Addr()), Priority: meshPriority, To: to, Table: table}
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
