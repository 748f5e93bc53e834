package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/mesh"
	"meshcluster/internal/nstest"
)

func TestEveryoneReachesTheInternet(t *testing.T) {
	l := newLab(t)
	t.Log("the tunnel is", l.access.link(Tunnel).Type())
	for _, b := range []*box{l.remote, l.local, l.access.box, l.transit.box, l.east.box} {
		b.transfers(server, eastPublic)
	}
	l.west.transfers(server, westPublic)
	if got := l.access.dial("udp", server).LocalAddr().(*net.UDPAddr).IP.String(); got != plan.IPv4(1).String() {
		t.Errorf("a program on a node sends from %s", got)
	}
	l.transit.do(func() error {
		flows, err := netlink.ConntrackTableList(netlink.ConntrackTable, unix.AF_INET6)
		for _, f := range flows {
			if addr, _ := netip.AddrFromSlice(f.Forward.DstIP); plan.Locators().Contains(addr) {
				t.Errorf("the transit node tracks %v", f)
			}
		}
		return err
	})
}

func TestNodesReachEachOther(t *testing.T) {
	l := newLab(t)
	for _, address := range []func(mesh.NodeID) netip.Addr{plan.IPv4, plan.IPv6} {
		// Access has no route to transit, and goes by way of its root.
		for _, to := range []*node{l.east, l.transit} {
			to.serve(address(to.Self).String())
			l.access.transfers(address(to.Self).String(), address(l.access.Self).String())
		}
	}
	l.remote.transfers(plan.IPv4(l.transit.Self).String(), remoteClient)
}

func TestConnectionsKeepTheirGateway(t *testing.T) {
	l := newLab(t)
	flows := []net.Conn{l.remote.dial("udp", server), l.access.dial("udp", server), l.local.dial("udp", server), l.east.dial("udp", server)}
	check := func(want string) {
		t.Helper()
		for _, c := range flows {
			seenAs(t, c, want)
		}
	}
	check(eastPublic)
	for _, n := range []*node{l.access, l.east} {
		n.v4().Preferred = l.west.Self
		n.set()
	}
	for _, b := range []*box{l.remote, l.access.box, l.local, l.east.box} {
		b.reaches(server, westPublic)
	}
	check(eastPublic)

	// A gateway that takes no new connections still carries the old ones.
	l.east.v4().Exit = ""
	l.east.set()
	check(eastPublic)

	// West got the second choice of mark, and must keep it without east.
	onWest := l.remote.dial("udp", server)
	seenAs(t, onWest, westPublic)
	l.access.stop()
	l.access.start()
	l.access.v4().Gateways = []mesh.NodeID{l.west.Self}
	l.access.set()
	flows = flows[:2]
	check(westPublic)
	l.access.v4().Gateways, l.access.v4().Preferred = []mesh.NodeID{l.east.Self, l.west.Self}, l.east.Self
	l.access.set()
	seenAs(t, onWest, westPublic)
	check(westPublic)
}

func TestNoGatewayMeansUnreachable(t *testing.T) {
	l := newLab(t)
	refused := func(b *box) {
		t.Helper()
		if _, err := b.dialWith(net.Dialer{}, "tcp", server); !errors.Is(err, unix.ENETUNREACH) && !errors.Is(err, unix.EHOSTUNREACH) {
			t.Errorf("got %v, want unreachable", err)
		}
	}
	l.east.v4().Exit, l.east.v4().Gateways, l.east.v4().Preferred = "", nil, 0
	l.east.set()
	refused(l.local) // although the main table has a default route
	refused(l.remote)
	l.access.v4().Gateways, l.access.v4().Preferred = nil, 0
	l.access.set()
	refused(l.remote)
	refused(l.access.box)
	l.east.serve(plan.IPv4(l.east.Self).String())
	l.remote.reaches(plan.IPv4(l.east.Self).String(), remoteClient)
}

func TestTheOperatorsTrafficIsLeftAlone(t *testing.T) {
	l := newLab(t)
	lan := newBox(t)
	nstest.Connect(t, l.west.Namespace, "lan", lan.Namespace, "eth0")
	l.west.address("lan", "192.168.1.1/24")
	lan.address("eth0", "192.168.1.2/24")
	lan.route("0.0.0.0/0", "192.168.1.1")
	lan.serve("192.168.1.2")
	l.internet.route("192.168.1.0/24", westPublic)
	l.west.v4().Exit, l.west.v4().Gateways, l.west.v4().Preferred = "", []mesh.NodeID{l.east.Self}, l.east.Self
	l.west.set()

	l.west.reaches(server, eastPublic)
	l.west.reaches("192.168.1.2", "192.168.1.1")
	lan.reaches(server, "192.168.1.2")

	probe, err := l.west.dialWith(net.Dialer{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), "wan") }), err)
	}}, "udp", server)
	must(t, err)
	seenAs(t, probe, westPublic)

	l.west.serve(westPublic)
	_, err = l.internet.dialWith(net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(server)}}, "tcp", westPublic)
	must(t, err)

	// A wired backbone may be the operator's LAN as well.
	l.west.Backbone = append(l.west.Backbone, "lan")
	l.west.set()
	lan.reaches(server, "192.168.1.2")

	// The LAN is not the mesh's to use.
	l.access.v4().Preferred, l.west.v4().Exit = l.west.Self, "wan"
	l.access.set()
	l.west.set()
	if _, err := l.remote.dialWith(net.Dialer{}, "tcp", "192.168.1.2"); !errors.Is(err, unix.EHOSTUNREACH) {
		t.Errorf("a client calls the LAN: got %v, want unreachable", err)
	}
}

func TestAForwardedPortIsAnsweredByItsUplink(t *testing.T) {
	l := newLab(t, func(l *lab) { l.east.v4().Preferred = l.west.Self })
	l.local.serve(localClient)
	l.east.do(func() error {
		var c nftables.Conn
		table := c.AddTable(&nftables.Table{Family: nftables.TableFamilyINet, Name: "operator"})
		chain := c.AddChain(&nftables.Chain{
			Table: table, Name: "ports", Type: nftables.ChainTypeNAT,
			Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityNATDest,
		})
		c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: nft.Rule(nft.In("wan"), nft.IPv4, nft.Clause{
			&expr.Immediate{Register: 1, Data: netip.MustParseAddr(localClient).AsSlice()},
			&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: 1},
		})})
		return c.Flush()
	})
	// The other gateway would otherwise pass the answer on as it is.
	l.west.v4().Exit = ""
	l.west.set()
	c, err := l.internet.dialWith(net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(server)}}, "udp", eastPublic)
	must(t, err)
	seenAs(t, c, server)
}

func TestClientsOnOneBridgeTalkAsTheyLike(t *testing.T) {
	n, a, b := newNode(t, 1), newBox(t), newBox(t)
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "access"}}
	n.do(func() error { return netlink.LinkAdd(bridge) })
	for i, c := range []*box{a, b} {
		name := fmt.Sprint("port", i)
		nstest.Connect(t, n.Namespace, name, c.Namespace, "eth0")
		c.address("eth0", fmt.Sprintf("169.254.0.%d/16", i+1))
		device := n.link(name)
		n.do(func() error { return netlink.LinkSetMaster(device, bridge) })
	}
	n.Access = []string{"access"}
	n.set()
	b.serve("169.254.0.2")
	a.reaches("169.254.0.2", "169.254.0.1")
}

func socketOption(t *testing.T, c net.Conn, level, option int) (value int) {
	t.Helper()
	raw, err := c.(syscall.Conn).SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { value, err = unix.GetsockoptInt(int(fd), level, option) }))
	must(t, err)
	return value
}

// learnsMTU sends datagrams that are too big until an error says what fits.
func learnsMTU(t *testing.T, c net.Conn, want int) {
	t.Helper()
	eventually(t, "path MTU", func() error {
		mtu := socketOption(t, c, unix.IPPROTO_IP, unix.IP_MTU)
		if mtu == want {
			return nil
		}
		_, _ = c.Write(make([]byte, mtu-28))
		return fmt.Errorf("%d, want %d", mtu, want)
	})
}

func TestMTU(t *testing.T) {
	t.Run("follows the backbone", func(t *testing.T) {
		l := newLab(t)
		want := 1500 - overhead[l.access.link(Tunnel).Type()]
		const headers = 20 + 20 + 12 // IP, TCP, timestamps
		if mss := socketOption(t, l.remote.dial("tcp", server), unix.IPPROTO_TCP, unix.TCP_MAXSEG); mss != want-headers {
			t.Errorf("segments of %d, want %d", mss, want-headers)
		}
		learnsMTU(t, l.remote.dial("udp", server), want)

		l.access.mtu("to2", 1600)
		l.access.repair()
		if got := l.access.link(Tunnel).Attrs().MTU; got != 1500 {
			t.Errorf("the tunnel's MTU is %d on a wide backbone", got)
		}
	})
	t.Run("narrow link further on", func(t *testing.T) {
		l := newLab(t, func(l *lab) {
			l.transit.mtu("to3", 1400)
			l.east.mtu("to2", 1400)
			l.east.v4().Preferred = l.west.Self
		})
		want := 1400 - overhead[l.access.link(Tunnel).Type()]
		learnsMTU(t, l.remote.dial("udp", server), want)
		l.remote.transfers(server, eastPublic)

		// The server is told too, by a gateway whose own traffic goes elsewhere.
		var listener *net.UDPConn
		at := &net.UDPAddr{IP: net.ParseIP(server), Port: port + 1}
		l.internet.do(func() (err error) { listener, err = net.ListenUDP("udp", at); return err })
		l.remote.do(func() error {
			c, err := net.DialUDP("udp", nil, at)
			if err == nil {
				t.Cleanup(func() { _ = c.Close() })
				_, err = c.Write([]byte("?"))
			}
			return err
		})
		must(t, listener.SetDeadline(time.Now().Add(patience)))
		_, client, err := listener.ReadFromUDP(make([]byte, 1))
		must(t, errors.Join(err, listener.Close()))
		var back *net.UDPConn
		l.internet.do(func() (err error) { back, err = net.DialUDP("udp", at, client); return err })
		learnsMTU(t, back, want)
		must(t, back.Close())
	})
}

// inbox notices the datagrams that reach a box, even if no answer could get back.
func (b *box) inbox(addr netip.Addr) (arrived func(wait time.Duration) bool) {
	var c *net.UDPConn
	b.do(func() (err error) {
		c, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, port)))
		return err
	})
	b.t.Cleanup(func() { _ = c.Close() })
	return func(wait time.Duration) bool {
		must(b.t, c.SetReadDeadline(time.Now().Add(wait)))
		_, err := c.Read(make([]byte, 100))
		return !errors.Is(err, os.ErrDeadlineExceeded)
	}
}

// Each packet is sent again with the firewall gone, to show that it was the
// firewall that stopped it.
func TestStrangersAreKeptOut(t *testing.T) {
	cases := map[string]func(t *testing.T, l *lab) (from net.Conn, to *box){
		"uplink to a client": func(_ *testing.T, l *lab) (net.Conn, *box) {
			l.internet.route(plan.Clients.String(), eastPublic)
			return l.internet.dial("udp", localClient), l.local
		},
		"uplink to a node": func(_ *testing.T, l *lab) (net.Conn, *box) {
			l.internet.route(plan.Nodes.String(), eastPublic)
			return l.internet.dial("udp", plan.IPv4(l.access.Self).String()), l.access.box
		},
		"locator traffic off the backbone": func(_ *testing.T, l *lab) (net.Conn, *box) {
			l.east.Backbone = nil
			l.east.set()
			mac := mesh.MAC(l.east.link("to2").Attrs().HardwareAddr)
			l.east.address("to2", mac.LinkLocal().String()+"/64")
			l.east.sysctl("ipv4/conf/all/rp_filter", "0")
			return l.access.dial("udp", plan.Locator(l.east.Self).String()), l.east.box
		},
		"tunnel to the uplink's address": func(t *testing.T, l *lab) (net.Conn, *box) {
			// The stranger is a node of another mesh, in which east's uplink
			// address is a locator.
			stranger := newNode(t, 9)
			stranger.Plan.ULA = netip.MustParsePrefix("fd99::/48")
			nstest.Connect(t, stranger.Namespace, "to3", l.east.Namespace, "to9")
			l.east.Uplinks = append(l.east.Uplinks, mesh.Uplink{Device: "to9"})
			l.east.set()
			l.east.address("to9", stranger.peer(l.east).Addr.String()+"/64")
			l.east.address("to9", stranger.Plan.Locator(l.east.Self).String()+"/64")
			stranger.Backbone, stranger.Root = []string{"to3"}, l.east.Self
			stranger.routeVia(l.east, l.east)
			stranger.Routes[0].Endpoint = stranger.Plan.Locator(l.east.Self)
			stranger.set()
			return stranger.dial("udp", localClient), l.local
		},
		"plain packet on the backbone": func(_ *testing.T, l *lab) (net.Conn, *box) {
			l.transit.address("to3", "172.16.0.1/24")
			l.east.sysctl("ipv4/conf/all/rp_filter", "0")
			l.east.sysctl("ipv4/conf/to2/rp_filter", "0")
			via := &netlink.Via{AddrFamily: unix.AF_INET6, Addr: l.transit.peer(l.east).Addr.AsSlice()}
			r := &netlink.Route{Dst: netlink.NewIPNet(net.ParseIP("198.51.100.1")), LinkIndex: l.transit.link("to3").Attrs().Index, Via: via}
			l.transit.do(func() error { return netlink.RouteAdd(r) })
			l.internet.route("172.16.0.0/24", eastPublic)
			return l.transit.dial("udp", "198.51.100.1"), l.internet
		},
		"client with a foreign address": func(t *testing.T, l *lab) (net.Conn, *box) {
			l.local.address("eth0", "172.16.0.1/32")
			c, err := l.local.dialWith(net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP("172.16.0.1")}}, "udp", plan.IPv4(l.access.Self).String())
			must(t, err)
			return c, l.access.box
		},
	}
	for name, prepare := range cases {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			from, to := prepare(t, l)
			arrived := to.inbox(from.RemoteAddr().(*net.UDPAddr).AddrPort().Addr().Unmap())
			gotThrough := func() error {
				if _, _ = from.Write([]byte("!")); !arrived(glance) {
					return errors.New("nothing arrived")
				}
				return nil
			}
			eventually(t, "without the firewall", func() error { l.east.flushFirewall(); return gotThrough() })
			l.east.repair()
			for arrived(glance) {
			}
			if gotThrough() == nil {
				t.Error("the packet got through")
			}
		})
	}
}

func TestEventsDoNotGrowWithTraffic(t *testing.T) {
	// From the very start, so that no event can have waited from before it.
	start := time.Now()
	l := newLab(t)
	c := l.remote.dial("udp", server)
	for range 5000 {
		seenAs(t, c, eastPublic)
	}
	for e, perSecond := range map[Event]float64{Sent{l.transit.peer(l.east)}: 2, Heard{l.transit.peer(l.east)}: 10} {
		l.transit.await(e)
		if got := l.transit.count(e); float64(got) > 2+perSecond*time.Since(start).Seconds() {
			t.Errorf("%d of %T in %v", got, e, time.Since(start))
		}
	}
}

func TestTrafficEvents(t *testing.T) {
	l := newLab(t)
	l.access.await(Sent{l.access.peer(l.transit)})
	l.access.await(Heard{l.access.peer(l.transit)})
	for _, n := range []*node{l.access, l.east} {
		l.transit.await(Sent{l.transit.peer(n)})
		l.transit.await(Heard{l.transit.peer(n)})
	}
	if n := l.transit.count(Sent{l.transit.peer(l.west)}) + l.transit.count(Heard{l.transit.peer(l.west)}); n > 0 {
		t.Errorf("%d events for an idle neighbour", n)
	}

	// With a route, by way of the root, and with neither.
	send := func(from *box, to netip.Addr) { _, _ = from.dial("udp", to.String()).Write([]byte("?")) }
	send(l.access.box, plan.IPv4(l.west.Self))
	send(l.access.box, plan.IPv6(40))
	send(l.remote, plan.IPv4(41))
	send(l.east.box, plan.IPv4(42))
	send(l.east.box, plan.IPv6(43))
	send(l.local, plan.IPv4(44))
	for n, nodes := range map[*node][]mesh.NodeID{l.access: {l.west.Self, 40, 41}, l.east: {42, 43, 44}} {
		for _, id := range nodes {
			n.await(Demand{id})
		}
	}
	if l.east.count(Demand{40})+l.east.count(Demand{41}) > 0 {
		t.Error("the root takes others' demand for its own")
	}
	for _, from := range []*box{l.local, l.remote, l.east.box} {
		if _, err := from.dialWith(net.Dialer{}, "tcp", plan.IPv4(45).String()); !errors.Is(err, unix.EHOSTUNREACH) {
			t.Errorf("a node out of reach: got %v, want unreachable", err)
		}
	}
}

func TestRestartLosesNothing(t *testing.T) {
	l := newLab(t)
	c := l.remote.dial("udp", server)
	stop, result := make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			select {
			case <-stop:
				result <- nil
				return
			default:
			}
			if as, err := ask(c, patience); err != nil || as != eastPublic {
				result <- fmt.Errorf("seen as %q: %w", as, err)
				return
			}
		}
	}()
	for _, n := range slices.Repeat(l.nodes(), 3) {
		n.stop()
		n.start()
		n.inherits(n.State)
		if changes := append(n.set(), n.repair()...); len(changes) > 0 {
			t.Errorf("a restart of %v made changes: %q", n.Self, changes)
		}
	}
	close(stop)
	must(t, <-result)
}

func TestOneDevicePerFarEnd(t *testing.T) {
	l := newLab(t)
	if l.access.link(Tunnel).Type() != "ip6tnl" {
		t.Skip("needs the module ip6_tunnel")
	}
	for _, n := range []*node{l.access, l.east} {
		n.stop()
		n.devicePerFarEnd = true
		n.start()
		n.set()
		n.inherits(n.State)
	}
	l.remote.transfers(server, eastPublic)

	// The device stays whole when one of two reasons for it goes.
	l.east.Clients = nil
	l.east.set()
	if changes := l.east.repair(); len(changes) > 0 {
		t.Errorf("left to repair: %q", changes)
	}

	l.access.v4().Gateways, l.access.v4().Preferred, l.access.Root = []mesh.NodeID{l.west.Self}, l.west.Self, 0
	l.access.Routes = l.access.Routes[1:]
	l.access.set()
	l.remote.transfers(server, westPublic)
	l.access.link(farEndName(l.west.Self))
	if l.access.Do(func() error { _, err := netlink.LinkByName(farEndName(l.east.Self)); return err }) == nil {
		t.Error("a device outlasts its far end")
	}
}
