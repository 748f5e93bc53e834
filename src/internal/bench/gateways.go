package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

var gatewayScenarios = []scenario{{
	name: "balance", title: "one node's downloads over uplinks of 10 and 20 Mbit/s", runs: 3,
	topology:   fixed(twoUplinks(1)),
	contenders: []contender{ours},
	figures:    balanceFigures,
	measure:    balance,
	target:     target{low: 0.85},
}, {
	name: "stampede", title: "the same from ten nodes at once", runs: 1,
	topology:   fixed(twoUplinks(10)),
	contenders: []contender{ours},
	figures:    balanceFigures,
	measure:    balance,
	target:     target{low: 0.85},
}, {
	name: "isp", title: "the ISP in use stops forwarding under a download", runs: 5,
	topology:   fixed(twoUplinks(1)),
	contenders: []contender{ours},
	figures:    []string{"outage of a running ping, s"},
	measure:    deadISP,
	target:     target{high: 3},
}, {
	name: "nearer", title: "a nearer gateway appears", runs: 3,
	topology:   fixed(twoUplinks(1)),
	contenders: []contender{ours},
	figures:    []string{"until new flows use it, s"},
	measure:    nearerGateway,
	target:     target{high: 10},
}, {
	name: "tunnel", title: "TCP along a line of three nodes, with no rate limit", runs: 5,
	topology:   fixed(topology.Line(3)),
	contenders: []contender{ours, bareTunnel, plainRouting},
	figures:    []string{"TCP, Mbit/s", "daemons' CPU at 10 Mbit/s, %", "daemons' CPU at full speed, %"},
	measure:    tunnelCost,
	target:     target{rival: plainRouting.name, low: 0.8},
}, {
	name: "gigabit", title: "the same behind an uplink of 1 Gbit/s", runs: 3,
	topology:   fixed(topology.Line(3)),
	contenders: []contender{ours, plainRouting},
	figures:    []string{"TCP, Mbit/s"},
	measure:    gigabit,
	target:     target{rival: plainRouting.name, low: 0.8},
}}

var balanceFigures = []string{"throughput / sum of the uplinks", "least share of the small uplink", "most share of the small uplink"}

const (
	smallMbit, largeMbit = 10, 20
	uplinkQueue          = 50 * time.Millisecond
)

// twoUplinks has access nodes that are one hop from the gateway "near", and two
// from "far".
func twoUplinks(accessNodes int) topology.Topology {
	t := topology.Topology{
		Nodes: []topology.Node{{Name: "near", Gateway: true}, {Name: "far", Gateway: true}, {Name: "transit"}},
		Links: []topology.Link{topology.Perfect(1, 2)},
	}
	for i := range accessNodes {
		t.Nodes = append(t.Nodes, topology.Node{Name: fmt.Sprint("access", i)})
		t.Links = append(t.Links, topology.Perfect(0, 3+i), topology.Perfect(2, 3+i))
	}
	return t
}

// clientsOnline brings up twoUplinks, with a client at each access node.
func clientsOnline(ctx context.Context, l *lab.Lab, c contender) (clients []*lab.Client, err error) {
	err = errors.Join(l.ShapeUplink(l.Node("near"), smallMbit, uplinkQueue), l.ShapeUplink(l.Node("far"), largeMbit, uplinkQueue),
		l.SetCongestionControl("cubic"), settled(ctx, l, c, 5*time.Second))
	for _, n := range l.Nodes[3:] {
		var client *lab.Client
		if err == nil {
			client, err = l.AddClient(n)
		}
		if err == nil {
			_, err = client.Lease(ctx)
		}
		clients = append(clients, client)
	}
	return clients, err
}

// balance counts from the first download, so the time to notice is included.
// The shares are of the connections begun in each window but the first.
func balance(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	const every, length, window, windows = 500 * time.Millisecond, 4 * time.Second, 10 * time.Second, 6
	clients, err := clientsOnline(ctx, l, c)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, windows*window)
	defer cancel()
	var downloads sync.WaitGroup
	var mu sync.Mutex
	var bytes int64
	var small, all [windows + 1]float64
	start := time.Now()
	for i := 0; ctx.Err() == nil; i++ {
		downloads.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, length)
			defer cancel()
			begun := time.Since(start) / window
			size, public := clients[i%len(clients)].DownloadUntil(ctx)
			mu.Lock()
			defer mu.Unlock()
			if bytes += size; public == l.Node("near").Public {
				small[begun]++
			}
			if public.IsValid() {
				all[begun]++
			}
		})
		_ = lab.Sleep(ctx, time.Until(start.Add(time.Duration(i+1)*every/time.Duration(len(clients))))) // the loop sees its end
	}
	downloads.Wait()
	var shares []float64
	for w := 1; w < windows; w++ {
		shares = append(shares, small[w]/all[w])
	}
	mbit := float64(bytes) * 8 / 1e6 / (windows * window).Seconds()
	return []float64{mbit / (smallMbit + largeMbit), slices.Min(shares), slices.Max(shares)}, nil
}

func deadISP(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	clients, err := clientsOnline(ctx, l, c)
	if err != nil {
		return nil, err
	}
	stream, err := clients[0].Ping(lab.Server, 50*time.Millisecond)
	if err != nil {
		return nil, err
	}
	defer stream.Stop()
	if err := stream.Await(ctx, 5); err != nil {
		return nil, err
	}
	download, cancel := context.WithCancel(ctx)
	defer cancel()
	go clients[0].DownloadUntil(download)
	near := l.Node("near")
	err = errors.Join(lab.Sleep(ctx, 3*time.Second), l.FailISP(near, near.Public), stream.Await(ctx, 20))
	return []float64{stream.Stop().Outage.Seconds()}, err
}

func nearerGateway(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	near := l.Node("near")
	if err := l.FailISP(near, near.Public); err != nil {
		return nil, err
	}
	clients, err := clientsOnline(ctx, l, c)
	if err = errors.Join(err, lab.Sleep(ctx, 30*time.Second), l.FailISP(near)); err != nil {
		return nil, err
	}
	took, err := seconds(func() error {
		return lab.Await(ctx, func() error {
			if public, err := clients[0].PublicAddress(ctx); public != near.Public {
				return errors.Join(err, fmt.Errorf("still seen as %v", public))
			}
			return nil
		})
	})
	return []float64{took}, err
}

func tunnelCost(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	if err := errors.Join(l.SetCongestionControl("cubic"), settled(ctx, l, c, time.Second)); err != nil {
		return nil, err
	}
	if c.name == bareTunnel.name {
		if err := lab.Each(l.Nodes, dropRules); err != nil {
			return nil, err
		}
	}
	mbit, fast, err := downloadAndCPU(ctx, l)
	if err != nil || l.Nodes[0].Daemon == nil {
		return []float64{mbit, math.NaN(), math.NaN()}, err
	}
	shapeErr := l.ShapeUplink(l.Nodes[0], smallMbit, uplinkQueue)
	_, slow, err := downloadAndCPU(ctx, l)
	return []float64{mbit, slow, fast}, errors.Join(shapeErr, err)
}

// dropRules leaves only the routes and the tunnel, and NAT.
func dropRules(n *lab.Node) error {
	err := n.Stop(syscall.SIGTERM)
	if err == nil {
		_, err = n.Run("nft", "flush ruleset; "+masquerade)
	}
	return err
}

func gigabit(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	if err := errors.Join(l.ShapeUplink(l.Nodes[0], 1000, uplinkQueue), l.SetCongestionControl("cubic"), settled(ctx, l, c, time.Second)); err != nil {
		return nil, err
	}
	mbit, _, err := downloadAndCPU(ctx, l)
	return []float64{mbit}, err
}

// downloadAndCPU also returns the daemons' mean share of one CPU, in percent.
func downloadAndCPU(ctx context.Context, l *lab.Lab) (mbit, cpu float64, err error) {
	const duration = 8 * time.Second
	used := func() (total time.Duration) {
		for _, n := range l.Nodes {
			if n.Daemon != nil {
				spent, failure := n.Daemon.CPU()
				total, err = total+spent, errors.Join(err, failure)
			}
		}
		return total
	}
	before := used()
	ctx, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	size, _ := l.Nodes[2].DownloadUntil(ctx)
	cpu = 100 * (used() - before).Seconds() / duration.Seconds() / float64(len(l.Nodes))
	return float64(size) * 8 / 1e6 / duration.Seconds(), cpu, err
}

// routeByHand sets a line up with static routes and NAT, and no tunnel.
func routeByHand(l *lab.Lab) error {
	var errs []error
	for i, n := range l.Nodes {
		script := []string{"echo 1 >/proc/sys/net/ipv4/ip_forward", "echo 0 >/proc/sys/net/ipv4/conf/all/send_redirects",
			"echo 0 >/proc/sys/net/ipv4/conf/mesh0/send_redirects", fmt.Sprintf("ip address add 192.0.2.%d/32 dev mesh0", i+1)}
		if i+1 < len(l.Nodes) {
			script = append(script, fmt.Sprintf("ip route add 192.0.2.0/24 via 192.0.2.%d dev mesh0 onlink", i+2))
		}
		if i > 0 {
			script = append(script, fmt.Sprintf("ip route add default via 192.0.2.%d dev mesh0 onlink", i))
		} else {
			script = append(script, "nft '"+masquerade+"'")
		}
		_, err := n.Feed(strings.Join(script, "\n"), "sh", "-e")
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
