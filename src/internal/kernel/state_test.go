package kernel

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
	"meshcluster/internal/nstest"
)

var (
	left  = mesh.Peer{Device: "mesh0", Addr: mesh.MAC{2, 0, 0, 0, 0, 0xa}.LinkLocal()}
	right = mesh.Peer{Device: "mesh0", Addr: mesh.MAC{2, 0, 0, 0, 0, 0xb}.LinkLocal()}
)

func routeTo(id mesh.NodeID, via mesh.Peer) backbone.Route {
	return backbone.Route{Node: id, Endpoint: plan.Locator(id), Via: via}
}

func only4(preferred mesh.NodeID, exit string, gateways ...mesh.NodeID) [2]Internet {
	return [2]Internet{{Gateways: gateways, Preferred: preferred, Exit: exit}}
}

// loneNode has the devices mesh0, access and wan, and nobody behind them.
func loneNode(t *testing.T) *node {
	n, outside := newNode(t, 1), newBox(t)
	for _, name := range []string{"mesh0", "access", "wan"} {
		nstest.Connect(t, n.Namespace, name, outside.Namespace, name)
	}
	mesh0 := n.link("mesh0")
	n.do(func() error { return netlink.LinkSetHardwareAddr(mesh0, net.HardwareAddr{2, 0, 0, 0, 0, 1}) })
	n.State = State{
		Backbone: []string{"mesh0"}, Access: []string{"access"}, Uplinks: []mesh.Uplink{{Device: "wan"}}, Self: 1, Plan: plan,
		Forwarding: Forwarding{
			Neighbors: []mesh.Peer{left, right}, Routes: []backbone.Route{routeTo(7, left)},
			Root: 7, Internet: only4(7, "", 7),
		},
	}
	return n
}

// holds lists our objects in the kernel, with names for device numbers.
func (n *node) holds() (lines []string) {
	n.do(func() error {
		links, linkErr := readLinks()
		found, err := n.kernel.read()
		for _, o := range found.objects() {
			line, index, ok := strings.Cut(o.String(), " dev ")
			for name, l := range links {
				if ok && fmt.Sprint(l.index) == index {
					line += " dev " + name
				}
			}
			lines = append(lines, line)
		}
		return errors.Join(linkErr, err)
	})
	slices.Sort(lines)
	return lines
}

func (n *node) inherits(want State) {
	n.t.Helper()
	var self mesh.NodeID
	var got Forwarding
	n.do(func() (err error) { self, got, err = n.kernel.Inherited(); return err })
	others := slices.DeleteFunc(slices.Clone(want.Internet[mesh.IPv4].Gateways), func(id mesh.NodeID) bool { return id == want.Self })
	for f, internet := range want.Internet {
		want.Internet[f] = Internet{Gateways: others, Preferred: internet.Preferred}
	}
	byName := cmpopts.SortSlices(func(a, b mesh.Peer) bool { return a.String() < b.String() })
	if diff := cmp.Diff(want.Forwarding, got, cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty(), byName); diff != "" || self != want.Self {
		n.t.Errorf("inherited as %v, want %v (-want +got):\n%s", self, want.Self, diff)
	}
}

func (b *box) flushFirewall() {
	b.t.Helper()
	b.do(func() error {
		var c nftables.Conn
		c.FlushRuleset()
		return c.Flush()
	})
}

// everything describes a namespace without the help of the code under test.
func (b *box) everything() (lines []string) {
	list := func() error {
		lines = nil
		links, err1 := netlink.LinkList()
		for _, l := range links {
			lines = append(lines, fmt.Sprint("link ", l.Attrs().Name, " ", l.Attrs().MTU, " ", l.Attrs().HardwareAddr))
		}
		addresses, err2 := netlink.AddrList(nil, netlink.FAMILY_ALL)
		for _, a := range addresses {
			// The kernel's own link-local addresses come when they like.
			if !a.IP.IsLinkLocalUnicast() || a.Flags&unix.IFA_F_NODAD != 0 {
				lines = append(lines, "address "+a.IPNet.String())
			}
		}
		routes, err3 := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)
		for _, r := range routes {
			if r.Protocol != unix.RTPROT_KERNEL {
				lines = append(lines, fmt.Sprint("route ", r.Table, " ", r.Dst, " ", r.Gw))
			}
		}
		rules, err4 := netlink.RuleList(netlink.FAMILY_ALL)
		for _, r := range rules {
			lines = append(lines, fmt.Sprint(r, r.Family))
		}
		neighbors, err5 := netlink.NeighList(0, netlink.FAMILY_ALL)
		for _, n := range neighbors {
			if n.State == netlink.NUD_PERMANENT {
				lines = append(lines, "neighbor "+n.String())
			}
		}
		var c nftables.Conn
		tables, err6 := c.ListTables()
		chains, err7 := c.ListChains()
		for _, table := range tables {
			lines = append(lines, "table "+table.Name)
		}
		for _, chain := range chains {
			lines = append(lines, "chain "+chain.Name)
		}
		keys, _ := filepath.Glob("/proc/sys/net/ipv[46]/conf/*/*")
		more, _ := filepath.Glob("/proc/sys/net/ipv4/i*")
		for _, key := range append(keys, more...) {
			if value, err := os.ReadFile(key); err == nil && filepath.Base(key) != "stable_secret" {
				lines = append(lines, key+"="+string(value))
			}
		}
		return errors.Join(err1, err2, err3, err4, err5, err6, err7)
	}
	// The kernel's own addresses may interrupt a list.
	eventually(b.t, "list the namespace", func() error { return b.Do(list) })
	slices.Sort(lines)
	return lines
}

func TestStates(t *testing.T) {
	const stranger = `
		address fe80::6d63:200:0:1/64 dev mesh0
		route table 254 fe80::/64 dev mesh0`
	const member = stranger + `
		address 10.213.0.1/32 dev mctun
		address fd00:0:0:1::1/128 dev mctun
		address fd00::1/128 dev mctun
		route table 26900 fd00::/64 unreachable
		IPv4 rule 26900 to 10.212.0.0/16 table 26902
		IPv4 rule 26900 to 10.213.0.0/16 table 26901
		IPv6 rule 26900 to fd00:0:0:1::/64 table 26901
		IPv6 rule 26900 to fd00::/64 table 26900
		IPv4 rule 26903 mark 0xff000000/0xff000000 table 254
		IPv6 rule 26903 mark 0xff000000/0xff000000 table 254
		IPv6 rule 26900 to fd00:0:0:2::/64 table 26902`
	const rootless = member + `
		route table 26901 10.213.0.0/16 via 10.213.0.0 dev mctun
		route table 26901 fd00:0:0:1::/64 via fd00:0:0:1:: dev mctun`
	const access = `
		address 10.212.0.1/16 dev access
		route table 26902 10.212.0.0/16 dev access
		address fd00:0:0:2::1/64 dev access
		route table 26902 fd00:0:0:2::/64 dev access
		address fe80::1/64 dev access
		route table 254 fe80::/64 dev access
		IPv4 rule 26910 iif access unreachable
		IPv6 rule 26910 iif access unreachable`
	const underSeven = member + `
		route table 26901 10.213.0.0/16 tunnel fd00::7 dev mctun
		route table 26901 10.213.0.7/32 tunnel fd00::7 dev mctun
		route table 26901 fd00:0:0:1::/64 tunnel fd00::7 dev mctun
		route table 26901 fd00:0:0:1::7/128 tunnel fd00::7 dev mctun
		route table 26900007 0.0.0.0/0 tunnel fd00::7 dev mctun
		route table 26900007 ::/0 tunnel fd00::7 dev mctun
		IPv4 rule 26902 mark 0x7000000/0xff000000 table 26900007
		IPv6 rule 26902 mark 0x7000000/0xff000000 table 26900007
		IPv4 rule 26904 from 0.0.0.0/32 iif lo no default table 254
		IPv4 rule 26909 from 0.0.0.0/32 iif lo table 26900007
		IPv4 rule 26906 from 10.213.0.1/32 iif lo table 26900007`
	under7 := func(via mesh.Peer) Forwarding {
		return Forwarding{Neighbors: []mesh.Peer{via}, Routes: []backbone.Route{routeTo(7, via)}, Root: 7, Internet: only4(7, "", 7)}
	}
	mesh0, bridge := []string{"mesh0", "missing"}, []string{"access"}
	client := func(at mesh.NodeID) map[netip.Addr]mesh.NodeID {
		return map[netip.Addr]mesh.NodeID{netip.MustParseAddr(remoteClient): at}
	}
	states := []struct {
		name  string
		state State
		want  string
	}{
		{"nothing", State{}, ""},
		{"stranger", State{Backbone: mesh0, Access: bridge}, stranger},
		{"alone", State{Backbone: mesh0, Self: 1, Plan: plan}, rootless + `
			route table 26902 10.212.0.0/16 via 10.213.0.0 dev mctun
			route table 26902 fd00:0:0:2::/64 via fd00:0:0:1:: dev mctun`},
		{"transit", State{Backbone: mesh0, Self: 1, Plan: plan, Forwarding: under7(left)}, underSeven + `
			neighbor 02:00:00:00:00:0a dev mesh0
			route table 26900 fd00::7/128 via fe80::6d63:200:0:a dev mesh0
			route table 26902 10.212.0.0/16 tunnel fd00::7 dev mctun
			route table 26902 fd00:0:0:2::/64 tunnel fd00::7 dev mctun`},
		{"access", State{Backbone: mesh0, Access: bridge, Self: 1, Plan: plan, Forwarding: under7(right)}, underSeven + access + `
			neighbor 02:00:00:00:00:0b dev mesh0
			route table 26900 fd00::7/128 via fe80::6d63:200:0:b dev mesh0
			IPv4 rule 26906 iif access table 26900007`},
		{"dead gateway", State{Backbone: mesh0, Access: bridge, Self: 1, Plan: plan, Forwarding: Forwarding{Clients: client(8)}}, rootless + access + `
			route table 26902 10.212.0.50/32 tunnel fd00::8 dev mctun`},
		{"gateway", State{Backbone: mesh0, Access: bridge, Uplinks: []mesh.Uplink{{Device: "wan"}}, Self: 1, Plan: plan, Forwarding: Forwarding{
			Internet: only4(1, "wan", 1, 7), Clients: client(9),
		}}, rootless + access + `
			route table 26902 10.212.0.50/32 tunnel fd00::9 dev mctun
			route table 26900007 0.0.0.0/0 tunnel fd00::7 dev mctun
			IPv4 rule 26901 mark 0xfc000000/0xff000000 no default table 254
			IPv4 rule 26902 mark 0xfc000000/0xff000000 table 26903
			IPv4 rule 26903 mark 0xfc000000/0xff000000 table 254
			IPv6 rule 26901 mark 0xfc000000/0xff000000 no default table 254
			IPv6 rule 26902 mark 0xfc000000/0xff000000 table 26903
			IPv6 rule 26903 mark 0xfc000000/0xff000000 table 254
			route table 26900007 ::/0 tunnel fd00::7 dev mctun
		IPv4 rule 26902 mark 0x7000000/0xff000000 table 26900007
		IPv6 rule 26902 mark 0x7000000/0xff000000 table 26900007
			IPv4 rule 26906 from 10.213.0.1/32 iif lo table 254
			IPv4 rule 26906 iif access table 254`},
	}
	n, random := loneNode(t), rand.New(rand.NewPCG(1, 2))
	for _, i := range slices.Concat(random.Perm(7*len(states)), random.Perm(len(states))) {
		s := states[i%len(states)]
		if random.IntN(4) == 0 {
			n.stop()
			n.start()
		}
		n.State = s.state
		n.set()
		var want []string
		for line := range strings.Lines(strings.TrimSpace(s.want)) {
			want = append(want, strings.TrimSpace(line))
		}
		slices.Sort(want)
		if diff := cmp.Diff(want, n.holds()); diff != "" {
			t.Fatalf("%s (-want +got):\n%s", s.name, diff)
		}
		n.inherits(s.state)
	}
}

func TestFailoverAmongManyRoutes(t *testing.T) {
	n := loneNode(t)
	n.Routes, n.Clients = nil, map[netip.Addr]mesh.NodeID{}
	for id := mesh.NodeID(2); id < 1002; id++ {
		n.Routes = append(n.Routes, routeTo(id, left))
		n.Clients[mesh.Nth(plan.Clients, uint32(id))] = id
	}
	n.settle()
	n.set()
	n.inherits(n.State)

	n.Routes[500].Via = right
	if changes := n.set(); len(changes) != 1 || !strings.Contains(changes[0], right.Addr.String()) {
		t.Errorf("one route took %q", changes)
	}
	if changes := n.repair(); len(changes) > 0 {
		t.Errorf("left to repair: %q", changes)
	}
	n.Forwarding = Forwarding{Internet: only4(1, "wan", 1)}
	n.set()
	n.inherits(n.State)
	// Events come in order, so this one follows any that the changes caused.
	n.address("wan", "192.0.2.9/24")
	n.await(Disturbed{})
	if count := n.count(Disturbed{}); count != 1 {
		t.Errorf("%d disturbances, all but one of them our own", count)
	}
}

func TestRepair(t *testing.T) {
	n := loneNode(t)
	n.set()
	want, wantHeld := n.everything(), n.holds()
	var other rtnl.Conn
	n.do(func() (err error) { other, err = rtnl.Dial(); return err })
	defer func() { must(t, other.Close()) }()
	mesh0, access := n.link("mesh0"), n.link("access")
	index := mesh0.Attrs().Index
	linkLocal := netip.PrefixFrom(n.kernel.Devices()[0].LinkLocal, 64)
	bounce := func(l netlink.Link) error { return errors.Join(netlink.LinkSetDown(l), netlink.LinkSetUp(l)) }
	tunnel := func() netlink.Link { return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: Tunnel}} }

	damage := map[string]func() error{
		"route": func() error { return other.Delete(rtnl.Route{Table: locatorTable, To: plan.Locators()}) },
		"replaced route": func() error {
			return netlink.RouteReplace(&netlink.Route{Table: nodeTable, Dst: netlink.NewIPNet(plan.IPv4(7).AsSlice()), Type: unix.RTN_BLACKHOLE})
		},
		"rule":        func() error { return other.Delete(lookUp(plan.Nodes, nodeTable)) },
		"link-local":  func() error { return other.Delete(rtnl.Address{Device: index, Prefix: linkLocal}) },
		"neighbour":   func() error { return netlink.NeighDel(&netlink.Neigh{LinkIndex: index, IP: left.Addr.AsSlice()}) },
		"tunnel":      func() error { return netlink.LinkDel(tunnel()) },
		"tunnel down": func() error { return netlink.LinkSetDown(tunnel()) },
		"backbone":    func() error { return bounce(mesh0) },
		"access":      func() error { return bounce(access) },
		"firewall":    func() error { n.flushFirewall(); return nil },
		"forwarding":  func() error { return os.WriteFile(sysctlPath("ipv4/ip_forward"), []byte("0"), 0) },
		"IPv6":        func() error { return os.WriteFile(sysctlPath("ipv6/conf/mesh0/disable_ipv6"), []byte("1"), 0) },
	}
	for _, name := range slices.Sorted(maps.Keys(damage)) {
		t.Log(name)
		n.settle()
		n.do(damage[name])
		n.await(Disturbed{})
		n.repair()
		if diff := cmp.Diff(wantHeld, n.holds()) + cmp.Diff(want, n.everything(), cmpopts.IgnoreSliceElements(func(line string) bool {
			return strings.Contains(line, "all/accept_redirects") // follows ip_forward
		})); diff != "" {
			t.Fatalf("after damage to %s (-want +got):\n%s", name, diff)
		}
	}
}

func TestDevicesComeAndGo(t *testing.T) {
	n := newNode(t, 1)
	n.Backbone, n.Neighbors, n.Routes = []string{"mesh0"}, []mesh.Peer{left}, []backbone.Route{routeTo(7, left)}
	n.set()
	if got := n.kernel.Devices(); len(got) > 0 {
		t.Errorf("devices %v, want none", got)
	}
	n.settle()
	n.sysctl("ipv6/conf/default/disable_ipv6", "1")
	pair := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "mesh0", MTU: 1400, HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1}}, PeerName: "far"}
	n.do(func() error { return netlink.LinkAdd(pair) })
	n.await(Disturbed{})
	check := func(up bool) {
		t.Helper()
		n.repair()
		want := Device{"mesh0", pair.Index, 1400, up, mesh.MAC(pair.HardwareAddr).LinkLocal(), netip.Prefix{}}
		if got := n.kernel.Devices(); !slices.Equal(got, []Device{want}) {
			t.Errorf("devices %v, want %v", got, want)
		}
	}
	check(false) // no carrier
	n.inherits(n.State)
	far := n.link("far")
	n.do(func() error { return netlink.LinkSetUp(far) })
	check(true)
	n.do(func() error { return netlink.LinkSetDown(pair) })
	check(false) // and it stays down
}

func TestDeviceWithoutMAC(t *testing.T) {
	n := newNode(t, 1)
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "mesh0"}, Mode: netlink.TUNTAP_MODE_TUN}
	if err := n.Do(func() error { return netlink.LinkAdd(tun) }); err != nil {
		t.Skipf("needs a tun device: %v", err)
	}
	n.Backbone, n.Neighbors, n.Routes = []string{"mesh0"}, []mesh.Peer{left}, []backbone.Route{routeTo(7, left)}
	n.set()
	first := n.kernel.Devices()[0].LinkLocal
	n.stop()
	n.start()
	n.set()
	if _, ok := mesh.MACOf(first); !ok || n.kernel.Devices()[0].LinkLocal != first {
		t.Errorf("address %v, then %v", first, n.kernel.Devices()[0].LinkLocal)
	}
	n.Neighbors = nil
	n.inherits(n.State)
}

func TestSetCarriesOnPastErrors(t *testing.T) {
	n := loneNode(t)
	n.set()
	good := routeTo(9, right)
	n.Routes = append(n.Routes, routeTo(8, mesh.Peer{Device: "mesh0", Addr: mesh.AllNeighbors}), good)
	if err := n.Do(func() error { return n.kernel.Set(n.State) }); !errors.Is(err, unix.EINVAL) {
		t.Errorf("got %v for a route through a multicast group", err)
	}
	n.Routes = []backbone.Route{n.Routes[0], good}
	n.inherits(n.State)
}

func TestOnlyOneKernelIsOpen(t *testing.T) {
	n := newNode(t, 1)
	if err := n.Do(func() error { _, err := Open(slog.Default()); return err }); err == nil {
		t.Error("a second Open succeeded")
	}
}

func TestCleanupLeavesNothing(t *testing.T) {
	n := loneNode(t)
	n.address("wan", westPublic+"/24")
	n.address("access", "10.212.0.1/16") // the operator's, although we would add it
	n.route("0.0.0.0/0", "192.0.2.1")
	for key, value := range map[string]string{
		"ipv4/ip_forward": "0", "ipv4/conf/all/rp_filter": "1", "ipv6/conf/mesh0/disable_ipv6": "1", "ipv6/conf/wan/accept_ra": "1",
	} {
		n.sysctl(key, value)
	}
	n.sysctl("ipv4/conf/all/accept_redirects", "0")
	// Making a first tunnel may load a module, which adds a device of its own.
	loneNode(t).set()
	want := n.everything()

	n.set()
	if !slices.Contains(n.everything(), "/proc/sys/net/ipv6/conf/wan/accept_ra=2\n") {
		t.Error("the uplink no longer heeds router advertisements")
	}
	n.flushFirewall()
	n.repair()
	n.stop()
	n.start()
	n.set()
	n.stop()
	for range 2 {
		n.do(Cleanup)
		if diff := cmp.Diff(want, n.everything()); diff != "" {
			t.Fatalf("(-before +after):\n%s", diff)
		}
	}
}

func TestMarksRunOut(t *testing.T) {
	var gateways []mesh.NodeID
	for i := range maxGateways + 1 {
		gateways = append(gateways, mesh.NodeID(1+i*maxGateways))
	}
	assigned, err := marks{}.assign(gateways)
	used := slices.Compact(slices.Sorted(maps.Values(assigned)))
	if err == nil || len(used) != maxGateways || used[0] == unmarked || used[maxGateways-1] >= exit {
		t.Errorf("marks %v, error %v", used, err)
	}
}
