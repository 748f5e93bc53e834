package kernel

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/nstest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

var plan = mesh.Plan{
	ULA:     netip.MustParsePrefix("fd00::/48"),
	Clients: netip.MustParsePrefix("10.212.0.0/16"),
	Nodes:   netip.MustParsePrefix("10.213.0.0/16"),
}

const (
	patience = 30 * time.Second // for what must happen
	glance   = 300 * time.Millisecond

	server       = "203.0.113.1"
	remoteClient = "10.212.0.50"
	localClient  = "10.212.0.60"
	eastPublic   = "198.51.100.2"
	westPublic   = "192.0.2.2"
	port         = 7000
)

// box is a network namespace.
type box struct {
	*nstest.Namespace
	t *testing.T
}

func newBox(t *testing.T) *box { return &box{nstest.New(t), t} }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, try func() error) {
	t.Helper()
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if err := try(); err == nil {
			return
		} else if time.Since(start) > patience {
			t.Fatalf("%s: %v", what, err)
		}
	}
}

func (b *box) do(f func() error) {
	b.t.Helper()
	must(b.t, b.Do(f))
}

func (b *box) link(name string) (l netlink.Link) {
	b.t.Helper()
	b.do(func() (err error) { l, err = netlink.LinkByName(name); return err })
	return l
}

func (b *box) address(device, prefix string) {
	b.t.Helper()
	l := b.link(device)
	addr, err := netlink.ParseAddr(prefix)
	must(b.t, err)
	addr.Flags = unix.IFA_F_NODAD
	b.do(func() error { return netlink.AddrAdd(l, addr) })
	eventually(b.t, "binding to "+prefix, func() error {
		return b.Do(func() error {
			c, err := net.ListenUDP("udp", &net.UDPAddr{IP: addr.IP, Zone: fmt.Sprint(l.Attrs().Index)})
			if err == nil {
				err = c.Close()
			}
			return err
		})
	})
}

func (b *box) route(prefix, via string) {
	b.t.Helper()
	_, to, err := net.ParseCIDR(prefix)
	must(b.t, err)
	b.do(func() error { return netlink.RouteReplace(&netlink.Route{Dst: to, Gw: net.ParseIP(via)}) })
}

func (b *box) mtu(device string, mtu int) {
	b.t.Helper()
	l := b.link(device)
	b.do(func() error { return netlink.LinkSetMTU(l, mtu) })
}

func (b *box) sysctl(key, value string) {
	b.t.Helper()
	b.do(func() error { return os.WriteFile(sysctlPath(key), []byte(value), 0) })
}

// serve answers each UDP datagram with its source address. It answers each TCP
// connection in the same way, and then echoes it.
func (b *box) serve(addr string) {
	b.t.Helper()
	at := netip.AddrPortFrom(netip.MustParseAddr(addr), port)
	var udp *net.UDPConn
	var tcp *net.TCPListener
	b.do(func() (err error) { udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(at)); return err })
	b.do(func() (err error) { tcp, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at)); return err })
	b.t.Cleanup(func() { _, _ = udp.Close(), tcp.Close() })
	go func() {
		for buf := make([]byte, 2000); ; {
			_, from, err := udp.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = udp.WriteToUDPAddrPort([]byte(from.Addr().String()), from)
		}
	}()
	go func() {
		for {
			c, err := tcp.Accept()
			if err != nil {
				return
			}
			go func() {
				_, _ = fmt.Fprintf(c, "%-40s", c.RemoteAddr().(*net.TCPAddr).IP)
				_, _ = io.Copy(c, struct{ io.Reader }{c})
				_ = c.Close()
			}()
		}
	}()
}

func (b *box) dialWith(d net.Dialer, network, addr string) (c net.Conn, err error) {
	d.Timeout = patience
	err = b.Do(func() error {
		c, err = d.Dial(network, netip.AddrPortFrom(netip.MustParseAddr(addr), port).String())
		return err
	})
	if err == nil {
		b.t.Cleanup(func() { _ = c.Close() })
	}
	return c, err
}

func (b *box) dial(network, addr string) net.Conn {
	b.t.Helper()
	c, err := b.dialWith(net.Dialer{}, network, addr)
	must(b.t, err)
	return c
}

// ask returns the address under which a UDP server knows the caller.
func ask(c net.Conn, wait time.Duration) (string, error) {
	if _, err := c.Write([]byte("?")); err != nil {
		return "", err
	}
	buf := make([]byte, 100)
	_ = c.SetReadDeadline(time.Now().Add(wait))
	n, err := c.Read(buf)
	return string(buf[:n]), err
}

func seenAs(t *testing.T, c net.Conn, want string) {
	t.Helper()
	var got string
	eventually(t, fmt.Sprint(c.LocalAddr(), " to ", c.RemoteAddr()), func() (err error) { got, err = ask(c, time.Second); return err })
	if got != want {
		t.Fatalf("%v knows %v as %s, want %s", c.RemoteAddr(), c.LocalAddr(), got, want)
	}
}

func (b *box) reaches(addr, as string) {
	b.t.Helper()
	seenAs(b.t, b.dial("udp", addr), as)
}

// transfers sends enough both ways to need full segments.
func (b *box) transfers(addr, as string) {
	b.t.Helper()
	const size = 100_000
	c := b.dial("tcp", addr)
	must(b.t, c.SetDeadline(time.Now().Add(patience)))
	go func() { _, _ = c.Write(make([]byte, size)) }()
	back := make([]byte, 40+size)
	_, err := io.ReadFull(c, back)
	must(b.t, err)
	if got := strings.TrimSpace(string(back[:40])); got != as {
		b.t.Fatalf("%s knows the caller as %s, want %s", addr, got, as)
	}
}

// node is a box with a Kernel.
type node struct {
	*box
	State
	kernel          *Kernel
	devicePerFarEnd bool
	stop            func()

	mu      sync.Mutex
	events  []Event
	changes []string // from the debug log
}

func newNode(t *testing.T, id mesh.NodeID) *node {
	n := &node{box: newBox(t), State: State{Self: id, Plan: plan}}
	n.start()
	t.Cleanup(func() { n.stop() })
	return n
}

func (n *node) Write(line []byte) (int, error) {
	if _, change, ok := strings.Cut(string(line), `msg="kernel change" `); ok {
		n.changes = append(n.changes, strings.TrimSpace(change))
	}
	return len(line), nil
}

func (n *node) start() {
	n.t.Helper()
	log := slog.New(slog.NewTextHandler(n, &slog.HandlerOptions{Level: slog.LevelDebug}))
	n.do(func() (err error) { n.kernel, err = Open(log); return err })
	if n.devicePerFarEnd {
		n.kernel.devicePerFarEnd = true
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() {
		done <- n.kernel.Watch(ctx, func(e Event) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.events = append(n.events, e)
		})
	}()
	n.stop = sync.OnceFunc(func() {
		cancel()
		must(n.t, errors.Join(<-done, n.kernel.Close()))
	})
}

// set applies the node's State, and returns the changes that this took.
func (n *node) set() []string {
	n.t.Helper()
	n.changes = nil
	n.do(func() error { return n.kernel.Set(n.State) })
	return n.changes
}

func (n *node) repair() []string {
	n.t.Helper()
	n.changes = nil
	n.do(n.kernel.Repair)
	return n.changes
}

func (n *node) count(e Event) (count int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, seen := range n.events {
		if seen == e {
			count++
		}
	}
	return count
}

func (n *node) await(e Event) {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("%T%v", e, e), func() error {
		if n.count(e) == 0 {
			return errors.New("no such event")
		}
		return nil
	})
}

// settle waits until events have stopped coming, and forgets them.
func (n *node) settle() {
	for quiet := false; !quiet; {
		time.Sleep(glance)
		n.mu.Lock()
		quiet, n.events = len(n.events) == 0, nil
		n.mu.Unlock()
	}
}

// peer is other, as a neighbour of n.
func (n *node) peer(other *node) mesh.Peer {
	mac := mesh.MAC(other.link(deviceTo(n)).Attrs().HardwareAddr)
	return mesh.Peer{Device: deviceTo(other), Addr: mac.LinkLocal()}
}

func (n *node) v4() *Internet { return &n.Internet[mesh.IPv4] }

func deviceTo(n *node) string { return fmt.Sprint("to", int(n.Self)) }

func join(a, b *node) {
	nstest.Connect(a.t, a.Namespace, deviceTo(b), b.Namespace, deviceTo(a))
	a.Backbone, a.Neighbors = append(a.Backbone, deviceTo(b)), append(a.Neighbors, a.peer(b))
	b.Backbone, b.Neighbors = append(b.Backbone, deviceTo(a)), append(b.Neighbors, b.peer(a))
}

func (n *node) routeVia(next *node, to ...*node) {
	for _, far := range to {
		n.Routes = append(n.Routes, backbone.Route{Node: far.Self, Endpoint: plan.Locator(far.Self), Via: n.peer(next)})
	}
	slices.SortFunc(n.Routes, byNode)
}

func (n *node) client(addr string) *box {
	c := newBox(n.t)
	nstest.Connect(n.t, n.Namespace, "access", c.Namespace, "eth0")
	c.address("eth0", addr+"/16")
	c.route("0.0.0.0/0", plan.Router().String())
	n.Access = []string{"access"}
	n.bind(c, addr)
	return c
}

func (n *node) bind(client *box, addr string) {
	mac := mesh.MAC(client.link("eth0").Attrs().HardwareAddr)
	n.Bindings = append(n.Bindings, mesh.Binding{Addr: netip.MustParseAddr(addr), MAC: mac, Device: "access"})
}

func (n *node) uplink(isp *box, addr string) {
	router := netip.MustParseAddr(addr).Prev().String()
	nstest.Connect(n.t, n.Namespace, "wan", isp.Namespace, deviceTo(n))
	isp.address(deviceTo(n), router+"/24")
	n.address("wan", addr+"/24")
	n.route("0.0.0.0/0", router)
	n.Uplinks = []mesh.Uplink{{Device: "wan"}}
}

// lab is a mesh whose transit node has routes, but no tunnel traffic:
//
//	remote - access - transit - east - internet
//	                     |        `- local
//	                    west - internet
type lab struct {
	access, transit, east, west *node
	remote, local, internet     *box
}

func (l *lab) nodes() []*node { return []*node{l.access, l.transit, l.east, l.west} }

// newLab lets prepare change the lab before the first Set.
func newLab(t *testing.T, prepare ...func(*lab)) *lab {
	// The two gateways would like the same mark.
	l := &lab{access: newNode(t, 1), transit: newNode(t, 2), east: newNode(t, 3), west: newNode(t, 3+maxGateways), internet: newBox(t)}
	l.remote, l.local = l.access.client(remoteClient), l.east.client(localClient)
	l.internet.address("lo", server+"/32")
	l.internet.serve(server)
	l.east.uplink(l.internet, eastPublic)
	l.west.uplink(l.internet, westPublic)
	for _, n := range []*node{l.access, l.east, l.west} {
		join(n, l.transit)
		l.transit.routeVia(n, n)
	}
	l.access.routeVia(l.transit, l.east, l.west)
	for _, n := range l.nodes() {
		n.sysctl("ipv4/conf/all/rp_filter", "1")
		n.v4().Gateways, n.v4().Preferred, n.Root = []mesh.NodeID{l.east.Self, l.west.Self}, l.east.Self, l.east.Self
	}
	l.east.routeVia(l.transit, l.access, l.transit, l.west)
	l.west.routeVia(l.transit, l.access, l.transit, l.east)
	for _, n := range []*node{l.east, l.west} {
		n.v4().Exit, n.v4().Preferred, n.Root = "wan", n.Self, 0
		n.Clients = map[netip.Addr]mesh.NodeID{netip.MustParseAddr(remoteClient): l.access.Self}
	}
	l.west.Clients[netip.MustParseAddr(localClient)] = l.east.Self
	for _, f := range prepare {
		f(l)
	}
	for _, n := range l.nodes() {
		n.set()
	}
	l.remote.reaches(server, eastPublic)
	return l
}
