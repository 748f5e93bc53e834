package kernel

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// What an access device holds, and what is let in from it.

const (
	icmpv6RouterSolicitation, icmpv6RouterAdvertisement     = 133, 134
	icmpv6NeighborSolicitation, icmpv6NeighborAdvertisement = 135, 136

	portDHCPv4, portDHCPv6, portMDNS = 67, 547, 5353 // the servers'
)

// Stranger says that a packet was dropped for want of a Binding, at most fifty
// times a second for each MAC.
type Stranger struct {
	Device string
	MAC    mesh.MAC
	Addr   netip.Addr
}

// Sought says that a client, or with no MAC this node, sent or passed a packet on
// to a client's address, at most once a second for each address.
type Sought struct {
	By   mesh.MAC
	Addr netip.Addr
}

// Unanswered says that a packet went to a client that has sent none for a
// second, at most once a second for each address.
type Unanswered struct{ Addr netip.Addr }

func (Stranger) event()   {}
func (Sought) event()     {}
func (Unanswered) event() {}

var strangerMeter = nft.Meter{Name: "strangers", Key: nft.ByLastHop, PerSecond: 50}

func soughtMeter(f family) nft.Meter {
	return nft.Meter{Name: f.named("sought"), Key: nft.ByDestination(f.self), PerSecond: 1}
}

func unansweredMeter(f family) nft.Meter {
	return nft.Meter{Name: f.named("unanswered"), Key: nft.ByDestination(f.self), PerSecond: 1}
}

func bound(f family) nft.Set  { return nft.Set{Name: f.named("bound"), Key: nft.BySender(f.self)} }
func unsure(f family) nft.Set { return nft.Set{Name: f.named("unsure"), Key: nft.BySource(f.self)} }

func talking(f family) nft.Set {
	return nft.Set{Name: f.named("talking"), Key: nft.BySource(f.self), Timeout: time.Second}
}

func (f family) named(stem string) string { return stem + [...]string{"4", "6"}[f.Family] }

func (l *layout) clientEvent(s nft.Sample) Event {
	for _, f := range l.families() {
		switch s.Meter {
		case strangerMeter.Name:
			return Stranger{nameOf(l.links, s.Device), s.MAC, s.From}
		case f.named("sought"):
			return Sought{s.MAC, s.To}
		case f.named("unanswered"):
			return Unanswered{s.To}
		}
	}
	return nil
}

func (l *layout) routerAddresses(add func(device string, p netip.Prefix)) {
	for _, name := range l.Access {
		for _, f := range l.families() {
			add(name, netip.PrefixFrom(f.router, f.clients.Bits()))
		}
		add(name, netip.PrefixFrom(mesh.RouterLinkLocal, 64))
	}
}

func (l *layout) clientRoutes() (list []rtnl.Object) {
	for addr, node := range l.Clients {
		if node != l.Self {
			list = append(list, l.tunnelled(clientTable, host(addr), node))
		}
	}
	// A permanent entry spares a handoff the wait for ARP, and no ARP can change it.
	for _, b := range l.Bindings {
		if device := l.usable(b.Device); device != 0 {
			list = append(list, rtnl.Resident{Device: device, Addr: b.Addr, MAC: b.MAC}, rtnl.Route{Table: clientTable, To: host(b.Addr), Device: device})
		}
	}
	for _, name := range l.Access {
		if device := l.usable(name); device != 0 && !slices.Contains(l.Backbone, name) { // as in linkRoutes
			onLink := netip.PrefixFrom(mesh.RouterLinkLocal, 64).Masked()
			list = append(list, rtnl.Route{Table: unix.RT_TABLE_MAIN, To: onLink, Device: device, Metric: rtnl.Metric + uint32(device)})
		}
	}
	for _, f := range l.families() {
		rest := rtnl.Route{Table: clientTable, To: f.clients}
		if i := slices.IndexFunc(l.Access, func(name string) bool { return l.usable(name) != 0 }); i >= 0 {
			rest.Device = l.usable(l.Access[i])
		} else if len(l.Access) == 0 && l.Root != 0 {
			rest = l.tunnelled(clientTable, f.clients, l.Root)
		} else if tunnel := l.usable(Tunnel); len(l.Access) == 0 && tunnel != 0 { // as in nodeRoutes
			rest.Device, rest.Via, rest.Source = tunnel, f.nowhere, f.self
		}
		list = append(list, rest, lookUp(f.clients, clientTable))
	}
	return list
}

func bindingsNotIn(bindings, others []mesh.Binding) []mesh.Binding {
	among := make(map[mesh.Binding]bool, len(others))
	for _, b := range others {
		among[b] = true
	}
	return slices.DeleteFunc(slices.Clone(bindings), func(b mesh.Binding) bool { return among[b] })
}

// addClients adds the sets, meters and chains for clients to a ruleset.
func (l *layout) addClients(r *nft.Ruleset) {
	r.Meters = append(r.Meters, strangerMeter)
	for _, f := range l.families() {
		r.Meters = append(r.Meters, soughtMeter(f), unansweredMeter(f))
		r.Sets = append(r.Sets, l.bound(f), l.unsure(f), talking(f))
	}
	r.Chains = append(r.Chains,
		nft.Chain{Name: "admit", Rules: l.admit()},
		nft.Chain{Name: "strangers", Rules: l.strangers()},
		nft.Chain{Name: "to_clients", Rules: l.toClients()},
		nft.Chain{Name: "passed_back", Hook: nft.AfterNAT, Rules: l.passedBack()})
	l.addPorts(r)
}

func (l *layout) bound(f family) nft.Set {
	set := bound(f)
	for _, b := range l.Bindings {
		if f.clients.Contains(b.Addr) {
			set.Elements = append(set.Elements, nft.Sender(b.MAC, b.Addr))
		}
	}
	return set
}

func (l *layout) unsure(f family) nft.Set {
	set := unsure(f)
	for _, b := range l.Bindings {
		if b.Unsure && f.clients.Contains(b.Addr) {
			set.Elements = append(set.Elements, nft.Address(b.Addr))
		}
	}
	return set
}

// admit sees packets from the access devices before connections are tracked.
// Sources outside the mesh's ranges may reach this node, and no further.
func (l *layout) admit() (r rules) {
	// The daemon answers those; the kernel would forward them.
	r.add(nft.ICMPv6(icmpv6NeighborSolicitation), nft.To(l.Plan.Clients6()), nft.Not(nft.To(host(l.Plan.Router6()))), nft.Drop)
	for _, f := range l.families() {
		r.add(bound(f).Has(), talking(f).Note(), nft.Accept)
	}
	for _, f := range l.families() {
		r.add(bound(f).Has(), nft.Accept) // if the other set is full
		r.add(nft.From(f.clients), nft.Goto("strangers"))
		r.add(nft.From(f.nodes), nft.Drop)
	}
	return r
}

func (l *layout) strangers() (r rules) {
	r.add(strangerMeter.Sample())
	r.add(nft.ICMPv6(icmpv6NeighborSolicitation), nft.Accept)
	for _, to := range []netip.Addr{l.Plan.Router(), netip.AddrFrom4([4]byte{255, 255, 255, 255})} {
		r.add(nft.To(host(to)), nft.ToUDP(portDHCPv4), nft.Accept)
	}
	r.add(nft.Drop)
	return r
}

// fromClients sees packets from the access devices before they are routed.
func (l *layout) fromClients() (r rules) {
	r.add(skipIfPinned())
	tag := l.Plan.ProbeTag()
	for _, f := range l.families() {
		r.add(nft.EchoRequest(f.self, tag[:]), nft.Drop)
	}
	r.add(nft.Jump("demand"))
	for _, f := range l.families() {
		r.add(nft.To(f.clients), soughtMeter(f).Sample())
		r.add(nft.From(f.clients), nft.Goto("pin"))
	}
	return r
}

// seek sees this node's own packets.
func (l *layout) seek() (r rules) {
	for _, f := range l.families() {
		r.add(nft.To(f.clients), soughtMeter(f).Sample())
	}
	// Clients reach each other through this node.
	for _, name := range l.Access {
		r.add(nft.ICMPv6(icmpv6Redirect), nft.Out(name), nft.Drop)
	}
	return r
}

// forwardToClients sees packets that are forwarded.
func (l *layout) forwardToClients() (r rules) {
	for _, f := range l.families() {
		if len(l.Access) > 0 { // for a client that has left
			r.add(nft.In(anyTunnel), nft.Out(anyTunnel), nft.To(f.clients), soughtMeter(f).Sample())
		}
		if l.Isolate {
			r.add(nft.From(f.clients), nft.To(f.clients), nft.Refuse)
		}
	}
	for _, name := range l.Access {
		r.add(nft.Out(name), nft.Jump("to_clients"))
	}
	return r
}

func (l *layout) toClients() (r rules) {
	for _, f := range l.families() {
		r.add(talking(f).Lacks(nft.ByDestination(f.self)), unansweredMeter(f).Sample())
	}
	return r
}
