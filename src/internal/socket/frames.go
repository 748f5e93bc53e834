package socket

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

// maxFrame holds all that matters of any frame that Frames reads.
const maxFrame = 128

// Frames is a socket for ARP, neighbour discovery and beacons on an access device.
type Frames struct{ conn }

// frameFilter passes those, and the backbone's packets, which have no place there.
var frameFilter = func() []unix.SockFilter {
	const (
		half, octet    = unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, unix.BPF_LD | unix.BPF_B | unix.BPF_ABS
		equal, atLeast = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K

		etherType, nextHeader, payload = 12, 14 + 6, 14 + 40
	)
	return []unix.SockFilter{
		{Code: half, K: etherType},
		{Code: equal, K: unix.ETH_P_ARP, Jt: 11},
		{Code: equal, K: mesh.BeaconType, Jt: 10},
		{Code: equal, K: unix.ETH_P_IPV6, Jf: 10},
		{Code: octet, K: nextHeader},
		{Code: equal, K: unix.IPPROTO_UDP, Jf: 2},
		{Code: half, K: payload + 2},
		{Code: equal, K: mesh.ControlPort, Jt: 5, Jf: 6},
		{Code: equal, K: unix.IPPROTO_ICMPV6, Jf: 5},
		{Code: octet, K: payload},
		{Code: equal, K: 133, Jt: 2}, // a router solicitation
		{Code: atLeast, K: 135, Jf: 2},
		{Code: atLeast, K: 137, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: maxFrame},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
}()

// ListenFrames hears every multicast group, since any address may be solicited.
func ListenFrames(device string, index int) (*Frames, error) {
	c, err := open(device, unix.AF_PACKET, unix.SOCK_RAW, 0, []option{{unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1}}, func(fd int) error {
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		return errors.Join(
			unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(frameFilter)), Filter: &frameFilter[0]}),
			unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_ALLMULTI}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index}))
	})
	return &Frames{c}, err
}

// Read waits for a frame, and fails only when the socket is closed.
func (f *Frames) Read() ([]byte, error) {
	in, err := f.receive(make([]byte, maxFrame), nil)
	return in.data, err
}

// Send sends a whole frame on any device, such as a port of the socket's own.
func (f *Frames) Send(index int, frame []byte) (err error) {
	to := &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16(frame[12:]), Ifindex: index}
	closed := f.raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), frame, 0, to) })
	return errors.Join(closed, err)
}
