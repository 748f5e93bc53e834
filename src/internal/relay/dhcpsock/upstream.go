package dhcpsock

import (
	"context"
	"errors"
	"net"
	"net/netip"

	"meshcluster/internal/mesh"
	"meshcluster/internal/relay"
	"meshcluster/internal/relay/dhcp4"
	"meshcluster/internal/relay/dhcp6"
)

const maxReply = 1500

// Upstream is a relay agent's socket. Servers answer an agent at their own
// port, so it is connected: then it takes nothing from a server on this node.
type Upstream struct {
	conn   *net.UDPConn
	from   netip.Addr
	server netip.AddrPort
}

// Dial opens the socket.
func Dial(path relay.Path) (*Upstream, error) {
	f := mesh.FamilyOf(path.Server)
	port := [...]uint16{dhcp4.Servers.Port(), dhcp6.Servers.Port()}[f]
	server, from := netip.AddrPortFrom(path.Server, port), netip.AddrPortFrom(path.From, port)
	network := [...]string{"udp4", "udp6"}[f]
	var conn any
	var err error
	if path.From.IsLoopback() {
		// The answer comes from the loopback address too, not from the one asked.
		conn, err = (&net.ListenConfig{Control: sharing()}).ListenPacket(context.Background(), network, from.String())
	} else {
		conn, err = (&net.Dialer{Control: sharing()}).DialUDP(context.Background(), network, from, server)
	}
	if err != nil {
		return nil, err
	}
	udp := conn.(*net.UDPConn)
	return &Upstream{udp, udp.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), server}, nil
}

// Write sends a request. For DHCPv4 it fills in the agent's address.
func (u *Upstream) Write(request []byte) (err error) {
	if u.from.Is4() {
		request = dhcp4.WithAgent(request, u.from)
	}
	if u.from.IsLoopback() {
		_, err = u.conn.WriteToUDPAddrPort(request, u.server)
	} else {
		_, err = u.conn.Write(request)
	}
	return err
}

// Read waits for a reply. It fails only after Close, and not for an ICMP error.
func (u *Upstream) Read() ([]byte, error) {
	reply := make([]byte, maxReply)
	for {
		if n, err := u.conn.Read(reply); err == nil || errors.Is(err, net.ErrClosed) {
			return reply[:n], err
		}
	}
}

// Close releases the socket.
func (u *Upstream) Close() error { return u.conn.Close() }
