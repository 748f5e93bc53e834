package dhcp4sock

import (
	"cmp"
	"encoding/binary"

	"golang.org/x/sys/unix"

	"meshcluster/internal/checksum"
	"meshcluster/internal/relay/dhcp4"
)

const (
	serverPort, clientPort = 67, 68
	ipHeader, udpHeader    = 20, 8
	timeToLive             = 64
)

// datagram puts a reply in UDP (RFC 768) and IPv4 (RFC 791).
func datagram(r dhcp4.Reply) []byte {
	b := make([]byte, ipHeader+udpHeader+len(r.Payload))
	ip, udp := b[:ipHeader], b[ipHeader:]
	put := binary.BigEndian.PutUint16

	ip[0], ip[8], ip[9] = 4<<4|ipHeader/4, timeToLive, unix.IPPROTO_UDP
	put(ip[2:], uint16(len(b)))
	copy(ip[12:], r.From.AsSlice())
	copy(ip[16:], r.To.AsSlice())
	put(ip[10:], checksum.Of(ip))

	put(udp[0:], serverPort)
	put(udp[2:], clientPort)
	put(udp[4:], uint16(len(udp)))
	copy(udp[udpHeader:], r.Payload)
	// The addresses end the IP header, so they run on into the UDP one.
	sum := checksum.Of([]byte{0, unix.IPPROTO_UDP}, udp[4:6], b[12:])
	put(udp[6:], cmp.Or(sum, 0xffff)) // zero would mean none
	return b
}
