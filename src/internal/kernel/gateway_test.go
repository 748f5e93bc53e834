package kernel

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"meshcluster/internal/mesh"
	"meshcluster/internal/nstest"
)

// side is the lab's addresses in one family.
type side struct {
	mesh.Family
	server, remote, local, east, west string
}

var sides = []side{
	{mesh.IPv4, server, remoteClient, localClient, eastPublic, westPublic},
	{mesh.IPv6, "2001:db8::1", "fd00:0:0:2::50", "fd00:0:0:2::60", "2001:db8:e::2", "2001:db8:f::2"},
}

// dualStack gives the lab IPv6. East's default route is only for the ISP's own
// addresses, as on OpenWrt.
func dualStack(l *lab) {
	s := sides[mesh.IPv6]
	l.internet.address("lo", s.server+"/128")
	l.internet.serve(s.server)
	for c, addr := range map[*box]string{l.remote: s.remote, l.local: s.local} {
		c.address("eth0", addr+"/64")
		c.route("::/0", plan.Router6().String())
	}
	l.access.bind(l.remote, s.remote)
	l.east.bind(l.local, s.local)
	for n, addr := range map[*node]string{l.east: s.east, l.west: s.west} {
		router := netip.MustParseAddr(addr).Prev().String()
		l.internet.address(deviceTo(n), router+"/64")
		n.address("wan", addr+"/64")
		if n == l.west {
			n.route("::/0", router)
		} else {
			n.defaultFor(netip.MustParsePrefix(addr+"/64").Masked(), netip.MustParseAddr(router))
		}
		n.Clients[netip.MustParseAddr(s.remote)] = l.access.Self
	}
	l.west.Clients[netip.MustParseAddr(s.local)] = l.east.Self
	for _, n := range l.nodes() {
		n.Internet[mesh.IPv6] = n.v4().clone()
	}
}

// defaultFor adds a source-specific default route, which the library cannot.
func (b *box) defaultFor(from netip.Prefix, via netip.Addr) {
	b.do(func() error {
		header := nl.NewRtMsg()
		header.Family, header.Src_len = unix.AF_INET6, uint8(from.Bits())
		request := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_ACK)
		request.AddData(header)
		request.AddData(nl.NewRtAttr(unix.RTA_SRC, from.Addr().AsSlice()))
		request.AddData(nl.NewRtAttr(unix.RTA_GATEWAY, via.AsSlice()))
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
}

func inBothFamilies(t *testing.T, test func(*testing.T, *lab, side), prepare ...func(*lab)) {
	for _, s := range sides {
		t.Run(s.String(), func(t *testing.T) {
			l := newLab(t, append([]func(*lab){dualStack}, prepare...)...)
			l.remote.reaches(s.server, s.east)
			test(t, l, s)
		})
	}
}

func (n *node) change(f mesh.Family, edit func(*Internet)) {
	edit(&n.Internet[f])
	n.set()
}

// stream is a TCP connection that is known to work, and then says nothing.
func (b *box) stream(addr string) net.Conn {
	c := b.dial("tcp", addr)
	_, err := io.ReadFull(c, make([]byte, 40))
	must(b.t, errors.Join(err, c.SetDeadline(time.Now().Add(patience))))
	return c
}

func echoes(t *testing.T, c net.Conn) {
	t.Helper()
	_, err := c.Write([]byte("!"))
	must(t, err)
	_, err = c.Read(make([]byte, 1))
	must(t, err)
}

func (b *box) isRefused(addr string) {
	b.t.Helper()
	_, err := b.dialWith(net.Dialer{}, "tcp", addr)
	if !errors.Is(err, unix.EHOSTUNREACH) && !errors.Is(err, unix.ENETUNREACH) && !errors.Is(err, unix.EACCES) {
		b.t.Errorf("calling %s: got %v, want a refusal", addr, err)
	}
}

func TestAGatewayDrainsAndThenResets(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		var streams, flows []net.Conn
		for _, b := range []*box{l.remote, l.access.box} {
			b.transfers(s.server, s.east)
			streams, flows = append(streams, b.stream(s.server)), append(flows, b.dial("udp", s.server))
		}
		check := func(want string) {
			t.Helper()
			for i := range flows {
				seenAs(t, flows[i], want)
				echoes(t, streams[i])
			}
		}
		check(s.east)
		l.access.change(s.Family, func(i *Internet) { i.Preferred = l.west.Self })
		check(s.east)
		l.access.change(s.Family, func(i *Internet) { i.Draining = []mesh.NodeID{l.east.Self} })
		check(s.west)

		other := l.remote.stream(sides[1-s.Family].server)
		l.access.change(s.Family, func(i *Internet) { i.Gateways, i.Draining = nil, nil })
		for _, c := range streams {
			if _, err := c.Read(make([]byte, 1)); !errors.Is(err, unix.ECONNRESET) {
				t.Errorf("a silent connection from %v got %v, want a reset", c.LocalAddr(), err)
			}
		}
		echoes(t, other)
	})
}

func TestSharesSpreadNewConnections(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		byWest := func() (count int) {
			for range 200 {
				seen, err := ask(l.remote.dial("udp", s.server), patience)
				if must(t, err); seen == s.west {
					count++
				}
			}
			return count
		}
		l.access.change(s.Family, func(i *Internet) { i.Shares = []Share{{l.east.Self, 25}, {l.west.Self, 75}} })
		west := byWest()
		if west < 115 || west > 185 { // more than five deviations
			t.Errorf("%d of 200 went west, want about 150", west)
		}
		l.access.await(Outbound{})
		l.access.do(func() error {
			counts, err := l.access.kernel.Connections()
			if counts[l.west.Self] != west {
				t.Errorf("counted %v, want %d for west", counts, west)
			}
			return err
		})

		l.access.PerClient = true
		l.access.set()
		if west := byWest(); west != 0 && west != 200 {
			t.Errorf("%d of one client's 200 went west", west)
		}
	})
}

func TestRoutedClientsAnswerByTheWayTheyWereCalled(t *testing.T) {
	inBothFamilies(t, func(_ *testing.T, l *lab, s side) {
		l.internet.route(plan.Clients.String(), westPublic)
		l.internet.route(plan.Clients6().String(), sides[mesh.IPv6].west)
		for c, addr := range map[*box]string{l.remote: s.remote, l.local: s.local} {
			c.serve(addr) // whose own choice is east, which translates
			l.internet.transfers(addr, netip.MustParseAddr(s.west).Prev().String())
		}
		l.access.change(s.Family, func(i *Internet) { i.Preferred = l.west.Self })
		l.remote.transfers(s.server, s.remote)
		l.access.transfers(s.server, s.west)
	}, func(l *lab) { l.west.Uplinks[0].Routed = [2]bool{true, true} })
}

func TestTheOwnersHomeIsClosedUnlessOpened(t *testing.T) {
	inBothFamilies(t, func(_ *testing.T, l *lab, s side) {
		home := [...]string{"192.168.178.20", "2001:db8:e::20"}[s.Family]
		l.internet.address(deviceTo(l.east), host(netip.MustParseAddr(home)).String())
		l.internet.serve(home)
		l.remote.isRefused(home)
		l.local.isRefused(home)
		for _, open := range []mesh.Uplink{{AllowHome: true}, {Probes: []netip.Addr{netip.MustParseAddr(home).Next()}}} {
			open.Device = "wan"
			l.east.Uplinks = []mesh.Uplink{open}
			l.east.set()
			l.remote.transfers(home, s.east)
		}
	})
}

func TestAnnouncedNetworkIsReachedThroughItsGateway(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		p := netip.MustParsePrefix([...]string{"192.168.5.0/24", "fd05::/64"}[s.Family])
		router, printer := p.Addr().Next(), p.Addr().Next().Next()
		lan := newBox(t)
		nstest.Connect(t, l.west.Namespace, "lan", lan.Namespace, "eth0")
		l.west.address("lan", netip.PrefixFrom(router, p.Bits()).String())
		lan.address("eth0", netip.PrefixFrom(printer, p.Bits()).String())
		lan.serve(printer.String())
		l.remote.isRefused(printer.String())

		l.west.Uplinks[0].Networks = []netip.Prefix{p}
		for _, n := range l.nodes() {
			n.Networks = map[netip.Prefix]mesh.NodeID{p: l.west.Self}
			n.set()
		}
		l.access.Internet = [2]Internet{} // it needs no internet
		l.access.set()
		for _, b := range []*box{l.remote, l.access.box, l.local, l.east.box} {
			b.transfers(printer.String(), router.String())
		}
		l.access.do(func() error {
			_, f, err := l.access.kernel.Inherited()
			if f.Networks[p] != l.west.Self {
				t.Errorf("inherited %v", f.Networks)
			}
			return err
		})
	})
}

func TestSpareUplinkCarriesWhatMainWouldNot(t *testing.T) {
	l := newLab(t)
	nstest.Connect(t, l.east.Namespace, "lte", l.internet.Namespace, "lte")
	l.internet.address("lte", "100.64.0.1/24")
	l.east.address("lte", "100.64.0.2/24")
	l.east.do(func() error { return netlink.RouteAdd(&netlink.Route{Gw: net.ParseIP("100.64.0.1"), Priority: 20}) })
	l.east.Uplinks, l.east.v4().Exit = append(l.east.Uplinks, mesh.Uplink{Device: "lte"}), "lte"
	l.east.set()
	for _, b := range []*box{l.remote, l.local, l.east.box} {
		b.transfers(server, "100.64.0.2")
	}
}

func TestNarrowUplinkNeedsNoICMP(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		headers := [...]int{20, 40}[s.Family] + 20 + 12
		for _, b := range []*box{l.remote, l.local} {
			if mss := socketOption(t, b.dial("tcp", s.server), unix.IPPROTO_TCP, unix.TCP_MAXSEG); mss != 1400-headers {
				t.Errorf("segments of %d, want %d", mss, 1400-headers)
			}
			b.transfers(s.server, s.east)
		}
	}, func(l *lab) { l.east.mtu("wan", 1400) })
}

func TestWideBackboneCarriesFullPackets(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		c := l.remote.dial("udp", s.server)
		eventually(t, "1500 bytes", func() error {
			_, err := c.Write(make([]byte, 1500-8-[...]int{20, 40}[s.Family]))
			_, readErr := ask(c, time.Second)
			return errors.Join(err, readErr)
		})
		level, option := [...]int{unix.IPPROTO_IP, unix.IPPROTO_IPV6}[s.Family], [...]int{unix.IP_MTU, unix.IPV6_MTU}[s.Family]
		if mtu := socketOption(t, c, level, option); mtu != 1500 {
			t.Errorf("the path's MTU is %d", mtu)
		}
	}, func(l *lab) {
		for _, n := range l.nodes() {
			for _, name := range n.Backbone {
				n.mtu(name, 1560)
			}
		}
	})
}

// tap returns the IP packets that arrive on a device, one a call.
func (b *box) tap(device string) func() []byte {
	var c *packet.Conn
	index := b.link(device).Attrs().Index
	b.do(func() (err error) {
		c, err = packet.Listen(&net.Interface{Index: index}, packet.Datagram, unix.ETH_P_ALL, nil)
		return err
	})
	b.t.Cleanup(func() { _ = c.Close() })
	must(b.t, c.SetDeadline(time.Now().Add(patience)))
	return func() []byte {
		p := make([]byte, 2000)
		n, _, err := c.ReadFrom(p)
		must(b.t, err)
		return p[:n]
	}
}

func TestDSCPAndECNCrossTheTunnel(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		if l.access.kernel.keepsHeaders {
			t.Skip("needs root outside a user namespace")
		}
		backbone, uplink := l.transit.tap(deviceTo(l.access)), l.internet.tap(deviceTo(l.east))
		for _, class := range []int{0xb8 | 2, 0x44 | 1, 0} {
			c, text := l.remote.dial("udp", s.server), fmt.Sprint("class ", class, ".")
			raw, err := c.(*net.UDPConn).SyscallConn()
			must(t, errors.Join(err, raw.Control(func(fd uintptr) {
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, class) // one of the two applies
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_TCLASS, class)
			})))
			_, err = c.Write([]byte(text))
			must(t, err)
			for where, next := range map[string]func() []byte{"backbone": backbone, "uplink": uplink} {
				p := next()
				for !strings.Contains(string(p), text) {
					p = next()
				}
				got := p[1]
				if p[0]>>4 == 6 {
					got = p[0]<<4 | p[1]>>4
				}
				if int(got) != class {
					t.Errorf("class %#x is %#x on the %s", class, got, where)
				}
			}
		}
	})
}

// encrypt gives each node a key, and the others' public ones.
func encrypt(l *lab) {
	keys := map[mesh.NodeID]Key{}
	for _, n := range l.nodes() {
		private, err := wgtypes.GeneratePrivateKey()
		must(n.t, err)
		n.PrivateKey, keys[n.Self] = Key(private), Key(private.PublicKey())
	}
	for _, n := range l.nodes() {
		n.Keys = maps.Clone(keys)
		delete(n.Keys, n.Self)
	}
}

func TestEncryptionShowsNoPlainText(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, l *lab, s side) {
		encrypt(l)
		var err error
		for _, n := range l.nodes() {
			err = errors.Join(err, n.Do(func() error { return n.kernel.Set(n.State) }))
		}
		next := l.transit.tap(deviceTo(l.access))
		c := l.remote.dial("udp", s.server)
		_, _ = c.Write([]byte("secret"))
		if errors.Is(err, ErrNoWireGuard) {
			t.Log("this kernel has no WireGuard, so nothing may get through")
			if seen, err := ask(c, glance); err == nil {
				t.Errorf("answered as %s", seen)
			}
		} else {
			must(t, err)
			seenAs(t, c, s.east)
			l.access.stop()
			l.access.start()
			if changes := l.access.set(); len(changes) > 0 {
				t.Errorf("a restart changed %q", changes)
			}
		}

		_, _ = l.access.dial("udp", fmt.Sprint(l.access.peer(l.transit).Addr, "%", l.access.link("to2").Attrs().Index)).Write([]byte("the end"))
		for p := ""; !strings.Contains(p, "the end"); p = string(next()) {
			if strings.Contains(p, "secret") || strings.Contains(p, string(netip.MustParseAddr(s.server).AsSlice())) {
				t.Fatalf("the transit node saw %q", p)
			}
		}
		if err == nil {
			l.remote.transfers(s.server, s.east)
			l.access.transfers(s.server, s.east)
		}
	})
}

func TestTableLoadsInAUserNamespace(t *testing.T) {
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^TestEveryoneReachesTheInternet$")
	root := []syscall.SysProcIDMap{{Size: 1}}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNET, UidMappings: root, GidMappings: root}
	out, err := cmd.CombinedOutput()
	if _, ran := errors.AsType[*exec.ExitError](err); err != nil && !ran {
		t.Skip("no user namespaces:", err)
	}
	if !strings.Contains(string(out), "--- PASS") {
		t.Errorf("%v\n%s", err, out)
	}
}
