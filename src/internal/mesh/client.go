package mesh

import "net/netip"

// BeaconType is the EtherType of the frames by which access nodes find that
// their ports are cabled together: IEEE 802's first for local experiments.
const BeaconType = 0x88b5

// RouterMAC is the MAC of every access device in the mesh.
func (p Plan) RouterMAC() MAC {
	a := p.ULA.Addr().As16()
	return MAC{2, 'm', a[2], a[3], a[4], a[5]}
}

// Binding lets a client of this node use an address.
type Binding struct {
	Addr   netip.Addr
	MAC    MAC
	Device string
	// Unsure is set while a gateway has yet to say which connections it carries.
	Unsure bool
}

// Connection is one between a client and the outside. For an ICMP echo the
// client's port is the identifier, and the other is zero.
type Connection struct {
	Protocol       uint8
	Client, Remote netip.AddrPort
}

// Pin says which gateway carries a connection.
type Pin struct {
	Connection
	Gateway NodeID
}
