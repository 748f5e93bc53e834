// Package dhcp4sock is a DHCPv4 server's socket on one access device.
//
// It reads from a UDP socket, and writes whole IP packets to a packet socket,
// which needs no ARP and no route. That socket has no protocol, so the kernel
// shows it nothing and forwarding pays nothing for it.
//
// Read, Write and Close may be called from different goroutines.
package dhcp4sock

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"meshcluster/internal/relay/dhcp4"
)

// Conn stays bound to the device that had the name when it was made. It
// survives that device going down and up, but not its removal.
type Conn struct {
	index  int
	udp    net.PacketConn
	packet *os.File
}

// Listen opens the server's port on a device, beside any other server that
// holds it for all devices with SO_REUSEADDR, as dnsmasq does when run with
// --bind-dynamic or --bind-interfaces.
func Listen(device string) (*Conn, error) {
	c, err := listen(device)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("serving DHCP on %s: %w: another DHCP server does not share its port; "+
			"give dnsmasq --bind-dynamic (on OpenWrt, option nonwildcard '1')", device, unix.EADDRINUSE)
	}
	if err != nil {
		return nil, fmt.Errorf("serving DHCP on %s: %w", device, err)
	}
	return c, nil
}

func listen(device string) (*Conn, error) {
	ifi, err := net.InterfaceByName(device)
	if err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return control(raw, func(fd int) error {
			return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.BindToDevice(fd, device))
		})
	}}
	udp, err := config.ListenPacket(context.Background(), "udp4", ":"+strconv.Itoa(serverPort))
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, errors.Join(os.NewSyscallError("packet socket", err), udp.Close())
	}
	return &Conn{ifi.Index, udp, os.NewFile(uintptr(fd), device)}, nil
}

// Index is the device's number. If the name has come to mean another, listen again.
func (c *Conn) Index() int { return c.index }

// Read waits for a request. After Close it returns net.ErrClosed.
func (c *Conn) Read(b []byte) (int, error) {
	n, _, err := c.udp.ReadFrom(b)
	return n, err
}

// Write sends a reply, or fails. It never waits.
func (c *Conn) Write(r dhcp4.Reply) error {
	to := &unix.SockaddrLinklayer{
		Ifindex:  c.index,
		Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP)),
		Halen:    uint8(len(r.MAC)),
	}
	copy(to.Addr[:], r.MAC[:])
	raw, err := c.packet.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, func(fd int) error { return os.NewSyscallError("sendto", unix.Sendto(fd, datagram(r), 0, to)) })
}

// Close releases both sockets.
func (c *Conn) Close() error { return errors.Join(c.udp.Close(), c.packet.Close()) }

func control(raw syscall.RawConn, do func(fd int) error) error {
	var err error
	if closed := raw.Control(func(fd uintptr) { err = do(int(fd)) }); closed != nil {
		return closed
	}
	return err
}
