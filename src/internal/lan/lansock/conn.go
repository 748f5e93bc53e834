// Package lansock reads and writes lan.Datagrams on one access device, through
// a packet socket. That shows the sender's MAC, needs no ARP and no route, and
// takes no port from another program.
//
// Read, Write and Close may be called from different goroutines.
package lansock

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
)

const maxPacket = 2048

// Conn stays bound to the device that had the name when it was made. It
// survives that device going down and up, but not its removal.
type Conn struct {
	device      string
	index       int
	packet      *os.File
	memberships []*os.File
	buffer      []byte
}

// Listen takes what is sent to one port in each family, and joins those of the
// two addresses that are multicast groups.
func Listen(device string, ipv4, ipv6 netip.AddrPort) (*Conn, error) {
	ifi, err := net.InterfaceByName(device)
	if err != nil {
		return nil, err
	}
	c := &Conn{device: device, index: ifi.Index, buffer: make([]byte, maxPacket)}
	program := filter(ipv4.Port(), ipv6.Port())
	// A socket for all protocols is served before IP. One for IP alone would be
	// served after it, and so have the kernel copy every packet that it forwards.
	c.packet, err = open(unix.AF_PACKET, func(fd int) error {
		return errors.Join(
			unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: c.index, Protocol: networkOrder(unix.ETH_P_ALL)}))
	})
	if err != nil {
		return nil, err
	}
	if err := errors.Join(c.join(ipv4.Addr()), c.join(ipv6.Addr())); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// join goes through IP, because a bridge passes up only the groups that it hears of.
func (c *Conn) join(group netip.Addr) error {
	if !group.IsMulticast() {
		return nil
	}
	socket, err := open([...]int{unix.AF_INET, unix.AF_INET6}[mesh.FamilyOf(group)], func(fd int) error {
		if group.Is4() {
			return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: group.As4(), Ifindex: int32(c.index)})
		}
		return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(c.index)})
	})
	if err == nil {
		c.memberships = append(c.memberships, socket)
	}
	return err
}

func open(family int, prepare func(fd int) error) (*os.File, error) {
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	if err := prepare(fd); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "socket"), nil
}

// Read waits for a datagram. It fails only after Close.
func (c *Conn) Read() (d lan.Datagram, err error) {
	raw, err := c.packet.SyscallConn()
	if err != nil {
		return d, err
	}
	for ok := false; !ok && err == nil; {
		err = raw.Read(func(fd uintptr) bool {
			n, from, err := unix.Recvfrom(int(fd), c.buffer, 0)
			if link, got := from.(*unix.SockaddrLinklayer); got && link.Pkttype != unix.PACKET_OTHERHOST {
				d, ok = lan.Parse(bytes.Clone(c.buffer[:n]))
				d.Device, d.MAC = c.device, mesh.MAC(link.Addr[:])
			}
			return !errors.Is(err, unix.EAGAIN)
		})
	}
	return d, err
}

// Write sends a datagram, or fails. It never waits.
func (c *Conn) Write(d lan.Datagram) error {
	protocol := [...]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}[mesh.FamilyOf(d.To.Addr())]
	to := &unix.SockaddrLinklayer{Ifindex: c.index, Protocol: networkOrder(protocol), Halen: uint8(len(d.MAC))}
	copy(to.Addr[:], d.MAC[:])
	raw, err := c.packet.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = os.NewSyscallError("sendto", unix.Sendto(int(fd), d.Packet(), 0, to)) })
	return errors.Join(closed, err)
}

// Close releases all of the sockets.
func (c *Conn) Close() error {
	err := c.packet.Close()
	for _, socket := range c.memberships {
		err = errors.Join(err, socket.Close())
	}
	return err
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}
