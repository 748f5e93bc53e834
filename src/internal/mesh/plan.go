package mesh

import (
	"cmp"
	"encoding/binary"
	"net/netip"
)

// Plan turns node numbers into addresses.
//
// A node has a locator, which the backbone routes hop by hop and tunnels end
// at, and two ordinary addresses, which are reached through a tunnel. Keeping
// them apart lets a packet with no route be tunnelled to a root without the
// tunnel's own packets ever taking that detour.
type Plan struct {
	ULA     netip.Prefix `json:"ula"`     // a /48
	Nodes   netip.Prefix `json:"nodes"`   // IPv4, a /16 or smaller
	Clients netip.Prefix `json:"clients"` // IPv4
	// Global is a /64 for the clients, in place of the one from the ULA prefix.
	Global netip.Prefix `json:"global,omitzero"`
}

// The /64 subnets of the ULA prefix.
const (
	locatorSubnet = 0
	nodeSubnet    = 1
	clientSubnet  = 2
	secureSubnet  = 3
)

// Locators is the prefix of every node's locator.
func (p Plan) Locators() netip.Prefix { return netip.PrefixFrom(p.ula(locatorSubnet, 0), 64) }

// Nodes6 is the prefix of every node's IPv6 address.
func (p Plan) Nodes6() netip.Prefix { return netip.PrefixFrom(p.ula(nodeSubnet, 0), 64) }

// Clients6 is the clients' IPv6 prefix, a /64.
func (p Plan) Clients6() netip.Prefix {
	return cmp.Or(p.Global, netip.PrefixFrom(p.ula(clientSubnet, 0), 64))
}

// SecureLocators is the prefix of every node's secure locator.
func (p Plan) SecureLocators() netip.Prefix { return netip.PrefixFrom(p.ula(secureSubnet, 0), 64) }

// SecureLocator is the node's tunnel endpoint inside WireGuard.
func (p Plan) SecureLocator(id NodeID) netip.Addr { return p.ula(secureSubnet, id) }

// Locator is the node's tunnel endpoint.
func (p Plan) Locator(id NodeID) netip.Addr { return p.ula(locatorSubnet, id) }

// IPv6 is the address that programs on the node use.
func (p Plan) IPv6(id NodeID) netip.Addr { return p.ula(nodeSubnet, id) }

// IPv4 is the address that programs on the node use.
func (p Plan) IPv4(id NodeID) netip.Addr { return Nth(p.Nodes, uint32(id)) }

// Router is the address that every access node answers to.
func (p Plan) Router() netip.Addr { return Nth(p.Clients, 1) }

// Router6 is the same for IPv6.
func (p Plan) Router6() netip.Addr { return p.Clients6().Addr().Next() }

// RouterLinkLocal is the link-local address that every access node answers to.
var RouterLinkLocal = netip.MustParseAddr("fe80::1")

// ProbeTag starts the payload of the gateways' probes. Access nodes drop those,
// so an uplink that leads back into this mesh never counts as the internet.
func (p Plan) ProbeTag() [4]byte {
	a := p.ULA.Addr().As16()
	return [4]byte(a[2:])
}

// MaxNode is the highest number that has an IPv4 address.
func (p Plan) MaxNode() NodeID { return NodeID(min(Size(p.Nodes)-2, 0xfffe)) }

// NodeOf finds the node that owns one of the three addresses.
func (p Plan) NodeOf(addr netip.Addr) (NodeID, bool) {
	a := addr.As16()
	id := NodeID(binary.BigEndian.Uint16(a[14:]))
	if addr.Is4() {
		id &= NodeID(Size(p.Nodes) - 1)
	}
	return id, id != 0 && (addr == p.IPv4(id) || addr == p.IPv6(id) || addr == p.Locator(id))
}

func (p Plan) ula(subnet uint16, id NodeID) netip.Addr {
	a := p.ULA.Masked().Addr().As16()
	binary.BigEndian.PutUint16(a[6:], subnet)
	binary.BigEndian.PutUint16(a[14:], uint16(id))
	return netip.AddrFrom16(a)
}

// Size is the number of addresses in an IPv4 prefix.
func Size(p netip.Prefix) uint32 { return 1 << (32 - p.Bits()) }

// Nth is the address at offset n of an IPv4 prefix.
func Nth(p netip.Prefix, n uint32) netip.Addr {
	a := p.Masked().Addr().As4()
	binary.BigEndian.PutUint32(a[:], binary.BigEndian.Uint32(a[:])+n)
	return netip.AddrFrom4(a)
}
