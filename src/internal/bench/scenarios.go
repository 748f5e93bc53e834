package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

var scenarios = slices.Concat(routingScenarios, gatewayScenarios, roamingScenarios)

var routingScenarios = []scenario{{
	name: "leipzig", title: "a real mesh of 87 nodes, with its losses", runs: 1,
	topology:   func(o Options) (topology.Topology, error) { return topology.Load(o.Leipzig) },
	contenders: []contender{ours, babel},
	figures: []string{
		"echoes answered / best possible", "all nodes online, s", "farthest client's lease, s", "1 MiB to the farthest node, s",
	},
	measure: realMesh,
	target:  target{low: 0.99},
}, {
	name: "failover", title: "the transit node in use goes silent", runs: 5,
	topology:   fixed(topology.Diamond()),
	contenders: []contender{ours, quickBabel, babel},
	figures:    []string{"outage, s"},
	measure:    failover,
	target:     target{rival: quickBabel.name, high: 0.1},
}, {
	name: "grid", title: "a 5x5 grid starts, with nothing but the invite", runs: 5,
	topology:   fixed(topology.Grid(5, 5)),
	contenders: []contender{ours, babel},
	figures:    []string{"all nodes online, s"},
	measure:    coldStart,
	target:     target{rival: babel.name, high: 0.5},
}, {
	name: "lossy", title: "a direct link that loses 60% of frames, beside two good hops", runs: 3,
	topology:   triangle(0.4, goodMbit),
	contenders: []contender{ours, oursByHops, babel},
	figures:    []string{"TCP with CUBIC, Mbit/s", "TCP with BBR, Mbit/s"},
	measure:    throughput,
	target:     target{rival: oursByHops.name, low: 3},
}, {
	name: "slow", title: "a direct link of 2 Mbit/s, beside two hops of 20", runs: 3,
	topology:   triangle(1, 2),
	contenders: []contender{ours, oursByHops, babel},
	figures:    []string{"TCP with CUBIC, Mbit/s", "TCP with BBR, Mbit/s"},
	measure:    throughput,
	target:     target{rival: oursByHops.name, low: 3},
}, {
	name: "idle", title: "a 5x5 grid with two gateways and no traffic", runs: 1,
	topology:   twoGateways,
	contenders: []contender{ours, babel},
	figures:    []string{"bytes sent a node, B/s"},
	measure:    idle,
	target:     target{rival: babel.name, high: 1},
}}

const (
	goodMbit = 20

	// How long routes get to settle once all nodes are online. babeld's link
	// costs and updates need a few of its 16 s periods.
	settleSmall = 20 * time.Second
	settleLarge = 60 * time.Second
)

func fixed(t topology.Topology) func(Options) (topology.Topology, error) {
	return func(Options) (topology.Topology, error) { return t, nil }
}

// triangle is a line of three nodes with a direct link between its ends.
func triangle(delivery, mbit float64) func(Options) (topology.Topology, error) {
	t := topology.Line(3)
	for i := range t.Links {
		t.Links[i].Mbit, t.Links[i].ReverseMbit = goodMbit, goodMbit
	}
	t.Links = append(t.Links, topology.Link{A: 0, B: 2, Delivery: delivery, ReverseDelivery: delivery, Mbit: mbit, ReverseMbit: mbit})
	return fixed(t)
}

func twoGateways(Options) (topology.Topology, error) {
	t := topology.Grid(5, 5)
	t.Nodes[t.Farthest()].Gateway = true
	return t, nil
}

func seconds(f func() error) (float64, error) {
	start := time.Now()
	err := f()
	return time.Since(start).Seconds(), err
}

func coldStart(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	took, err := seconds(func() error { return c.online(ctx, l) })
	return []float64{took}, err
}

func settled(ctx context.Context, l *lab.Lab, c contender, d time.Duration) error {
	if err := c.online(ctx, l); err != nil {
		return err
	}
	return lab.Sleep(ctx, d)
}

func realMesh(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	online, err := seconds(func() error { return c.online(ctx, l) })
	if err != nil {
		return nil, err
	}
	if err := lab.Sleep(ctx, settleLarge); err != nil {
		return nil, err
	}
	echoes, err := echoSuccess(ctx, l)
	if err != nil {
		return nil, err
	}
	farthest := l.Nodes[l.Topology.Farthest()]
	host, lease := farthest.Host, math.NaN()
	if c.dhcp {
		client, err := l.AddClient(farthest)
		if err != nil {
			return nil, err
		}
		host = client.Host
		if lease, err = seconds(func() error { _, err := client.Lease(ctx); return err }); err != nil {
			return nil, err
		}
	}
	download, err := seconds(func() error { _, err := host.Download(ctx, 1<<20); return err })
	return []float64{echoes, online, lease, download}, err
}

// echoSuccess has all nodes ping the internet, and compares the answers with
// what the best possible paths would give.
func echoSuccess(ctx context.Context, l *lab.Lab) (float64, error) {
	const interval, duration = 100 * time.Millisecond, 60 * time.Second
	shares := make([]float64, len(l.Nodes))
	err := lab.Each(l.Nodes, func(n *lab.Node) error {
		stream, err := n.Ping(lab.Server, interval)
		if err != nil {
			return err
		}
		err = lab.Sleep(ctx, duration)
		echoes := stream.Stop()
		shares[n.Index] = float64(echoes.Answered) / float64(echoes.Sent)
		return err
	})
	return sum(shares) / sum(l.Topology.BestEcho()), err
}

func sum(values []float64) (total float64) {
	for _, v := range values {
		total += v
	}
	return total
}

// sentDuring returns the bytes that each node puts on the backbone in d.
func sentDuring(ctx context.Context, nodes []*lab.Node, d time.Duration) ([]float64, error) {
	sent := make([]float64, len(nodes))
	return sent, lab.Each(nodes, func(n *lab.Node) error {
		before, errBefore := n.Sent(lab.Backbone)
		errSleep := lab.Sleep(ctx, d)
		after, errAfter := n.Sent(lab.Backbone)
		sent[slices.Index(nodes, n)] = float64(after - before)
		return errors.Join(errBefore, errSleep, errAfter)
	})
}

func failover(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	// The failure should fall anywhere between two hellos.
	if err := settled(ctx, l, c, settleSmall+rand.N(4*time.Second)); err != nil {
		return nil, err
	}
	stream, err := l.Node("edge").Ping(lab.Server, 10*time.Millisecond)
	if err != nil {
		return nil, err
	}
	err = silenceBusiest(ctx, l, l.Node("left"), l.Node("right"))
	if err == nil {
		err = stream.Await(ctx, 100)
	}
	echoes := stream.Stop()
	if err == nil && echoes.Answered == echoes.Sent {
		err = errors.New("the silenced node carried no echo")
	}
	return []float64{echoes.Outage.Seconds()}, err
}

// silenceBusiest finds the node in use by its traffic, which works for any
// routing daemon.
func silenceBusiest(ctx context.Context, l *lab.Lab, nodes ...*lab.Node) error {
	sent, err := sentDuring(ctx, nodes, 2*time.Second)
	if err != nil {
		return err
	}
	return l.Silence(nodes[slices.Index(sent, slices.Max(sent))], true)
}

// throughput tries CUBIC, which is Linux's default, and BBR, which minds loss
// far less. Which of them a machine prefers must not decide the figure.
func throughput(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	if err := errors.Join(l.SetCongestionControl("cubic"), settled(ctx, l, c, settleSmall)); err != nil {
		return nil, err
	}
	cubic, err := downloadMbit(ctx, l.Nodes[2])
	bbr := math.NaN() // not every kernel has it
	if err == nil && l.SetCongestionControl("bbr") == nil {
		bbr, err = downloadMbit(ctx, l.Nodes[2])
	}
	return []float64{cubic, bbr}, err
}

func downloadMbit(ctx context.Context, n *lab.Node) (float64, error) {
	const duration = 10 * time.Second
	ctx, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	size, err := n.Download(ctx, math.MaxInt64)
	if !errors.Is(err, context.DeadlineExceeded) {
		return 0, fmt.Errorf("the download ended early: %w", err)
	}
	return float64(size) * 8 / 1e6 / duration.Seconds(), nil
}

func idle(ctx context.Context, l *lab.Lab, c contender) ([]float64, error) {
	const duration = 64 * time.Second
	if err := settled(ctx, l, c, settleLarge); err != nil {
		return nil, err
	}
	sent, err := sentDuring(ctx, l.Nodes, duration)
	return []float64{sum(sent) / float64(len(sent)) / duration.Seconds()}, err
}
