package kernel

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

func connectionOf(c net.Conn, protocol uint8) mesh.Connection {
	return mesh.Connection{Protocol: protocol, Client: netip.MustParseAddrPort(c.LocalAddr().String()), Remote: netip.MustParseAddrPort(c.RemoteAddr().String())}
}

func TestOnlyBoundClientsAreLetIn(t *testing.T) {
	l := newLab(t)
	binding := l.access.Bindings[0]
	l.access.Bindings[0].MAC[5]++
	l.access.set()
	if _, err := ask(l.remote.dial("udp", server), glance); err == nil {
		t.Error("an answer to another client's address")
	}
	l.access.await(Stranger{"access", binding.MAC, binding.Addr})

	l.access.Bindings[0] = binding
	l.access.set()
	l.remote.reaches(server, eastPublic)
	l.access.stop()
	l.access.start()
	if changes := l.access.set(); len(changes) > 0 {
		t.Errorf("a restart took %q", changes)
	}
	if mac := mesh.MAC(l.access.link("access").Attrs().HardwareAddr); mac != plan.RouterMAC() {
		t.Errorf("the router's MAC is %v", mac)
	}
}

func TestConnectionWaitsForItsGateway(t *testing.T) {
	l := newLab(t)
	c := l.remote.dial("tcp", server)
	echo := func(wait time.Duration) error {
		_, err := ask(c, wait)
		return err
	}
	_, err := c.Read(make([]byte, 40))
	must(t, errors.Join(err, echo(patience)))
	connection := connectionOf(c, unix.IPPROTO_TCP)
	client := connection.Client.Addr()
	if !slices.Contains(l.east.kernel.Carried(client), connection) || len(l.west.kernel.Carried(client)) > 0 {
		t.Fatalf("the gateways carry %v and %v", l.east.kernel.Carried(client), l.west.kernel.Carried(client))
	}

	// Acknowledge now, or the server's repeat would show the node the gateway.
	raw, err := c.(*net.TCPConn).SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1)) }))

	// As at a node that the client has only now come to, and that prefers the other.
	l.access.v4().Preferred, l.access.Bindings[0].Unsure = l.west.Self, true
	l.access.set()
	l.access.do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) })
	if err := echo(glance); err == nil || errors.Is(err, unix.ECONNRESET) {
		t.Fatalf("got %v, want silence", err)
	}
	l.remote.transfers(server, westPublic)
	l.access.do(func() error { return l.access.kernel.Pin([]mesh.Pin{{Connection: connection, Gateway: l.east.Self}}) })
	must(t, errors.Join(echo(patience), c.Close()))
	eventually(t, "the end of the connection", func() error {
		if slices.Contains(l.east.kernel.Carried(client), connection) {
			return errors.New("it is still carried")
		}
		return nil
	})
}

func TestPacketPassedBackToItsGatewayKeepsItsPort(t *testing.T) {
	l := newLab(t, func(l *lab) {
		l.access.Clients = map[netip.Addr]mesh.NodeID{netip.MustParseAddr(localClient): l.east.Self}
	})
	var c *net.UDPConn
	l.local.do(func() (err error) { c, err = net.ListenUDP("udp4", &net.UDPAddr{Port: port}); return err })
	defer c.Close()
	next := func() uint16 {
		must(t, c.SetReadDeadline(time.Now().Add(patience)))
		_, from, err := c.ReadFromUDPAddrPort(make([]byte, 100))
		must(t, err)
		return from.Port()
	}
	_, err := c.WriteToUDP([]byte("?"), &net.UDPAddr{IP: net.ParseIP(server), Port: port})
	must(t, err)
	next()

	l.access.address("lo", server+"/32")
	for _, from := range []int{port, port + 1} {
		passedOn, err := l.access.dialWith(net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(server), Port: from}}, "udp", localClient)
		must(t, err)
		_, err = passedOn.Write([]byte("!"))
		must(t, err)
	}
	if from := next(); from != port+1 {
		t.Errorf("a packet came from port %d", from)
	}
}
