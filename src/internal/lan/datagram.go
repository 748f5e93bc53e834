// Package lan is UDP as a node exchanges it with its clients: addressed at the
// link layer too, since a client is known by its MAC and may have no address yet.
package lan

import (
	"cmp"
	"encoding/binary"
	"net/netip"

	"meshcluster/internal/checksum"
	"meshcluster/internal/mesh"
)

const (
	ipv4Header, ipv6Header, udpHeader = 20, 40, 8

	protocolUDP  = 17
	hopLimit     = 255 // which shows mDNS's receivers that no router was passed
	fragmentBits = 0x3fff
)

// Broadcast is the MAC of all clients.
var Broadcast = mesh.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// Datagram comes from a client, or is for one.
type Datagram struct {
	Device   string   // empty to send on all access devices
	MAC      mesh.MAC // of the other end
	From, To netip.AddrPort
	Payload  []byte
}

// GroupMAC is the MAC of a multicast group (RFC 1112, RFC 2464).
func GroupMAC(group netip.Addr) mesh.MAC {
	a := group.As16()
	if group.Is4() {
		return mesh.MAC{0x01, 0x00, 0x5e, a[13] & 0x7f, a[14], a[15]}
	}
	return mesh.MAC{0x33, 0x33, a[12], a[13], a[14], a[15]}
}

// Packet puts the datagram in UDP and IP.
func (d Datagram) Packet() []byte {
	put := binary.BigEndian.PutUint16
	udp := append(make([]byte, udpHeader, udpHeader+len(d.Payload)), d.Payload...)
	put(udp[0:], d.From.Port())
	put(udp[2:], d.To.Port())
	put(udp[4:], uint16(len(udp)))
	addresses := append(d.From.Addr().AsSlice(), d.To.Addr().AsSlice()...)
	sum := checksum.Of(addresses, []byte{0, protocolUDP}, udp[4:6], udp)
	put(udp[6:], cmp.Or(sum, 0xffff)) // zero would mean none

	if d.To.Addr().Is6() {
		ip := append([]byte{0: 6 << 4, 4: udp[4], 5: udp[5], 6: protocolUDP, 7: hopLimit}, addresses...)
		return append(ip, udp...)
	}
	ip := append([]byte{0: 4<<4 | ipv4Header/4, 8: hopLimit, 9: protocolUDP, 11: 0}, addresses...)
	put(ip[2:], uint16(ipv4Header+len(udp)))
	put(ip[10:], checksum.Of(ip))
	return append(ip, udp...)
}

// Parse is the inverse of Packet. It takes no fragment, IP option or extension
// header. Nor does it look at checksums, which virtual devices leave unfinished.
func Parse(packet []byte) (d Datagram, ok bool) {
	get := binary.BigEndian.Uint16
	var from, to netip.Addr
	var udp []byte
	switch p := packet; {
	case len(p) >= ipv4Header && p[0] == 4<<4|ipv4Header/4 && p[9] == protocolUDP && get(p[6:])&fragmentBits == 0:
		from, to, udp = netip.AddrFrom4([4]byte(p[12:])), netip.AddrFrom4([4]byte(p[16:])), p[ipv4Header:]
	case len(p) >= ipv6Header && p[0]>>4 == 6 && p[6] == protocolUDP:
		from, to, udp = netip.AddrFrom16([16]byte(p[8:])), netip.AddrFrom16([16]byte(p[24:])), p[ipv6Header:]
	}
	if len(udp) < udpHeader || get(udp[4:]) < udpHeader || int(get(udp[4:])) > len(udp) {
		return d, false
	}
	d.From, d.To, d.Payload = netip.AddrPortFrom(from, get(udp)), netip.AddrPortFrom(to, get(udp[2:])), udp[udpHeader:get(udp[4:])]
	return d, true
}
