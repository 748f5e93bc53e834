package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

// twoGateways is a world with both families, whose daemons have not started:
//
//	near - edge - left  - far
//	           `- right -'
type twoGateways struct {
	*world
	near, edge, left, right, far *lab.Node
}

func newTwoGateways(t *testing.T) twoGateways {
	t.Helper()
	top := topology.Topology{Nodes: []topology.Node{{Name: "far", Gateway: true}, {Name: "left"}, {Name: "right"}, {Name: "edge"}, {Name: "near", Gateway: true}}}
	for _, ends := range [][2]int{{0, 1}, {0, 2}, {1, 3}, {2, 3}, {3, 4}} {
		top.Links = append(top.Links, topology.Perfect(ends[0], ends[1]))
	}
	w := newWorld(t, top)
	n := w.lab.Nodes
	w.check(errors.Join(w.lab.AddIPv6(n[0]), w.lab.AddIPv6(n[4])))
	return twoGateways{w, n[4], n[3], n[1], n[2], n[0]}
}

func serverFor(public netip.Addr) netip.Addr {
	if public.Is6() {
		return lab.Server6
	}
	return lab.Server
}

// awaitExit waits until a host's new flows are seen under each of the addresses.
func (w *world) awaitExit(h *lab.Host, publics ...netip.Addr) {
	w.Helper()
	for _, public := range publics {
		w.await(func() error {
			ctx, cancel := context.WithTimeout(w.ctx, time.Second)
			defer cancel()
			f, err := h.OpenFlow(ctx, "udp", serverFor(public))
			if err == nil && f.Public.Addr() != public {
				err = fmt.Errorf("%s is seen as %v, want %v", h.Name, f.Public, public)
			}
			return errors.Join(err, closeFlow(f))
		})
	}
}

func closeFlow(f *lab.Flow) error {
	if f == nil {
		return nil
	}
	return f.Close()
}

// flows opens some flows of a kind, which must be seen under an address.
func (w *world) flows(h *lab.Host, network string, count int, public netip.Addr) (flows []*lab.Flow) {
	w.Helper()
	for range count {
		f, err := h.OpenFlow(w.ctx, network, serverFor(public))
		w.check(err)
		w.Cleanup(func() { f.Close() })
		if flows = append(flows, f); f.Public.Addr() != public {
			w.Fatalf("a new flow of %s is seen as %v, want %v", h.Name, f.Public, public)
		}
	}
	return flows
}

func (w *world) expectIntact(when string, flows []*lab.Flow) {
	w.Helper()
	for _, f := range flows {
		if err := f.Intact(w.ctx); err != nil {
			w.Fatalf("%s: %v", when, err)
		}
	}
}

type gatewayLine struct {
	Name, Health, Reason string
	Share, Connections   int
	Capacity             float64 `json:"capacity_mbit"`
	RoundTrip            float64 `json:"round_trip_ms"`
}

func (w *world) awaitGateway(n, gateway *lab.Node, ok func(gatewayLine) bool) {
	w.Helper()
	w.await(func() error {
		var v struct{ Gateways []gatewayLine }
		err := n.Query("gateways", &v)
		for _, g := range v.Gateways {
			if g.Name == gateway.Name && ok(g) {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("%s sees the gateways %+v", n.Name, v.Gateways))
	})
}

func (w *world) awaitLog(n *lab.Node, text string) {
	w.Helper()
	w.await(func() error {
		if !strings.Contains(w.log(n), text) {
			return fmt.Errorf("%s has not logged %q", n.Name, text)
		}
		return nil
	})
}

// reconfigure changes a running node's uplink options, and appends to its file.
func (w *world) reconfigure(n *lab.Node, uplinkOptions, extra string) {
	w.Helper()
	n.UplinkOptions = uplinkOptions
	w.check(errors.Join(n.Configure(extra), n.Daemon.Signal(syscall.SIGHUP)))
}

func TestFlowsKeepTheirGateway(t *testing.T) {
	w := newTwoGateways(t)
	w.check(w.lab.FailISP(w.near, w.near.Public, w.near.Public6))
	w.start() // also near, whose own programs go through the mesh
	client := w.client(w.edge).Host
	w.awaitExit(w.edge.Host, w.far.Public, w.far.Public6)
	var flows []*lab.Flow
	for _, network := range []string{"tcp", "udp"} {
		flows = append(flows, w.flows(client, network, 10, w.far.Public)...)
		flows = append(flows, w.flows(w.edge.Host, network, 5, w.far.Public6)...)
		flows = append(flows, w.flows(w.near.Host, network, 1, w.far.Public)...)
	}

	w.check(w.lab.FailISP(w.near))
	w.awaitExit(client, w.near.Public)
	w.awaitExit(w.edge.Host, w.near.Public6)
	w.expectIntact("with a nearer gateway", flows)
	w.awaitGateway(w.edge, w.far, func(g gatewayLine) bool { return g.Connections >= 30 && g.Share == 0 && g.RoundTrip > 0 })

	for _, n := range []*lab.Node{w.edge, w.left, w.right, w.far} {
		w.check(n.Stop(syscall.SIGKILL))
		w.expectIntact("without the daemon of "+n.Name, flows)
		w.check(n.Start())
		w.awaitGateway(n, w.far, func(g gatewayLine) bool { return g.Health == "healthy" })
		w.expectIntact("with a new daemon on "+n.Name, flows)
	}
	for _, n := range []*lab.Node{w.left, w.right} {
		w.check(w.lab.Silence(n, true))
		w.expectIntact("without "+n.Name, flows)
		w.check(w.lab.Silence(n, false))
		w.awaitRoute(n, lab.Route{Name: "far", Via: "far"})
	}
	w.check(w.lab.Silence(w.far, true))
	for _, f := range flows {
		fmt.Fprintln(f, "anyone?")
	}
	w.awaitGateway(w.edge, w.far, func(g gatewayLine) bool { return g.Health == "unreachable" })
	w.check(w.lab.Silence(w.far, false))
	w.awaitGateway(w.edge, w.far, func(g gatewayLine) bool { return g.Health == "healthy" })
	w.expectIntact("after a short absence", flows)
}

func TestDeadISPDropsOutAndReturns(t *testing.T) {
	w := newTwoGateways(t)
	w.start()
	remote, local := w.client(w.edge).Host, w.client(w.near).Host
	w.awaitExit(remote, w.near.Public)
	w.awaitExit(w.edge.Host, w.near.Public6)
	udp, ping := w.flows(remote, "udp", 1, w.near.Public)[0], w.ping(remote, lab.Server)
	silent := append(w.flows(remote, "tcp", 1, w.near.Public), w.flows(local, "tcp", 1, w.near.Public)...)
	otherFamily := w.flows(w.edge.Host, "tcp", 1, w.near.Public6)

	w.check(w.lab.FailISP(w.near, w.near.Public))
	w.check(ping.Await(w.ctx, 20))
	if seen, err := udp.Ask(w.ctx); err != nil || seen.Addr() != w.far.Public {
		t.Errorf("a UDP flow is seen as %v, %v", seen, err)
	}
	w.awaitExit(local, w.far.Public)
	for _, f := range silent {
		w.check(f.SetReadDeadline(time.Now().Add(time.Minute)))
		if _, err := f.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("a silent connection from %v got %v, want a reset", f.LocalAddr(), err)
		}
	}
	w.expectIntact("IPv6, with IPv4 dead", otherFamily)
	w.awaitExit(w.edge.Host, w.near.Public6)

	w.check(w.lab.FailISP(w.near))
	w.awaitExit(remote, w.near.Public)
	w.run(w.near.Host, "ip address flush dev wan scope global")
	w.awaitExit(remote, w.far.Public)
	w.run(w.near.Host, "ip address add 198.51.100.99/24 dev wan")
	w.run(w.near.Host, "ip route add default via 198.51.100.1")
	w.awaitExit(remote, netip.MustParseAddr("198.51.100.99"))
}

func TestFullUplinkIsAliveAndShares(t *testing.T) {
	w := newTwoGateways(t)
	w.check(w.lab.ShapeUplink(w.near, 2, time.Second))
	w.start()
	client := w.client(w.edge).Host
	w.awaitExit(client, w.near.Public)
	flows := w.flows(client, "udp", 20, w.near.Public)

	ctx, stop := context.WithCancel(w.ctx)
	defer stop()
	w.check(w.lab.SetCongestionControl("cubic"))
	for range 8 {
		go client.DownloadUntil(ctx)
	}
	w.awaitGateway(w.edge, w.near, func(g gatewayLine) bool {
		return g.Health == "crowded" && g.Capacity > 1.5 && g.Capacity < 2.5 && g.Share < 100
	})
	w.awaitExit(client, w.far.Public)
	w.expectIntact("on a full uplink", flows[:2])
	if strings.Contains(w.log(w.near), "dead") {
		t.Error("the full uplink was taken for dead")
	}
}

func TestBackupServesOnlyForWantOfAnother(t *testing.T) {
	w := newTwoGateways(t)
	w.near.UplinkOptions = "option backup 'yes'"
	w.check(w.near.Configure(""))
	w.start()
	w.awaitGateway(w.edge, w.near, func(g gatewayLine) bool { return g.Reason == "backup only" })
	local := w.client(w.near).Host
	w.awaitExit(local, w.far.Public)
	w.check(w.lab.FailISP(w.far, w.far.Public))
	w.awaitExit(local, w.near.Public)

	// With no gateway, the answer is "unreachable", and the mesh itself goes on.
	w.check(w.lab.FailISP(w.near, w.near.Public))
	w.await(func() error {
		ctx, cancel := context.WithTimeout(w.ctx, time.Second)
		defer cancel()
		if f, err := local.OpenFlow(ctx, "tcp", lab.Server); !errors.Is(err, syscall.ENETUNREACH) && !errors.Is(err, syscall.EHOSTUNREACH) {
			return errors.Join(fmt.Errorf("got %w, want unreachable", err), closeFlow(f))
		}
		return nil
	})
	w.check(w.left.AwaitEcho(w.ctx, w.status(w.near).IPv4))

	w.check(errors.Join(w.lab.FailISP(w.far), w.lab.FailISP(w.near)))
	w.awaitExit(local, w.far.Public)
}

func TestUplinkThatLeadsBackIntoTheMeshIsNone(t *testing.T) {
	for name, nat := range map[string]bool{"directly": false, "through a router": true} {
		t.Run(name, func(t *testing.T) {
			top := topology.Line(3)
			top.Nodes[2].Gateway = true
			w := newWorld(t, top)
			gateway, middle, looped := w.lab.Nodes[0], w.lab.Nodes[1], w.lab.Nodes[2]
			w.run(looped.Host, "ip link delete wan")
			w.run(looped.Host, "ip link delete "+lab.Access) // or the router's address would be its own
			w.start()
			if nat {
				router := w.client(middle).Host
				w.check(lab.Cable(looped.Host, lab.Uplink, router, "lan"))
				w.run(router, "ip address add 192.168.1.1/24 dev lan")
				_, err := router.Feed("echo 1 >/proc/sys/net/ipv4/ip_forward\n"+
					"nft 'table ip nat { chain out { type nat hook postrouting priority 100; masquerade; }; }'", "sh", "-e")
				w.check(err)
				w.run(looped.Host, "ip address add 192.168.1.2/24 dev wan")
				w.run(looped.Host, "ip route add default via 192.168.1.1")
				w.await(func() error { _, err := looped.Run("ping", "-c1", "-W1", "-I", "wan", lab.Server.String()); return err })
			} else {
				w.check(lab.Cable(looped.Host, lab.Uplink, middle.Host, "loop"))
				w.run(middle.Host, "ip link set loop master "+lab.Access)
				w.run(looped.Host, "ip address add 10.212.7.7/16 dev wan")
				w.run(looped.Host, "ip route add default via 10.212.0.1 dev wan")
				w.awaitLog(looped, "overlaps the mesh's addresses, so it cannot be used (device wan, subnet 10.212.0.0/16)")
			}

			before, err := looped.Sent(lab.Uplink)
			w.check(err)
			w.await(func() error {
				if sent, _ := looped.Sent(lab.Uplink); sent < before+500 {
					return errors.New("too few probes so far")
				}
				return nil
			})
			if strings.Contains(w.log(looped), "uplink works") {
				t.Error("it became a gateway")
			}
			w.browse(looped.Host, gateway)
			w.browse(w.client(middle).Host, gateway)
		})
	}
}

func TestRoutedPrefixAndAnnouncedNetwork(t *testing.T) {
	w := newTwoGateways(t)
	w.start()
	client, err := w.lab.AddClient(w.edge)
	w.check(err)
	address, err := client.Lease(w.ctx)
	w.check(err)
	printer := netip.MustParseAddr("192.168.5.9")
	w.check(w.lab.Internet.AddAddress("lo", netip.PrefixFrom(printer, 32)))
	w.run(w.lab.Internet, "ip route add 10.212.0.0/16 via "+w.far.Public.String())
	w.awaitExit(client.Host, w.near.Public)
	w.await(func() error {
		return client.Do(func() error {
			if _, err := net.DialTimeout("tcp", printer.String()+":80", time.Second); !errors.Is(err, syscall.EHOSTUNREACH) {
				return fmt.Errorf("calling the owner's home: got %w, want a refusal", err)
			}
			return nil
		})
	})

	w.reconfigure(w.far, "option nat 0\nlist announce 192.168.5.0/24", "")
	w.check(client.AwaitEcho(w.ctx, printer))
	w.check(w.lab.Internet.AwaitEcho(w.ctx, address))
	w.awaitExit(client.Host, w.near.Public)
	w.check(w.lab.FailISP(w.near, w.near.Public))
	w.awaitExit(client.Host, address)
}

func TestNarrowUplinkWithoutICMP(t *testing.T) {
	w := newWorld(t, topology.Line(2))
	gateway, edge := w.lab.Nodes[0], w.lab.Nodes[1]
	w.check(w.lab.AddIPv6(gateway))
	w.run(gateway.Host, "ip link set wan mtu 1492")
	_, err := w.lab.Internet.Feed("table inet f { chain in { type filter hook input priority 0; "+
		"icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }", "nft", "-f", "-")
	w.check(err)
	w.start()
	for rebooted := range 2 {
		if rebooted == 1 {
			w.check(errors.Join(gateway.Reboot(), gateway.Start()))
		}
		for _, h := range []*lab.Host{w.client(edge).Host, w.client(gateway).Host} {
			w.browse(h, gateway)
		}
		w.awaitExit(edge.Host, gateway.Public6)
		if got := w.run(edge.Host, fmt.Sprintf("busybox wget -qO- http://[%v]/bytes/300000", lab.Server6)); len(got) != 300000 {
			t.Errorf("%d bytes came over IPv6", len(got))
		}
	}
}

// The tests in vm/ have a kernel with WireGuard.
func TestEncryptionWithoutWireGuardSendsNothing(t *testing.T) {
	w := online(t, topology.Line(3))
	if _, err := w.lab.Internet.Run("ip", "link", "add", "trial", "type", "wireguard"); err == nil {
		t.Skip("this kernel has WireGuard")
	}
	gateway, transit, edge := w.lab.Nodes[0], w.lab.Nodes[1], w.lab.Nodes[2]
	client := w.client(edge).Host
	w.reconfigure(gateway, "", lab.EncryptSetting)
	for _, n := range w.lab.Nodes {
		w.awaitLog(n, "kmod-wireguard")
		w.status(n) // answered once the kernel has been changed
	}
	sawNothing, err := transit.WatchForPlainText()
	w.check(err)
	ctx, cancel := context.WithTimeout(w.ctx, time.Second)
	defer cancel()
	if client.AwaitEcho(ctx, lab.Server) == nil {
		t.Error("an echo was answered")
	}
	w.check(sawNothing())

	w.reconfigure(gateway, "", "")
	w.browse(client, gateway)
	if sawNothing() == nil {
		t.Error("the watch misses plain traffic")
	}
}
