package access

import (
	"bytes"
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// MaxClients bounds a node's clients, those that are away included.
	MaxClients = 1024
	// MaxAddresses bounds one client's. The link-local ones count.
	MaxAddresses = maxIPv4 + maxIPv6

	maxIPv4, maxIPv6 = 4, 12
	// An address that has been silent for disuse gives way to a new one.
	disuse = 5 * time.Minute
	// refusalMemory spares the gateways a claim for each packet from a stolen address.
	refusalMemory = 5 * time.Second
)

var linkLocal = netip.MustParsePrefix("fe80::/64")

// Client is one of a node's own.
type Client struct {
	MAC       mesh.MAC
	Name      string
	Addresses []netip.Addr
	Device    string
	Signal    int         // in dBm; zero on a wire
	Arrived   time.Time   // at this node
	From      mesh.NodeID // zero unless it came from another node
}

type client struct {
	mac          mesh.MAC
	name, device string
	addresses    []*address
	arrived      time.Time
	from         mesh.NodeID

	refused      netip.Addr
	refusedUntil time.Time

	presence
	standing
}

type address struct {
	addr         netip.Addr
	since, heard time.Time
	// deadline is until when objections are waited for, and zero once the client
	// may use the address.
	deadline time.Time
	leased   bool
	awaited  bool // by the lessor
}

func (a *address) confirmed() bool { return a.deadline.IsZero() }

// claimable includes link-local addresses, which are never routed, but would
// clash when their clients meet.
func claimable(plan mesh.Plan, a netip.Addr) bool {
	return plan.Assignable(a) || linkLocal.Contains(a) && a != mesh.RouterLinkLocal
}

func (cl *client) find(addr netip.Addr) *address {
	if i := slices.IndexFunc(cl.addresses, func(a *address) bool { return a.addr == addr }); i >= 0 {
		return cl.addresses[i]
	}
	return nil
}

// usable lists the addresses that the client is reached at, IPv4 first.
func (cl *client) usable() (list []netip.Addr) {
	for _, a := range cl.addresses {
		if a.confirmed() && !linkLocal.Contains(a.addr) {
			list = append(list, a.addr)
		}
	}
	slices.SortFunc(list, netip.Addr.Compare)
	return list
}

func (cl *client) holdings(now time.Time) (list []holding) {
	for _, a := range cl.addresses {
		list = append(list, holding{a.addr, ageOf(a.since, now)})
	}
	return list
}

// Clients lists the clients that are here and have an address, by MAC.
func (p *Point) Clients() (list []Client) {
	for _, cl := range sorted(p.clients) {
		if addresses := cl.usable(); len(addresses) > 0 && !cl.away {
			list = append(list, Client{cl.mac, cl.name, addresses, cl.device, cl.signal, cl.arrived, cl.from})
		}
	}
	return list
}

// Bindings lists what the kernel is to let in and deliver.
func (p *Point) Bindings() (list []mesh.Binding) {
	for _, cl := range sorted(p.clients) {
		for _, addr := range cl.usable() {
			list = append(list, mesh.Binding{Addr: addr, MAC: cl.mac, Device: cl.device, Unsure: cl.unsure})
		}
	}
	return list
}

// Claim says that a client was heard on a device now, and is to have an address
// beside any others. An empty name leaves the one that it has.
func (p *Point) Claim(now time.Time, mac mesh.MAC, addr netip.Addr, device, name string) {
	family := mesh.FamilyOf(addr)
	cl := p.meet(now, mac, device)
	if cl == nil {
		p.tellLessor(now, family, func(l Lessor) { l.Forget(mac) })
		return
	}
	if name = cmp.Or(mesh.CleanHostName(name), cl.name); name != cl.name {
		cl.name = name
		p.generation++
	}
	a := cl.find(addr)
	if a == nil && p.holders[addr] == nil && claimable(p.plan(), addr) && p.makeRoom(cl, family, now) {
		a = p.add(now, cl, holding{addr: addr})
	}
	if a == nil {
		p.tellLessor(now, family, func(l Lessor) { l.Refuse(now, mac, addr) })
		return
	}
	a.heard, a.leased, a.awaited = now, true, true
	p.issue(now, cl)
}

// Withdraw takes an address from a client.
func (p *Point) Withdraw(now time.Time, mac mesh.MAC, addr netip.Addr) {
	if cl := p.holders[addr]; cl != nil && cl.mac == mac {
		p.remove(cl, addr)
		cl.withdrawn = append(cl.withdrawn[max(len(cl.withdrawn)-MaxAddresses, 0):], addr)
		p.issue(now, cl)
	}
}

// use notes that a client has an address, or is about to take it.
func (p *Point) use(now time.Time, cl *client, addr netip.Addr) {
	switch a := cl.find(addr); {
	case a != nil:
		a.heard = now
	case !claimable(p.plan(), addr) || !p.requests.allow(now, cl.mac):
	case addr == cl.refused && now.Before(cl.refusedUntil):
		p.transmit(cl.device, p.router().Object(cl.mac, addr))
	case p.holders[addr] != nil || p.reserved(cl.mac, addr):
		p.refuse(now, cl, addr)
	case p.makeRoom(cl, mesh.FamilyOf(addr), now.Add(-disuse)):
		p.add(now, cl, holding{addr: addr})
		p.issue(now, cl)
	default:
		p.complain(now, "a client has as many addresses as it may", "mac", cl.mac, "refused", addr)
	}
}

// reserved reports whether an address is another client's static lease.
func (p *Point) reserved(mac mesh.MAC, addr netip.Addr) bool {
	return slices.ContainsFunc(p.config.Settings.Hosts, func(h mesh.Host) bool {
		return h.MAC != mac && h.Addr(p.plan(), mesh.FamilyOf(addr)) == addr
	})
}

// refuse tells a client, and whoever leased it the address, that it is another's.
func (p *Point) refuse(now time.Time, cl *client, addr netip.Addr) {
	if a := cl.find(addr); a == nil || !a.leased || a.confirmed() { // or the client has not seen it yet
		p.complain(now, "a client tried another's address", "mac", cl.mac, "address", addr)
		p.transmit(cl.device, p.router().Object(cl.mac, addr))
	}
	cl.refused, cl.refusedUntil = addr, now.Add(refusalMemory)
	p.Withdraw(now, cl.mac, addr)
	p.tellLessor(now, mesh.FamilyOf(addr), func(l Lessor) { l.Refuse(now, cl.mac, addr) })
}

// makeRoom gives up, if need be, an address that has been silent since a time.
func (p *Point) makeRoom(cl *client, f mesh.Family, silentSince time.Time) bool {
	var count int
	var stalest *address
	for _, a := range cl.addresses {
		if mesh.FamilyOf(a.addr) != f {
			continue
		}
		if count++; !a.leased && !a.heard.After(silentSince) && (stalest == nil || a.heard.Before(stalest.heard)) {
			stalest = a
		}
	}
	if count < [...]int{mesh.IPv4: maxIPv4, mesh.IPv6: maxIPv6}[f] {
		return true
	}
	if stalest != nil {
		p.remove(cl, stalest.addr)
	}
	return stalest != nil
}

func (p *Point) add(now time.Time, cl *client, h holding) *address {
	a := &address{addr: h.addr, since: h.tenure.since(now), heard: now, deadline: now.Add(p.patience())}
	cl.addresses, p.holders[h.addr] = append(cl.addresses, a), cl
	return a
}

func (p *Point) remove(cl *client, addr netip.Addr) {
	cl.addresses = slices.DeleteFunc(cl.addresses, func(a *address) bool { return a.addr == addr })
	delete(p.holders, addr)
	p.generation++
}

// drop forgets a client, and tells no other node.
func (p *Point) drop(now time.Time, cl *client) {
	for _, a := range cl.addresses {
		delete(p.holders, a.addr)
	}
	delete(p.clients, cl.mac)
	p.claims.forget(cl.mac)
	p.generation++
	for _, f := range mesh.Families {
		p.tellLessor(now, f, func(l Lessor) {
			if p.clients[cl.mac] == nil {
				l.Forget(cl.mac)
			}
		})
	}
}

// sorted keeps map order from deciding anything.
func sorted(m map[mesh.MAC]*client) []*client {
	return slices.SortedFunc(maps.Values(m), func(a, b *client) int { return bytes.Compare(a.mac[:], b.mac[:]) })
}
