// Package mesh is the vocabulary that all roles share: how nodes are numbered
// and addressed, and what a mesh's settings are. Every type is a plain value.
package mesh

import (
	"net"
	"net/netip"
	"strconv"
)

// NodeID is the number that a manager gave a member. Zero means no node.
type NodeID uint16

func (id NodeID) String() string { return "node " + strconv.Itoa(int(id)) }

// Peer is one end of a link as seen from here: an address on a local device.
type Peer struct {
	Device string
	Addr   netip.Addr // without a zone
}

func (p Peer) String() string { return p.Addr.String() + "%" + p.Device }

// AllNeighbors is the multicast group of MANET routers (RFC 5498).
var AllNeighbors = netip.MustParseAddr("ff02::6d")

// ControlPort is the UDP port of MANET protocols (RFC 5498).
const ControlPort = 269

// MAC is an Ethernet address that can be compared and used as a key.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// LinkLocal is the address from which a backbone device with this MAC speaks.
// It differs from the kernel's own, so it needs no duplicate detection, and it
// spells out the MAC, so neighbours need no neighbour discovery on lossy links.
func (m MAC) LinkLocal() netip.Addr {
	a := [16]byte{0: 0xfe, 1: 0x80, 8: 'm', 9: 'c'}
	copy(a[10:], m[:])
	return netip.AddrFrom16(a)
}

// MACOf is the inverse of MAC.LinkLocal.
func MACOf(linkLocal netip.Addr) (MAC, bool) {
	a := linkLocal.As16()
	m := MAC(a[10:])
	return m, m.LinkLocal() == linkLocal
}
