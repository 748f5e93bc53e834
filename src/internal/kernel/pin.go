package kernel

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// How a connection gets its gateway, and its packets get there.

// pin gives a packet for the outside the mark of its connection's gateway. A
// connection that has none, or can move from one that has gone, takes a new one.
func (l *layout) pin() (r rules) {
	for _, p := range l.inside() {
		r.add(nft.To(p), nft.Accept)
	}
	for _, p := range l.networks() {
		if m, ok := l.markOf(l.Networks[p]); ok {
			r.add(nft.To(p), m.bits().SetPacket(), nft.Accept)
		}
	}
	r.add(nft.Jump("pinned"))
	r.add(nft.Not(unmarked.bits().OnConnection()), nft.Answered, nft.Reset)
	r = append(r, l.holdUnsure()...)
	// The operator has forwarded a port to a client.
	r.add(nft.Reply, direct.bits().SetPacket(), nft.Accept)
	for _, f := range l.families() {
		r = append(r, l.pinNew(f)...)
	}
	return r
}

// skipIfPinned spares most packets the rules that follow it. Only connections to
// the outside have a mark.
func skipIfPinned() nft.Clause {
	return nft.Rule(nft.Not(unmarked.bits().OnConnection()), nft.Jump("pinned"))
}

func (l *layout) pinned() (r rules) {
	for _, f := range l.families() {
		internet := l.Internet[f.Family]
		if len(internet.Gateways) > 1 {
			r.add(nft.Family(f.self), outboundMeter.Sample())
		}
		// One rule a gateway: before Linux 6.13 a rule cannot merge two marks.
		for _, gateway := range internet.Gateways {
			kept := nft.Family(f.self)
			if slices.Contains(internet.Draining, gateway) {
				kept = nft.Rule(kept, nft.TCP, nft.Answered)
			}
			if m, ok := l.markOf(gateway); ok {
				r.add(m.bits().OnConnection(), kept, m.bits().SetPacket(), nft.Accept)
			}
		}
	}
	return r
}

func (l *layout) pinNew(f family) (r rules) {
	add := func(test nft.Clause, gateway mesh.NodeID) {
		if m, ok := l.markOf(gateway); ok {
			r.add(nft.Family(f.self), test, m.bits().SetConnection(), m.bits().SetPacket(), nft.Accept)
		}
	}
	var percent uint8
	for _, share := range l.Internet[f.Family].Shares {
		if percent += share.Percent; l.PerClient {
			add(nft.SourcesBelow(f.self, percent), share.Gateway)
		} else {
			add(nft.ConnectionsBelow(percent), share.Gateway)
		}
	}
	add(nil, l.Internet[f.Family].Preferred)
	return r
}

// unwrapped sees what comes out of the tunnel, with the mark from vouch.
func (l *layout) unwrapped() (r rules) {
	for _, f := range l.families() {
		r.add(nft.From(f.clients), nft.Goto("transit"))
		r.add(nft.From(f.nodes), nft.Goto("transit"))
	}
	// A connection from the outside is answered through the gateway that it came by.
	for _, gateway := range l.farGateways() {
		if m, ok := l.markOf(gateway); ok {
			r.add(unmarked.bits().OnConnection(), m.bits().OnPacket(), m.bits().SetConnection())
		}
	}
	r.add(unmarked.bits().SetPacket())
	return r
}

// transit sees what other nodes and their clients send through the tunnel.
func (l *layout) transit() (r rules) {
	for _, p := range l.inside() {
		r.add(nft.To(p), unmarked.bits().SetPacket(), nft.Accept)
	}
	r.add(exit.bits().SetPacket(), exit.bits().SetConnection())
	return r
}

// networks lists the announced prefixes, the most specific first.
func (l *layout) networks() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(l.Networks), func(a, b netip.Prefix) int {
		return cmp.Or(cmp.Compare(b.Bits(), a.Bits()), a.Addr().Compare(b.Addr()))
	})
}

func (l *layout) internetRoutes() (list []rtnl.Object) {
	for _, f := range l.families() {
		var policy []rtnl.Rule
		for _, gateway := range l.farGateways() {
			list = append(list, l.tunnelled(l.tableOf(gateway), f.internet, gateway))
			if m, ok := l.markOf(gateway); ok {
				policy = append(policy, m.rule(pinnedPriority, l.tableOf(gateway)))
			}
		}
		policy = append(policy, direct.rule(directPriority, unix.RT_TABLE_MAIN))
		list = append(list, l.exitRoutes(f)...)
		for _, r := range slices.Concat(policy, l.exitRules(), l.unmarkedRules(f)) {
			r.Family = f.Family
			list = append(list, r)
		}
	}
	return list
}

func (m mark) rule(priority, table uint32) rtnl.Rule {
	return rtnl.Rule{Priority: priority, Mark: m.bits().Value, Mask: markMask, Table: table}
}

// unmarkedRules are for lookups that have no packet to mark: a program's first,
// which decides its source address, and rp_filter's.
func (l *layout) unmarkedRules(f family) (list []rtnl.Rule) {
	// A program that has another address already, as in a reply to the outside,
	// is left alone. An IPv6 rule cannot match the lack of an address, so those
	// that have one are sent on first.
	unbound := host(f.internet.Addr())
	if f.Family == mesh.IPv6 {
		unbound = netip.Prefix{}
	}
	programs := false
	lead := func(priority uint32, to netip.Prefix, gateway mesh.NodeID) {
		table := l.tableOf(gateway)
		if gateway == l.Self && l.exitsBySpare(f) {
			table = exitTable
		}
		list = append(list, rtnl.Rule{Priority: priority, Input: "lo", From: host(f.self), To: to, Table: table})
		if table != unix.RT_TABLE_MAIN {
			list, programs = append(list, rtnl.Rule{Priority: priority + unboundOffset, Input: "lo", From: unbound, To: to, Table: table}), true
		}
		for _, name := range l.Access {
			list = append(list, rtnl.Rule{Priority: priority, Input: name, To: to, Table: table})
		}
	}
	for _, p := range l.networks() {
		if mesh.FamilyOf(p.Addr()) == f.Family && l.Networks[p] != l.Self {
			lead(networkPriority, p, l.Networks[p])
		}
	}
	if preferred := l.Internet[f.Family].Preferred; preferred != 0 {
		lead(preferredPriority, netip.Prefix{}, preferred)
	}

	if programs {
		list = append(list, rtnl.Rule{Priority: operatorPriority, Input: "lo", From: unbound, Table: unix.RT_TABLE_MAIN, NoDefault: true})
	}
	if programs && f.Family == mesh.IPv6 {
		for _, half := range []string{"::/1", "8000::/1"} {
			list = append(list, rtnl.Rule{Priority: boundPriority, Input: "lo", From: netip.MustParsePrefix(half), Table: unix.RT_TABLE_MAIN})
		}
	}
	for _, name := range l.Access {
		list = append(list, rtnl.Rule{Priority: unreachablePriority, Input: name})
	}
	return list
}

func (l *layout) tableOf(gateway mesh.NodeID) uint32 {
	if gateway == l.Self {
		return unix.RT_TABLE_MAIN
	}
	return gatewayTables + uint32(gateway)
}

// gatewayOf is the inverse of tableOf.
func gatewayOf(table uint32, self mesh.NodeID) mesh.NodeID {
	if table < gatewayTables {
		return self
	}
	return mesh.NodeID(table - gatewayTables)
}
