// Package frame reads and writes the Ethernet frames that pass between an access
// node and its clients: ARP (RFC 826) and neighbour discovery (RFC 4861).
package frame

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"meshcluster/internal/checksum"
	"meshcluster/internal/mesh"
)

// Kind is what a frame means, in either family.
type Kind uint8

// The kinds. Other frames have the zero Kind.
const (
	Question Kind = iota + 1 // an ARP request or a neighbour solicitation
	Answer                   // an ARP reply or a neighbour advertisement
	RouterSolicitation
	Beacon
	Routing // a backbone's control packet
)

// Frame is what a received frame says.
type Frame struct {
	Kind Kind
	MAC  mesh.MAC // that sent it
	// Sender is the address that it speaks from or for. It is unspecified in a
	// test for duplicates.
	Sender netip.Addr
	Target netip.Addr // of a Question

	Node  mesh.NodeID // of a Beacon
	Token uint64      // likewise
}

// Broadcast is everyone on a link.
var Broadcast = mesh.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

const (
	typeARP, typeIPv6 = 0x0806, 0x86dd

	ethernetSize, arpSize, ipv6Size, neighborSize, beaconSize = 14, 28, 40, 24, 10

	arpRequest, arpReply = 1, 2
	udp, icmpv6          = 17, 58
	// onLink is the hop limit which shows that no router has passed a packet on.
	onLink = 255

	routerSolicitation, routerAdvertisement     = 133, 134
	neighborSolicitation, neighborAdvertisement = 135, 136
	optionSourceMAC, optionTargetMAC            = 1, 2
	flagSolicited, flagOverride                 = 0x40, 0x20
)

var (
	be           = binary.BigEndian
	arpForIPv4   = []byte{0, 1, 8, 0, 6, 4}
	allNodes     = netip.IPv6LinkLocalAllNodes()
	errMalformed = errors.New("malformed frame")
)

// Parse leaves checksums alone: a veth or a driver may not have filled them in.
func Parse(b []byte) (Frame, error) {
	if len(b) < ethernetSize || !mesh.MAC(b[6:]).Unicast() {
		return Frame{}, errMalformed
	}
	f := Frame{MAC: mesh.MAC(b[6:])}
	switch body := b[ethernetSize:]; be.Uint16(b[12:]) {
	case typeARP:
		return f.parseARP(body)
	case typeIPv6:
		return f.parseIPv6(body)
	case mesh.BeaconType:
		if len(body) >= beaconSize {
			f.Kind, f.Node, f.Token = Beacon, mesh.NodeID(be.Uint16(body)), be.Uint64(body[2:])
		}
	}
	return f, nil
}

func (f Frame) parseARP(b []byte) (Frame, error) {
	if len(b) < arpSize || !slices.Equal(b[:len(arpForIPv4)], arpForIPv4) {
		return Frame{}, errMalformed
	}
	f.Sender = netip.AddrFrom4([4]byte(b[14:]))
	switch be.Uint16(b[6:]) {
	case arpRequest:
		f.Kind, f.Target = Question, netip.AddrFrom4([4]byte(b[24:]))
	case arpReply:
		f.Kind = Answer
	}
	return f, nil
}

func (f Frame) parseIPv6(b []byte) (Frame, error) {
	if len(b) < ipv6Size+8 || b[0]>>4 != 6 {
		return Frame{}, errMalformed
	}
	f.Sender = netip.AddrFrom16([16]byte(b[8:]))
	switch message := b[ipv6Size:]; {
	case b[6] == udp && be.Uint16(message[2:]) == mesh.ControlPort:
		f.Kind = Routing
	case b[6] != icmpv6 || b[7] != onLink || message[1] != 0:
	case message[0] == routerSolicitation:
		f.Kind = RouterSolicitation
	case len(message) < neighborSize:
		return Frame{}, errMalformed
	case message[0] == neighborSolicitation:
		f.Kind, f.Target = Question, netip.AddrFrom16([16]byte(message[8:]))
	case message[0] == neighborAdvertisement:
		f.Kind, f.Sender = Answer, netip.AddrFrom16([16]byte(message[8:]))
	}
	return f, nil
}

// Host is a sender of frames.
type Host struct {
	MAC        mesh.MAC
	IPv4, IPv6 netip.Addr
}

// Ask asks one MAC, or Broadcast, who has an address.
func (h Host) Ask(to mesh.MAC, target netip.Addr) []byte {
	if target.Is4() {
		return h.arp(to, arpRequest, h.IPv4, mesh.MAC{}, target)
	}
	destination := target
	if t := target.As16(); to == Broadcast {
		destination = netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, t[13], t[14], t[15]})
	}
	return h.icmp(to, destination, []byte{neighborSolicitation, 7: 0}, target.AsSlice(), []byte{optionSourceMAC, 1}, h.MAC[:])
}

// Answer tells the sender of a Question that the target is at this host.
func (h Host) Answer(q Frame) []byte {
	if q.Target.Is4() {
		return h.arp(q.MAC, arpReply, q.Target, q.MAC, q.Sender)
	}
	destination, flags := q.Sender, byte(flagSolicited|flagOverride)
	if destination.IsUnspecified() {
		destination, flags = allNodes, flagOverride
	}
	return h.icmp(q.MAC, destination, []byte{neighborAdvertisement, 4: flags, 7: 0}, q.Target.AsSlice(), []byte{optionTargetMAC, 1}, h.MAC[:])
}

// Object tells a client that an address is in use, as if it had tested for that.
func (h Host) Object(to mesh.MAC, addr netip.Addr) []byte {
	nobody := netip.IPv6Unspecified()
	if addr.Is4() {
		nobody = netip.IPv4Unspecified()
	}
	return h.Answer(Frame{MAC: to, Sender: nobody, Target: addr})
}

// NewBeacon has a source of its own, since switches learn from it.
func NewBeacon(node mesh.NodeID, token uint64) []byte {
	body := be.AppendUint64(be.AppendUint16(nil, uint16(node)), token)
	source := mesh.MAC{6, 'm', body[0], body[1], body[2], body[3]}
	return Host{MAC: source}.ethernet(Broadcast, mesh.BeaconType, body)
}

func (h Host) arp(to mesh.MAC, operation byte, sender netip.Addr, targetMAC mesh.MAC, target netip.Addr) []byte {
	return h.ethernet(to, typeARP, arpForIPv4, []byte{0, operation}, h.MAC[:], sender.AsSlice(), targetMAC[:], target.AsSlice())
}

func (h Host) icmp(to mesh.MAC, destination netip.Addr, parts ...[]byte) []byte {
	message, d := slices.Concat(parts...), destination.As16()
	addresses, size := append(h.IPv6.AsSlice(), d[:]...), be.AppendUint16(nil, uint16(len(message)))
	be.PutUint16(message[2:], checksum.Of(addresses, size, []byte{0, icmpv6}, message))
	if to == Broadcast {
		to = mesh.MAC{0x33, 0x33, d[12], d[13], d[14], d[15]}
	}
	return h.ethernet(to, typeIPv6, []byte{0x60, 0, 0, 0}, size, []byte{icmpv6, onLink}, addresses, message)
}

func (h Host) ethernet(to mesh.MAC, kind uint16, parts ...[]byte) []byte {
	return slices.Concat(to[:], h.MAC[:], be.AppendUint16(nil, kind), slices.Concat(parts...))
}
