package sim

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"meshcluster/internal/lab/topology"
	"meshcluster/internal/logging"
	"meshcluster/internal/mesh"
)

// seeds is 0 to n-1, or what SEEDS says: a count, or "=N" for one with its log.
func seeds(n int) (list []uint64, verbose bool) {
	text := os.Getenv("SEEDS")
	if text != "" && text[0] == '=' {
		one, _ := strconv.ParseUint(text[1:], 10, 64)
		return []uint64{one}, true
	}
	if count, err := strconv.Atoi(text); err == nil {
		n = count
	}
	for seed := range uint64(n) {
		list = append(list, seed)
	}
	return list, false
}

func randomTopology(random *rand.Rand) topology.Topology {
	var t topology.Topology
	size := 4 + random.IntN(14)
	joined := map[[2]int]bool{}
	join := func(a, b int) {
		if a == b || joined[[2]int{min(a, b), max(a, b)}] {
			return
		}
		joined[[2]int{min(a, b), max(a, b)}] = true
		l := topology.Perfect(a, b)
		if random.IntN(2) == 0 {
			l.Delivery, l.ReverseDelivery = 0.4+0.6*random.Float64(), 0.4+0.6*random.Float64()
		}
		if random.IntN(4) == 0 {
			l.Mbit, l.ReverseMbit = 1+50*random.Float64(), 1+50*random.Float64()
		}
		t.Links = append(t.Links, l)
	}
	for i := range size {
		t.Nodes = append(t.Nodes, topology.Node{Name: fmt.Sprint("n", i), Gateway: i == 0 || random.IntN(6) == 0})
		if i > 0 {
			join(i, max(i-1-random.IntN(3), 0))
		}
	}
	for range random.IntN(2 * size) {
		join(random.IntN(size), random.IntN(size))
	}
	return t
}

// chaos breaks and mends a mesh at random, under traffic.
type chaos struct {
	*Sim
	random *rand.Rand
	// upAgain is when a host that lost power may have booted.
	upAgain map[*Host]time.Time
}

const bootTime = 5 * time.Second

func (c *chaos) anyHost() *Host { return c.Hosts[c.random.IntN(len(c.Hosts))] }

func (c *chaos) fault() string {
	h := c.anyHost()
	out := h.links[c.random.IntN(len(h.links))]
	back := out.To.LinkTo(h)
	switch c.random.IntN(10) {
	case 0:
		out.Cut, back.Cut = true, true
		return "cut " + h.Name + " - " + out.To.Name
	case 1:
		out.Cut = true
		return "cut " + h.Name + " > " + out.To.Name
	case 2:
		out.Delivery, back.Delivery = 0.4+0.6*c.random.Float64(), 0.4+0.6*c.random.Float64()
		return "new loss on " + h.Name + " - " + out.To.Name
	case 3:
		side := c.random.IntN(len(c.Hosts))
		for i, h := range c.Hosts {
			for _, l := range h.links {
				l.Cut = l.Cut || (i < side) != (slices.Index(c.Hosts, l.To) < side)
			}
		}
		return fmt.Sprint("partition at ", side)
	case 4:
		c.reboot(h, bootTime+time.Duration(c.random.Int64N(int64(time.Minute))))
		return "power off " + h.Name
	case 5:
		for _, h := range c.Hosts {
			if c.random.IntN(3) == 0 {
				c.reboot(h, bootTime+time.Duration(c.random.Int64N(int64(time.Second))))
			}
		}
		return "power cut"
	case 6:
		if h.powered {
			h.Stop()
			c.at(c.now.Add(time.Duration(c.random.Int64N(int64(3*time.Second)))), func() { c.start(h) })
		}
		return "restart " + h.Name
	case 7:
		h.Internet = h.hasUplink && !h.Internet
		return "toggle the uplink of " + h.Name
	default:
		for _, h := range c.Hosts {
			for _, l := range h.links {
				l.Cut = false
			}
		}
		return "mend all links"
	}
}

func (c *chaos) reboot(h *Host, downtime time.Duration) {
	h.PowerOff()
	c.upAgain[h] = c.now.Add(downtime)
	c.at(c.upAgain[h], func() { c.start(h) })
}

func (c *chaos) start(h *Host) {
	if !c.now.Before(c.upAgain[h]) {
		h.PowerOn()
	}
}

// busy lets time pass under light traffic of both kinds.
func (c *chaos) busy(d time.Duration) {
	const step = 250 * time.Millisecond
	from, to := c.anyHost(), c.anyHost()
	for ; d > 0; d -= step {
		from.Echo()
		from.Send(to)
		c.Run(min(d, step))
	}
}

// island is the hosts that h reaches over links that work both ways.
func island(h *Host) []*Host {
	found := []*Host{h}
	for i := 0; i < len(found); i++ {
		for _, l := range found[i].links {
			if l.Works() && l.To.LinkTo(found[i]).Works() && !slices.Contains(found, l.To) {
				found = append(found, l.To)
			}
		}
	}
	return found
}

// converged holds when every host has a way to and from each gateway that it
// can reach, uses one of them, and claims no other.
func (c *chaos) converged() error {
	for _, h := range c.Hosts {
		if h.Node == nil {
			continue
		}
		gateways := slices.DeleteFunc(island(h), func(g *Host) bool { return !g.Internet })
		for _, g := range gateways {
			if _, err := h.Path(g); err != nil {
				return err
			}
			if _, err := g.Path(h); err != nil {
				return err
			}
		}
		if chosen := h.Gateway(); (chosen != nil || len(gateways) > 0) && !slices.Contains(gateways, chosen) {
			return fmt.Errorf("%s prefers %v, with %d gateways in reach", h.Name, h.forwarding.Internet[mesh.IPv4].Preferred, len(gateways))
		}
	}
	return nil
}

func (c *chaos) pairConnects() error {
	from := c.anyHost()
	reachable := island(from)
	to := reachable[c.random.IntN(len(reachable))]
	if from.Node == nil || to.Node == nil {
		return nil
	}
	return c.RunUntil(convergenceLimit, 250*time.Millisecond, func() error {
		from.Send(to)
		if _, err := from.Path(to); slices.Contains(island(from), to) {
			return err
		}
		return nil
	})
}

// An idle lossy link takes longest to be found dead. Routes are refreshed more
// slowly than this, so a refresh cannot stand in for a repair.
const convergenceLimit = 75 * time.Second

func TestNoLoopsAndConvergenceAfterFaults(t *testing.T) {
	list, verbose := seeds(24)
	for _, seed := range list {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 1))
			options := Options{
				Seed:   seed,
				Metric: []mesh.Metric{mesh.ETT, mesh.ETX, mesh.Airtime, mesh.Hops}[seed%4],
				Jitter: time.Duration(random.IntN(3)) * 20 * time.Millisecond,
			}
			if verbose {
				options.Log = logging.Handler{Sink: logging.Stream(t.Output()), Level: debug}
			}
			c := &chaos{Sim: start(t, randomTopology(random), options), random: random, upAgain: map[*Host]time.Time{}}
			for range 12 {
				for range 1 + random.IntN(3) {
					t.Log(c.Elapsed(), c.fault())
					c.busy(time.Duration(random.Int64N(int64(2 * time.Second))))
				}
				check(t, c.Sim, c.RunUntil(convergenceLimit, 250*time.Millisecond, c.converged))
				check(t, c.Sim, c.pairConnects())
			}
		})
	}
}
