package rtnl

import (
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

// Neighbor is a permanent entry for an address that spells out its MAC.
type Neighbor struct {
	Device int
	MAC    mesh.MAC
}

// Neighbors lists our entries.
func (c Conn) Neighbors() ([]Neighbor, error) {
	return dump(c, unix.RTM_GETNEIGH, unix.SizeofNdMsg, ParseNeighbor)
}

// Slot implements Object.
func (n Neighbor) Slot() Object { return n }

func (n Neighbor) String() string { return fmt.Sprintf("neighbor %v dev %d", n.MAC, n.Device) }

// Hint adds an entry that ages like one that the kernel has learnt.
func (c Conn) Hint(n Neighbor) error {
	return c.request(unix.RTM_NEWNEIGH, netlink.Create|netlink.Replace, n.body(unix.NUD_REACHABLE))
}

func (n Neighbor) message() (netlink.HeaderType, []byte) {
	return unix.RTM_NEWNEIGH, n.body(unix.NUD_PERMANENT)
}

func (n Neighbor) body(state uint16) []byte {
	header := make([]byte, unix.SizeofNdMsg)
	header[0] = unix.AF_INET6
	native.PutUint32(header[4:], uint32(n.Device))
	native.PutUint16(header[8:], state)
	e := netlink.NewAttributeEncoder()
	putAddr(e, unix.NDA_DST, n.MAC.LinkLocal())
	e.Bytes(unix.NDA_LLADDR, n.MAC[:])
	return encode(header, e)
}

// ParseNeighbor decodes a neighbour message, and reports whether the entry is
// ours. The result is zero unless the address has the form of ours.
func ParseNeighbor(message []byte) (n Neighbor, ours bool) {
	d, ok := attributes(message, unix.SizeofNdMsg)
	if !ok {
		return Neighbor{}, false
	}
	var addr netip.Addr
	var hardware []byte
	for d.Next() {
		switch d.Type() {
		case unix.NDA_DST:
			addr = getAddr(d)
		case unix.NDA_LLADDR:
			hardware = d.Bytes()
		}
	}
	mac, ok := mesh.MACOf(addr)
	if !ok {
		return Neighbor{}, false
	}
	permanent := native.Uint16(message[8:])&unix.NUD_PERMANENT != 0
	return Neighbor{int(native.Uint32(message[4:])), mac}, permanent && string(hardware) == string(mac[:])
}
