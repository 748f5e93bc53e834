package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

// dualClient has a lease, and an address by SLAAC.
func (w *world) dualClient(n *lab.Node) (*lab.Client, []netip.Addr) {
	w.Helper()
	c := w.client(n)
	_, err := c.AwaitIPv6(w.ctx)
	w.check(err)
	addresses, err := c.Addresses()
	w.check(err)
	return c, addresses
}

func (w *world) awaitOutput(h *lab.Host, line, text string, present bool) {
	w.Helper()
	w.await(func() error {
		if out := w.run(h, line); strings.Contains(out, text) != present {
			return fmt.Errorf("%s: %s, with %q wanted: %t:\n%s", h.Name, line, text, present, out)
		}
		return nil
	})
}

func (w *world) expectSilence(h *lab.Host, to netip.Addr, why string) {
	w.Helper()
	ctx, cancel := context.WithTimeout(w.ctx, 700*time.Millisecond)
	defer cancel()
	if h.AwaitEcho(ctx, to) == nil {
		w.Errorf("%s reaches %v %s", h.Name, to, why)
	}
}

func TestFlowsSurviveMoves(t *testing.T) {
	w := newTwoGateways(t)
	w.start()
	w.awaitExit(w.edge.Host, w.near.Public, w.near.Public6)
	w.awaitExit(w.left.Host, w.far.Public, w.far.Public6)
	for _, n := range []*lab.Node{w.left, w.right, w.near, w.far, w.edge} {
		for _, gateway := range []*lab.Node{w.near, w.far} {
			w.awaitGateway(n, gateway, func(g gatewayLine) bool { return g.Health == "healthy" })
		}
	}
	client, addresses := w.dualClient(w.edge)
	var flows []*lab.Flow
	open := func(count int, gateway *lab.Node) {
		t.Helper()
		w.awaitExit(client.Host, gateway.Public, gateway.Public6)
		for _, network := range []string{"tcp", "udp"} {
			flows = slices.Concat(flows, w.flows(client.Host, network, count, gateway.Public), w.flows(client.Host, network, count, gateway.Public6))
		}
	}
	open(10, w.near)

	for _, stop := range [][2]*lab.Node{{w.left, w.far}, {w.edge, w.near}, {w.far, w.far}, {w.near, w.near}, {w.left, w.far}} {
		w.check(client.Move(stop[0]))
		w.expectIntact("at "+stop[0].Name, flows)
		open(1, stop[1])
	}
	for range 10 {
		w.check(errors.Join(client.Move(w.edge), flows[0].Intact(w.ctx), client.Move(w.left), flows[0].Intact(w.ctx)))
	}
	w.expectIntact("after bouncing", flows)

	// A gateway with no daemon goes on sending to the old node, which passes that on.
	w.check(errors.Join(w.near.Stop(syscall.SIGKILL), client.Move(w.edge)))
	w.expectIntact("by way of the old node", flows[:1])
	w.check(errors.Join(client.Move(w.left), flows[0].Intact(w.ctx)))

	// Its new daemon knows the connections that began before it.
	w.check(w.near.Start())
	w.awaitGateway(w.near, w.near, func(g gatewayLine) bool { return g.Health == "healthy" })
	w.awaitGateway(w.right, w.near, func(g gatewayLine) bool { return g.Health == "healthy" })
	w.check(errors.Join(w.lab.Silence(w.left, true), client.Move(w.right)))
	w.expectIntact("with the old node dead", flows)
	if now, err := client.Addresses(); err != nil || !slices.Equal(now, addresses) {
		t.Errorf("the client had %v, and has %v (%v)", addresses, now, err)
	}
}

// The client only acknowledges, so it has nothing to say at its new node.
func TestDownloadSurvivesSilentMoves(t *testing.T) {
	w := newTwoGateways(t)
	w.check(w.lab.ShapeUplink(w.near, 4, 50*time.Millisecond))
	w.start()
	client := w.client(w.left)
	for _, n := range []*lab.Node{w.left, w.edge} {
		w.check(errors.Join(client.Move(n), client.AwaitEcho(w.ctx, lab.Server)))
	}
	w.awaitExit(client.Host, w.near.Public)
	done := make(chan error, 1)
	go func() {
		_, err := client.Download(w.ctx, 1<<20)
		done <- err
	}()
	for _, n := range []*lab.Node{w.left, w.edge} {
		before, err := client.Sent(lab.ClientDevice)
		w.check(err)
		w.await(func() error {
			if sent, _ := client.Sent(lab.ClientDevice); sent < before+2000 && len(done) == 0 {
				return errors.New("the download stands still")
			}
			return nil
		})
		w.check(client.Move(n))
	}
	w.check(<-done)
}

func TestStockClientsKeepTheirAddresses(t *testing.T) {
	w := newWorld(t, topology.Line(3))
	n := w.lab.Nodes
	w.check(w.lab.AddIPv6(n[0]))
	w.start()
	// In place of the programs' own scripts, which would rewrite the machine's files.
	const script = `#!/bin/sh
[ -z "$new_ip_address" ] || { ip address replace $new_ip_address/16 dev eth0; ip route replace default via $new_routers; }
[ -z "$new_ip6_address" ] || ip address replace $new_ip6_address/128 dev eth0
exit 0`
	dir := w.lab.Dir
	_, err := n[0].Feed(script, "install", "/dev/stdin", dir+"/script")
	w.check(err)
	dhclient := func(family string) string {
		return fmt.Sprintf("touch %[1]s/leases%[2]s; exec dhclient -%[2]s -d -sf %[1]s/script -cf /dev/null -lf %[1]s/leases%[2]s --no-pid eth0", dir, family)
	}
	programs := []struct {
		setUp, command string
		count          int // of addresses
	}{
		{"autoconf=0", dhclient("4"), 1},
		{"autoconf=0", "until ip -6 address show dev eth0 -tentative | grep -q fe80; do sleep 0.1; done; " + dhclient("6"), 1},
		{"autoconf=0", "mount -t tmpfs none /var/lib/dhcpcd; exec dhcpcd -B -A -f /dev/null -c /bin/true --nodelay eth0", 2},
		{"use_tempaddr=2", "", 2},
	}
	var clients []*lab.Client
	for i, p := range programs {
		c, err := w.lab.AddClient(n[0])
		w.check(err)
		w.run(c.Host, "ip link set eth0 down")
		key, value, _ := strings.Cut(p.setUp, "=")
		w.check(c.Do(func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/eth0/"+key, []byte(value), 0) }))
		w.check(c.Move(n[1]))
		w.run(c.Host, "ip link set eth0 up")
		_, err = w.lab.Spawn(c.Host, fmt.Sprint(dir, "/program", i), "sh", "-c", p.command)
		w.check(err)
		clients = append(clients, c)
	}
	for i, c := range clients {
		var addresses []netip.Addr
		w.await(func() (err error) {
			if addresses, err = c.Addresses(); len(addresses) < programs[i].count {
				log, _ := os.ReadFile(fmt.Sprint(dir, "/program", i))
				return errors.Join(err, fmt.Errorf("%s has only %v:\n%s", c.Name, addresses, log))
			}
			return nil
		})
		for _, at := range []*lab.Node{n[1], n[2], n[0]} {
			w.check(c.Move(at))
			for _, a := range addresses {
				w.await(func() error {
					_, err := c.Run("ping", "-c1", "-i0.05", "-w1", "-I", a.String(), serverFor(a).String())
					return err
				})
			}
		}
	}

	w.check(w.lab.FailISP(n[0], n[0].Public6))
	w.awaitOutput(clients[3].Host, "ip -6 route", "default", false)
	neighbor, err := clients[1].AwaitIPv6(w.ctx)
	w.check(errors.Join(err, clients[3].Move(n[2]), clients[3].AwaitEcho(w.ctx, neighbor)))
}

func TestOneLAN(t *testing.T) {
	for name, gateway := range map[string]bool{"with a gateway": true, "with no gateway or manager": false} {
		t.Run(name, func(t *testing.T) {
			w := online(t, topology.Line(4))
			n := w.lab.Nodes
			if !gateway {
				w.check(w.lab.Silence(n[0], true))
				for _, node := range n[1:] {
					w.awaitLog(node, "no gateway is in reach")
				}
			}
			alice := w.client(n[1])
			bob, addresses := w.dualClient(n[3])
			_, err := alice.AwaitIPv6(w.ctx)
			w.check(err)
			meet := func() {
				t.Helper()
				for _, a := range addresses {
					w.check(alice.AwaitEcho(w.ctx, a))
				}
			}
			meet()
			w.check(errors.Join(n[2].AwaitEcho(w.ctx, addresses[0]), alice.AwaitEcho(w.ctx, w.status(n[3]).IPv4)))
			direct := fmt.Sprintf("dst %v ", w.locator(n[3]))
			w.awaitOutput(n[1].Host, "ip route show table 26902 "+addresses[0].String(), direct, true)

			streams := []*lab.Stream{w.ping(alice.Host, addresses[0]), w.ping(alice.Host, addresses[1])}
			for _, move := range []struct {
				who *lab.Client
				to  *lab.Node
			}{{bob, n[2]}, {alice, n[2]}, {alice, n[3]}, {bob, n[1]}} {
				w.check(move.who.Move(move.to))
				for _, s := range streams {
					w.check(s.Await(w.ctx, 10))
				}
			}

			// A printer with a fixed address, which never speaks first.
			printer, err := w.lab.AddClient(n[2])
			w.check(err)
			w.run(printer.Host, "ip address add 10.212.9.9/16 dev eth0")
			w.check(alice.AwaitEcho(w.ctx, netip.MustParseAddr("10.212.9.9")))

			w.run(printer.Host, fmt.Sprintf("ip address add %v/64 dev eth0", addresses[1]))
			w.awaitOutput(printer.Host, "ip address", "dadfailed", true)
			meet()
		})
	}
}

func (w *world) locator(n *lab.Node) netip.Addr {
	w.Helper()
	var s struct{ Locator netip.Addr }
	w.check(n.Query("status", &s))
	return s.Locator
}

func TestClientsCannotPoseAsOthers(t *testing.T) {
	w := online(t, topology.Line(3))
	n := w.lab.Nodes
	alice, addresses := w.dualClient(n[1])
	stream := w.ping(alice.Host, lab.Server)
	var last *lab.Client
	for _, at := range []*lab.Node{n[2], n[1]} {
		c, err := w.lab.AddClient(at)
		w.check(err)
		w.run(c.Host, fmt.Sprintf("ip address add %v/16 dev eth0", addresses[0]))
		w.run(c.Host, "ip route add default via 10.212.0.1")
		w.expectSilence(c.Host, lab.Server, "from another's address")
		w.awaitLog(at, "a client tried another's address")
		w.run(c.Host, "ip address add 192.0.2.77/24 dev eth0")
		w.run(c.Host, "ip route replace default via 10.212.0.1 src 192.0.2.77")
		w.expectSilence(c.Host, lab.Server, "from outside the range")
		last = c
	}
	w.expectNoLoss(stream)

	// A neighbour that plays router and DHCP server is not heard; its other broadcasts are.
	_, err := alice.Feed(`table netdev spy { chain in { type filter hook ingress device eth0 priority 0;
		ether saddr 02:00:00:03:00:03 jump neighbor; }; chain neighbor {
		udp dport 9 counter accept comment "harmless"; icmpv6 type nd-router-advert jump rogue; udp sport { 67, 547 } jump rogue; arp saddr ip 10.212.0.1 jump rogue; };
		chain rogue { counter; }; }`, "nft", "-f", "-")
	w.check(err)
	w.run(last.Host, "ip address add 10.212.0.1/16 dev eth0")
	w.run(last.Host, "busybox arping -c1 -w1 -U -I eth0 -s 10.212.0.1 10.212.0.1")
	w.check(last.Do(poseAsRouter))
	w.awaitOutput(alice.Host, "nft list chain netdev spy neighbor", "packets 1 ", true)
	w.awaitOutput(alice.Host, "nft list chain netdev spy rogue", "packets 0 ", true)

	bob, carol := w.client(n[1]), w.client(n[2])
	w.check(errors.Join(bob.AwaitEcho(w.ctx, addresses[0]), carol.AwaitEcho(w.ctx, addresses[0])))
	w.reconfigure(n[0], "", "config mesh 'mesh'\noption isolate 1\n")
	w.awaitOutput(n[1].Host, "nft list chain bridge meshcluster between", "accept", false)
	w.expectSilence(bob.Host, addresses[0], "in spite of isolation")
	w.expectSilence(carol.Host, addresses[0], "in spite of isolation")
	w.check(bob.AwaitEcho(w.ctx, lab.Server))
}

// poseAsRouter sends a router advertisement, a DHCP server's datagram, and then a harmless one.
func poseAsRouter() error {
	icmp, err := syscall.Socket(syscall.AF_INET6, syscall.SOCK_RAW, syscall.IPPROTO_ICMPV6)
	if err != nil {
		return err
	}
	defer syscall.Close(icmp)
	udp, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer syscall.Close(udp)
	harmless, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer syscall.Close(harmless)
	own, everyone := [4]byte{192, 0, 2, 77}, [4]byte{192, 0, 2, 255}
	return errors.Join(
		syscall.BindToDevice(icmp, lab.ClientDevice),
		syscall.Sendto(icmp, []byte{134, 7: 200, 15: 0}, 0, &syscall.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16()}),
		syscall.SetsockoptInt(udp, syscall.SOL_SOCKET, syscall.SO_BROADCAST, 1),
		syscall.Bind(udp, &syscall.SockaddrInet4{Addr: own, Port: 67}),
		syscall.Sendto(udp, nil, 0, &syscall.SockaddrInet4{Addr: everyone, Port: 68}),
		syscall.SetsockoptInt(harmless, syscall.SOL_SOCKET, syscall.SO_BROADCAST, 1),
		syscall.Sendto(harmless, nil, 0, &syscall.SockaddrInet4{Addr: everyone, Port: 9}))
}

func TestClientPortsOnOneSwitch(t *testing.T) {
	w := online(t, topology.Line(3))
	low, high := w.lab.Nodes[0], w.lab.Nodes[2]
	client, err := w.lab.AddClient(high)
	w.check(err)
	// The client's own host is the switch.
	w.check(lab.Cable(client.Host, "eth1", low.Host, "shared"))
	w.run(low.Host, "ip link set shared master "+lab.Access)
	for _, line := range []string{"link set eth0 down", "link set eth0 name eth2 up", "link add eth0 up type bridge", "link set eth1 master eth0", "link set eth2 master eth0"} {
		w.run(client.Host, "ip "+line)
	}
	w.awaitLog(high, "cabled to another node's")
	w.awaitOutput(high.Host, "nft list chain bridge meshcluster out", "drop", true)
	address, err := client.Lease(w.ctx)
	w.check(err)
	stream := w.ping(client.Host, lab.Server)
	for range 3 {
		w.run(client.Host, "busybox arping -c1 -w5 -I eth0 10.212.0.1")
		w.check(stream.Await(w.ctx, 20))
	}
	w.expectNoLoss(stream)
	w.awaitOutput(high.Host, strings.Join(high.CommandLine("clients"), " "), address.String(), false)
	w.browse(w.client(high).Host, low)

	w.check(lab.Cable(client.Host, "eth3", high.Host, "cable"))
	w.run(client.Host, "ip link set eth3 master eth0")
	w.check(errors.Join(high.Configure("config backbone\noption device cable\n"), high.Daemon.Signal(syscall.SIGHUP)))
	w.await(func() error {
		if out, _ := low.Meshcluster("doctor"); !strings.Contains(out, "share a switch") {
			return fmt.Errorf("doctor says:\n%s", out)
		}
		return nil
	})
	w.browse(client.Host, low)
}
