package socket

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router"
)

// maxControlPacket leaves later versions room beyond the 1232 bytes of this one.
const maxControlPacket = 2048

// Control carries RFC 5444 packets on one backbone device.
type Control struct {
	conn
	device string
	data   [maxControlPacket]byte
	oob    [128]byte
}

// ListenControl opens the control port on a device.
func ListenControl(device string, index int) (*Control, error) {
	options := []option{
		{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0},
		{unix.IPPROTO_IPV6, unix.IPV6_TCLASS, networkControl},
		{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1},
		// Every neighbour may send a packet train at once. The kernel grants less
		// where its limit is lower.
		{unix.SOL_SOCKET, unix.SO_RCVBUF, 512 << 10},
	}
	c, err := open(device, unix.AF_INET6, unix.SOCK_DGRAM, 0, options, func(fd int) error {
		if err := unix.Bind(fd, &unix.SockaddrInet6{Port: mesh.ControlPort}); err != nil {
			return fmt.Errorf("UDP port %d: %w", mesh.ControlPort, err)
		}
		group := unix.IPv6Mreq{Multiaddr: mesh.AllNeighbors.As16(), Interface: uint32(index)}
		return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &group)
	})
	if err != nil {
		return nil, err
	}
	return &Control{conn: c, device: device}, nil
}

// Read waits for a packet from a neighbour. It is valid until the next Read.
func (c *Control) Read() (router.Inbound, error) {
	for {
		in, err := c.receive(c.data[:], c.oob[:])
		if err != nil {
			return router.Inbound{}, err
		}
		if in.from.IsLinkLocalUnicast() {
			p := router.Inbound{From: mesh.Peer{Device: c.device, Addr: in.from}, Data: in.data}
			p.To, p.Stamp = arrival(in.oob)
			return p, nil
		}
	}
}

// Send transmits a packet.
func (c *Control) Send(p router.Outbound) error {
	return c.send(p.From, netip.AddrPortFrom(p.To.Addr, mesh.ControlPort), p.Data)
}

// arrival reads a packet's destination and time from its control messages.
func arrival(oob []byte) (to netip.Addr, stamp time.Time) {
	for len(oob) > 0 {
		header, data, rest, err := unix.ParseOneSocketControlMessage(oob)
		switch {
		case err != nil:
			return to, stamp
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO:
			to = netip.AddrFrom16([16]byte(data))
		case header.Level == unix.SOL_SOCKET && len(data) == 16:
			stamp = time.Unix(int64(binary.NativeEndian.Uint64(data)), int64(binary.NativeEndian.Uint64(data[8:])))
		case header.Level == unix.SOL_SOCKET && len(data) == 8: // a 32-bit kernel
			stamp = time.Unix(int64(binary.NativeEndian.Uint32(data)), int64(binary.NativeEndian.Uint32(data[4:])))
		}
		oob = rest
	}
	return to, stamp
}
