package rtnl

import (
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

const ndaProtocol = 12 // from linux/neighbour.h

// Resident is a permanent neighbour entry for a client.
type Resident struct {
	Device int
	Addr   netip.Addr
	MAC    mesh.MAC
}

// Residents lists our entries.
func (c Conn) Residents() ([]Resident, error) {
	return dump(c, unix.RTM_GETNEIGH, unix.SizeofNdMsg, parseResident)
}

// Slot implements Object.
func (r Resident) Slot() Object { return Resident{Device: r.Device, Addr: r.Addr} }

func (r Resident) String() string {
	return fmt.Sprintf("client %v at %v dev %d", r.Addr, r.MAC, r.Device)
}

func (r Resident) message() (netlink.HeaderType, []byte) {
	header := make([]byte, unix.SizeofNdMsg)
	header[0] = family(r.Addr)
	native.PutUint32(header[4:], uint32(r.Device))
	native.PutUint16(header[8:], unix.NUD_PERMANENT)
	e := netlink.NewAttributeEncoder()
	putAddr(e, unix.NDA_DST, r.Addr)
	e.Bytes(unix.NDA_LLADDR, r.MAC[:])
	e.Uint8(ndaProtocol, Protocol)
	return unix.RTM_NEWNEIGH, encode(header, e)
}

func parseResident(message []byte) (r Resident, ours bool) {
	d, ok := attributes(message, unix.SizeofNdMsg)
	if !ok || native.Uint16(message[8:])&unix.NUD_PERMANENT == 0 {
		return r, false
	}
	r.Device = int(native.Uint32(message[4:]))
	for d.Next() {
		switch d.Type() {
		case unix.NDA_DST:
			r.Addr = getAddr(d)
		case unix.NDA_LLADDR:
			copy(r.MAC[:], d.Bytes())
		case ndaProtocol:
			ours = d.Uint8() == Protocol
		}
	}
	return r, ours
}
