// Package dhcpsock is the relay role's sockets: a Conn on each access device,
// and an Upstream for each of the operator's servers.
package dhcpsock

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"meshcluster/internal/lan/lansock"
	"meshcluster/internal/relay/dhcp4"
	"meshcluster/internal/relay/dhcp6"
)

// Conn serves both families on one device.
type Conn struct {
	*lansock.Conn
	// port is never read. It keeps the kernel from refusing a renewal, which
	// only DHCPv4 sends by unicast, and another server from getting it.
	port net.PacketConn
}

// Listen works beside any other server that holds port 67 for all devices with
// SO_REUSEADDR, as dnsmasq does when run with --bind-dynamic or --bind-interfaces.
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
	config := net.ListenConfig{Control: sharing(func(fd int) error {
		return errors.Join(unix.BindToDevice(fd, device), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0))
	})}
	port, err := config.ListenPacket(context.Background(), "udp4", fmt.Sprint(":", dhcp4.Servers.Port()))
	if err != nil {
		return nil, err
	}
	conn, err := lansock.Listen(device, dhcp4.Servers, dhcp6.Servers)
	if err != nil {
		return nil, errors.Join(err, port.Close())
	}
	return &Conn{conn, port}, nil
}

// Close releases the sockets.
func (c *Conn) Close() error { return errors.Join(c.Conn.Close(), c.port.Close()) }

// sharing prepares a socket for a port that others may hold too.
func sharing(steps ...func(fd int) error) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) {
			err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
			for _, step := range steps {
				err = errors.Join(err, step(int(fd)))
			}
		})
		return errors.Join(closed, err)
	}
}
