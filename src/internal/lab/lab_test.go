package lab

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/lab/topology"
)

func TestMain(m *testing.M) {
	status, err := Isolate(m.Run)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func patience(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func address(node int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(node + 1)}) }

// start runs a lab with no daemons, whose nodes share a subnet and need no ARP.
func start(t *testing.T, top topology.Topology) *Lab {
	t.Parallel()
	l, err := New(top, "")
	check(t, err)
	t.Cleanup(func() { check(t, l.Close()) })
	for _, n := range l.Nodes {
		script := fmt.Sprintf("address add %s/24 dev %s\n", address(n.Index), Backbone)
		for i := range l.Nodes {
			script += fmt.Sprintf("neighbor add %s lladdr %s dev %s\n", address(i), mac(backboneMAC, i), Backbone)
		}
		_, err := n.Feed(script, "ip", "-batch", "-")
		check(t, err)
	}
	return l
}

// listen takes a new port: a child that another test has just forked may still
// hold the last one.
func listen(t *testing.T, n *Node) (conn *net.UDPConn) {
	check(t, n.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", nil)
		return err
	}))
	return conn
}

func portOf(conn *net.UDPConn) uint16 { return conn.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// arrivals sends datagrams, in rounds that fit the receiver's buffer, and
// returns the share that arrives.
func arrivals(t *testing.T, from, to *Node, destination netip.Addr, rounds int) float64 {
	const round = 100
	sender, receiver := listen(t, from), listen(t, to)
	defer sender.Close()
	defer receiver.Close()
	arrived := 0
	for range rounds {
		for range round {
			_, err := sender.WriteToUDPAddrPort([]byte{0}, netip.AddrPortFrom(destination, portOf(receiver)))
			check(t, err)
		}
		for {
			check(t, receiver.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
			if _, err := receiver.Read(make([]byte, 1)); err != nil {
				break
			}
			arrived++
		}
	}
	return float64(arrived) / float64(round*rounds)
}

var broadcast = address(254)

func TestLoss(t *testing.T) {
	top := topology.Line(3)
	top.Links[0].Delivery, top.Links[0].ReverseDelivery = 0.25, 0.8
	n := start(t, top).Nodes
	for _, c := range []struct {
		name        string
		from, to    int
		destination netip.Addr
		want        float64
	}{
		{"broadcast", 0, 1, broadcast, 0.25},
		{"reverse broadcast", 1, 0, broadcast, 0.8},
		{"broadcast on the other link", 1, 2, broadcast, 1},
		{"unicast", 0, 1, address(1), 1 - 0.75*0.75*0.75*0.75},
		{"broadcast out of range", 0, 2, broadcast, 0},
		{"unicast out of range", 0, 2, address(2), 0},
	} {
		const rounds = 15
		sixSigma := 6 * math.Sqrt(c.want*(1-c.want)/(100*rounds))
		if got := arrivals(t, n[c.from], n[c.to], c.destination, rounds); math.Abs(got-c.want) > sixSigma {
			t.Errorf("%s: %.3f arrived, want %.3f", c.name, got, c.want)
		}
	}
}

func TestSilenceAndCut(t *testing.T) {
	l := start(t, topology.Line(3))
	n := l.Nodes
	expect := func(when string, left, right float64) {
		t.Helper()
		for _, c := range []struct {
			from, to int
			want     float64
		}{{0, 1, left}, {1, 0, left}, {1, 2, right}, {2, 1, right}} {
			for _, to := range []netip.Addr{broadcast, address(c.to)} {
				if got := arrivals(t, n[c.from], n[c.to], to, 1); got != c.want {
					t.Errorf("%s: %v of what n%d sent to %s reached n%d", when, got, c.from, to, c.to)
				}
			}
		}
	}
	check(t, l.Cut(n[1], n[0], true))
	expect("cut", 0, 1)
	check(t, l.Silence(n[1], true))
	expect("silent", 0, 0)
	if out, err := n[1].Run("ip", "link", "show", Backbone); !strings.Contains(out, "LOWER_UP") {
		t.Errorf("a silent node lost its carrier: %s%v", out, err)
	}
	check(t, l.Silence(n[1], false))
	expect("awake, but still cut", 0, 1)
	check(t, l.Cut(n[0], n[1], false))
	expect("mended", 1, 1)
	if l.Cut(n[0], n[2], true) == nil {
		t.Error("cut a link that does not exist")
	}
}

// A busy machine can only slow a train down, so its least duration is certain.
func TestRateSpacesATrain(t *testing.T) {
	const frames, size, mbit = 5, 1400, 0.2
	l := start(t, topology.Line(2))
	link := topology.Perfect(0, 1)
	link.ReverseMbit = 5
	check(t, l.SetLink(link))
	link.Mbit, link.ReverseMbit = mbit, 0
	check(t, l.SetLink(link))

	sender, receiver := listen(t, l.Nodes[0]), listen(t, l.Nodes[1])
	defer sender.Close()
	defer receiver.Close()
	begin := time.Now()
	for range frames {
		_, err := sender.WriteToUDPAddrPort(make([]byte, size), netip.AddrPortFrom(address(1), portOf(receiver)))
		check(t, err)
	}
	check(t, receiver.SetReadDeadline(time.Now().Add(time.Minute)))
	for range frames {
		_, err := receiver.Read(make([]byte, size))
		check(t, err)
	}
	if took, least := time.Since(begin).Seconds(), (frames-1)*size*8/(mbit*1e6); took < least {
		t.Errorf("the train took %.3f s, want at least %.3f", took, least)
	}
	if out, err := l.medium.Run("tc", "qdisc", "show", "dev", port(0)); err != nil || strings.Contains(out, "htb") {
		t.Errorf("the other direction is still limited: %s%v", out, err)
	}
}

func TestInternet(t *testing.T) {
	l := start(t, topology.Line(2))
	gateway, ctx := l.Nodes[0], patience(t)
	if got, err := gateway.PublicAddress(ctx); got != gateway.Public {
		t.Errorf("the server saw %v (%v), want %v", got, err, gateway.Public)
	}
	if n, err := gateway.Download(ctx, 1<<20); n != 1<<20 || err != nil {
		t.Errorf("downloaded %d bytes: %v", n, err)
	}
	if _, err := l.Nodes[1].Download(ctx, 1); err == nil {
		t.Error("a node with no uplink and no daemon reached the server")
	}
	if out, err := l.Internet.Run("ip", "route", "show", "default"); out != "" || err != nil {
		t.Errorf("the internet has a way out: %s%v", out, err)
	}
	if devices, err := net.Interfaces(); len(devices) == 0 || devices[0].Flags&net.FlagUp != 0 {
		t.Errorf("the lab's own namespace is in use: %v %v", devices, err)
	}
}

func TestCongestionControl(t *testing.T) {
	l := start(t, topology.Line(1))
	check(t, l.SetCongestionControl("reno"))
	var conn net.Conn
	check(t, l.Nodes[0].Do(func() (err error) {
		conn, err = net.Dial("tcp", Server.String()+":80")
		return err
	}))
	defer conn.Close()
	check(t, Await(patience(t), func() error {
		if out, err := l.Internet.Run("ss", "--tcp", "--info"); !strings.Contains(out, "reno") {
			return fmt.Errorf("the server's sockets (%w): %s", err, out)
		}
		return nil
	}))
}

func TestStreamMeasuresAnOutage(t *testing.T) {
	const pause = 300 * time.Millisecond
	l, ctx := start(t, topology.Line(2)), patience(t)
	s, err := l.Nodes[0].Ping(address(1), time.Millisecond)
	check(t, err)
	check(t, s.Await(ctx, 10))
	check(t, l.Silence(l.Nodes[1], true))
	silent, cancel := context.WithTimeout(ctx, pause)
	defer cancel()
	if err := s.Await(silent, 1); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a silent node answered: %v", err)
	}
	check(t, l.Silence(l.Nodes[1], false))
	check(t, s.Await(ctx, 10))
	if e := s.Stop(); e.Answered < 20 || e.Answered == e.Sent || e.Outage < pause/2 {
		t.Errorf("got %+v for a pause of %v", e, pause)
	}
}

func TestRebootForgets(t *testing.T) {
	l := start(t, topology.Line(2))
	n := l.Nodes[0]
	_, err := l.AddClient(n)
	check(t, err)
	check(t, os.MkdirAll(n.Root+"/var/run", 0o755))
	check(t, n.Reboot())
	if out, err := n.Run("ip", "-4", "address", "show", Backbone); out != "" || err != nil {
		t.Errorf("an address survived: %s%v", out, err)
	}
	if _, err := os.Stat(n.Root + "/var/run"); err == nil {
		t.Error("var/run survived")
	}
	if out, err := n.Run("ip", "link", "show", "up", "master", Access); out == "" {
		t.Errorf("the client is unplugged: %v", err)
	}
	check(t, n.AwaitEcho(patience(t), Server))
	_, err = n.Run("ip", "address", "add", address(0).String()+"/24", "dev", Backbone)
	check(t, err)
	check(t, n.AwaitEcho(patience(t), address(1)))
}

func TestLease(t *testing.T) {
	l := start(t, topology.Line(1))
	n := l.Nodes[0]
	c, err := l.AddClient(n)
	check(t, err)
	_, err = n.Run("ip", "address", "add", "10.0.0.1/24", "dev", Access)
	check(t, err)
	config := l.Dir + "/udhcpd.conf"
	check(t, os.WriteFile(config, fmt.Appendf(nil, "start 10.0.0.7\nend 10.0.0.7\ninterface %s\nlease_file %s/leases\n"+
		"option subnet 255.255.255.0\noption router 10.0.0.1\n", Access, l.Dir), 0o600))
	_, err = l.Spawn(n.Host, config+".log", "busybox", "udhcpd", "-f", "-a", "1", config)
	check(t, err)
	if got, err := c.Lease(patience(t)); got.String() != "10.0.0.7" {
		t.Fatalf("leased %v: %v", got, err)
	}
	check(t, c.AwaitEcho(patience(t), n.Public)) // only by the default route
}

func TestTwoHundredNodes(t *testing.T) {
	top := topology.Grid(20, 10)
	for i := range top.Links {
		top.Links[i].Delivery, top.Links[i].Mbit = 0.99, 50
	}
	l, err := New(top, "")
	check(t, err)
	defer func() { check(t, l.Close()) }()
	for _, n := range l.Nodes[198:] {
		check(t, n.Do(func() error { return addAddress(Backbone, address(n.Index), 24) }))
	}
	check(t, l.Nodes[198].AwaitEcho(patience(t), address(199)))
}
