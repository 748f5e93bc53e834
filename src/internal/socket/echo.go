package socket

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// ICMP types, by family.
const (
	echoRequest4, echoReply4 = 8, 0
	echoRequest6, echoReply6 = 128, 129
)

// Echo sends ICMP echo requests through one device, and reads their replies.
type Echo struct {
	conn
	// token is an identifier and a payload. Whoever has not seen a request
	// cannot forge its reply.
	token [2 + 8]byte
	data  [128]byte
}

// ListenEcho4 opens an IPv4 Echo.
func ListenEcho4(device string) (*Echo, error) {
	const icmpFilter = 1 // ICMP_FILTER: a set bit blocks a type
	options := []option{{unix.SOL_RAW, icmpFilter, ^(1 << echoReply4)}}
	return newEcho(open(device, unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_ICMP, options, func(int) error { return nil }))
}

// ListenEcho6 opens an IPv6 Echo.
func ListenEcho6(device string) (*Echo, error) {
	options := []option{{unix.IPPROTO_IPV6, unix.IPV6_TCLASS, networkControl}}
	return newEcho(open(device, unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, options, func(fd int) error {
		var blocked unix.ICMPv6Filter
		for i := range blocked.Data {
			blocked.Data[i] = ^uint32(0)
		}
		blocked.Data[echoReply6/32] &^= 1 << (echoReply6 % 32)
		return unix.SetsockoptICMPv6Filter(fd, unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, &blocked)
	}))
}

func newEcho(c conn, err error) (*Echo, error) {
	if err != nil {
		return nil, err
	}
	e := &Echo{conn: c}
	rand.Read(e.token[:])
	return e, nil
}

// Send transmits a request. A zero source address is the kernel's to choose.
func (e *Echo) Send(from, to netip.Addr, seq uint16) error {
	request := []byte{echoRequest6, 0, 0, 0, e.token[0], e.token[1], uint8(seq >> 8), uint8(seq)}
	request = append(request, e.token[2:]...)
	if to.Is4() { // the kernel sums only ICMPv6
		request[0] = echoRequest4
		binary.BigEndian.PutUint16(request[2:], checksum(request))
	}
	return e.send(from, netip.AddrPortFrom(to, 0), request)
}

// Read waits for the reply to one of this socket's requests.
func (e *Echo) Read() (from netip.Addr, seq uint16, err error) {
	for {
		n, _, from, err := e.receive(e.data[:], nil)
		if err != nil {
			return netip.Addr{}, 0, err
		}
		reply := e.data[:n]
		if from.Is4() && n > 0 { // with its IP header
			reply = reply[min(int(reply[0]&0x0f)*4, n):]
		}
		if len(reply) >= 8 && bytes.Equal(reply[4:6], e.token[:2]) && bytes.Equal(reply[8:], e.token[2:]) {
			return from, binary.BigEndian.Uint16(reply[6:]), nil
		}
	}
}

// checksum is RFC 1071's, for an even number of bytes.
func checksum(data []byte) uint16 {
	var sum uint32
	for i := 0; i < len(data); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(data[i:]))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
