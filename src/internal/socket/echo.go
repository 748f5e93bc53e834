package socket

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"meshcluster/internal/checksum"
	"meshcluster/internal/mesh"
)

// ICMP types, by family.
const (
	echoRequest4, echoReply4 = 8, 0
	echoRequest6, echoReply6 = 128, 129
)

// maxDrained keeps a flood from holding Drain's caller up.
const maxDrained = 256

// Echo sends ICMP echo requests through one device, and reads their replies.
type Echo struct {
	conn
	// token is an identifier and a payload. Whoever has not seen a request
	// cannot forge its reply.
	token         [2 + 4 + 8]byte
	data, drained [128]byte
}

// ListenUplink opens an Echo whose requests wait in the same queues as others'
// packets, and start with a tag.
func ListenUplink(device string, f mesh.Family, tag [4]byte) (*Echo, error) {
	open := listenEcho4
	if f == mesh.IPv6 {
		open = listenEcho6
	}
	e, err := open(device)
	if err == nil {
		copy(e.token[2:], tag[:])
	}
	return e, err
}

// ListenProbes opens an IPv6 Echo whose requests overtake others' packets.
func ListenProbes(device string) (*Echo, error) {
	return listenEcho6(device, option{unix.IPPROTO_IPV6, unix.IPV6_TCLASS, networkControl})
}

func listenEcho4(device string, options ...option) (*Echo, error) {
	const icmpFilter = 1 // ICMP_FILTER: a set bit blocks a type
	options = append(options, option{unix.SOL_RAW, icmpFilter, ^(1 << echoReply4)})
	return newEcho(open(device, unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_ICMP, options, func(int) error { return nil }))
}

func listenEcho6(device string, options ...option) (*Echo, error) {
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
		binary.BigEndian.PutUint16(request[2:], checksum.Of(request))
	}
	return e.send(from, netip.AddrPortFrom(to, 0), request)
}

// Read waits for the reply to one of this socket's requests.
func (e *Echo) Read() (from netip.Addr, seq uint16, err error) {
	for {
		in, err := e.receive(e.data[:], nil)
		if seq, ok := e.parse(in); ok || err != nil {
			return in.from, seq, err
		}
	}
}

// Drain passes on the replies that have arrived, without waiting. It may run
// beside Read.
func (e *Echo) Drain(reply func(from netip.Addr, seq uint16)) {
	_ = e.raw.Control(func(fd uintptr) { // if it is closed, there are none
		for range maxDrained {
			in, ok := receiveNow(fd, e.drained[:], nil)
			if !ok {
				return
			}
			if seq, ok := e.parse(in); ok {
				reply(in.from, seq)
			}
		}
	})
}

func (e *Echo) parse(in received) (seq uint16, ok bool) {
	reply := in.data
	if in.from.Is4() && len(reply) > 0 { // with its IP header
		reply = reply[min(int(reply[0]&0x0f)*4, len(reply)):]
	}
	if len(reply) < 8 || !bytes.Equal(reply[4:6], e.token[:2]) || !bytes.Equal(reply[8:], e.token[2:]) {
		return 0, false
	}
	return binary.BigEndian.Uint16(reply[6:]), true
}
