package sim

import (
	"errors"
	"io/fs"
	"log/slog"
	"slices"
	"testing"
	"time"

	"meshcluster/internal/lab/topology"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/survey"
)

const (
	debug = slog.LevelDebug
	step  = 10 * time.Millisecond
)

// start returns a mesh in which every node has enrolled and is online.
func start(t *testing.T, top topology.Topology, options Options) *Sim {
	t.Helper()
	s, err := New(top, options)
	if err != nil {
		t.Fatal(err)
	}
	check(t, s, s.RunUntil(2*time.Minute, 10*step, s.Online))
	return s
}

func settled(t *testing.T, top topology.Topology, options Options) *Sim {
	t.Helper()
	s := start(t, top, options)
	s.Run(time.Minute)
	return s
}

func check(t *testing.T, s *Sim, err error) {
	t.Helper()
	if err = errors.Join(s.Loop, err); err != nil {
		t.Fatalf("after %v: %v", s.Elapsed(), err)
	}
}

func nextHop(t *testing.T, from, to *Host) *Host {
	t.Helper()
	path, err := from.Path(to)
	check(t, from.sim, err)
	return path[0].To
}

func routeKind(from, to *Host) aodv.Kind {
	for _, r := range from.Node.Member.Router.Routing.Routes() {
		if r.Node == to.ID() {
			return r.Kind
		}
	}
	return ""
}

// longestGap sends echoes for a while, and returns the longest time without an answer.
func longestGap(h *Host, d time.Duration) (longest time.Duration) {
	s := h.sim
	for last, end := s.now, s.now.Add(d); s.now.Before(end); s.Run(step) {
		if h.Echo() {
			last = s.now
		}
		longest = max(longest, s.now.Sub(last))
	}
	return longest
}

// triangle has a gateway n0, a direct link from n2, and a perfect way through n1.
func triangle(direct topology.Link) topology.Topology {
	top := topology.Line(3)
	direct.A, direct.B = 0, 2
	top.Links = append(top.Links, direct)
	return top
}

func ring(size int) topology.Topology {
	top := topology.Line(size)
	top.Links = append(top.Links, topology.Perfect(0, size-1))
	return top
}

func TestSameSeedSameRun(t *testing.T) {
	run := func() Figures {
		top := triangle(topology.Link{Delivery: 0.6, ReverseDelivery: 0.7})
		return start(t, top, Options{Seed: 7, Jitter: step}).Measure(time.Minute)
	}
	if a, b := run(), run(); a != b {
		t.Errorf("two runs differ: %+v and %+v", a, b)
	}
}

func TestLoopDetectorFindsALoop(t *testing.T) {
	s := settled(t, topology.Line(3), Options{})
	f := s.Hosts[1].forwarding
	f.Routes[0].Via = s.Hosts[2].peer
	if s.Hosts[1].install(f); s.Loop == nil {
		t.Error("n1 and n2 route to n0 through each other, unnoticed")
	}
}

func TestMetricChoosesThePath(t *testing.T) {
	lossy := topology.Link{Delivery: 0.4, ReverseDelivery: 0.4}
	slow := topology.Link{Delivery: 1, ReverseDelivery: 1, Mbit: 2, ReverseMbit: 2}
	for name, c := range map[string]struct {
		metric mesh.Metric
		direct topology.Link
		via    string
	}{
		"ett avoids loss":           {mesh.ETT, lossy, "n1"},
		"ett avoids slowness":       {mesh.ETT, slow, "n1"},
		"ett avoids slow down":      {mesh.ETT, topology.Link{Delivery: 1, ReverseDelivery: 1, Mbit: 0.5}, "n1"},
		"ett avoids slow up":        {mesh.ETT, topology.Link{Delivery: 1, ReverseDelivery: 1, ReverseMbit: 0.5}, "n1"},
		"ett takes a good link":     {mesh.ETT, topology.Perfect(0, 0), "n0"},
		"etx avoids loss":           {mesh.ETX, lossy, "n1"},
		"etx ignores slowness":      {mesh.ETX, slow, "n0"},
		"airtime avoids slowness":   {mesh.Airtime, slow, "n1"},
		"hops ignores loss":         {mesh.Hops, lossy, "n0"},
		"hops avoids one way, down": {mesh.Hops, topology.Link{Delivery: 1}, "n1"},
		"hops avoids one way, up":   {mesh.Hops, topology.Link{ReverseDelivery: 1}, "n1"},
	} {
		t.Run(name, func(t *testing.T) {
			s := settled(t, triangle(c.direct), Options{Metric: c.metric})
			if via := nextHop(t, s.Hosts[2], s.Hosts[0]); via.Name != c.via {
				t.Errorf("n2 goes via %s, want %s", via.Name, c.via)
			}
			if back := nextHop(t, s.Hosts[0], s.Hosts[2]); (back.Name == "n1") != (c.via == "n1") {
				t.Errorf("the way back goes via %s", back.Name)
			}
		})
	}
}

func TestLinkThatWorsensIsLeft(t *testing.T) {
	for name, worsen := range map[string]func(*Link){
		"lossy": func(l *Link) { l.Delivery = 0.4 },
		"slow":  func(l *Link) { l.Mbit = 2 },
	} {
		t.Run(name, func(t *testing.T) {
			s := settled(t, triangle(topology.Perfect(0, 0)), Options{})
			s.Run(20 * time.Minute)
			gateway, far := s.Hosts[0], s.Hosts[2]
			worsen(gateway.LinkTo(far))
			worsen(far.LinkTo(gateway))
			longestGap(far, 90*time.Second)
			if via := nextHop(t, far, gateway); via != s.Hosts[1] {
				t.Errorf("n2 still goes via %s", via.Name)
			}
		})
	}
}

func TestSilentTransitNodeIsBypassed(t *testing.T) {
	// In the grid there is a feasible backup. In the ring one must be solicited.
	for name, c := range map[string]struct {
		top  topology.Topology
		from int
	}{"grid": {topology.Grid(4, 4), 15}, "ring": {ring(9), 3}} {
		t.Run(name, func(t *testing.T) {
			s := settled(t, c.top, Options{})
			far := s.Hosts[c.from]
			longestGap(far, time.Second)
			nextHop(t, nextHop(t, far, s.Hosts[0]), s.Hosts[0]).PowerOff()
			if gap := longestGap(far, 5*time.Second); gap > 350*time.Millisecond {
				t.Errorf("traffic stopped for %v of virtual time", gap)
			}
			check(t, s, nil)
		})
	}
}

func TestRestartsLoseNothing(t *testing.T) {
	s := settled(t, topology.Grid(3, 3), Options{})
	far := s.Hosts[8]
	for _, h := range s.Hosts {
		h.Stop()
		gap := longestGap(far, 20*time.Second)
		h.PowerOn()
		if gap = max(gap, longestGap(far, 90*time.Second)); gap > 0 {
			t.Errorf("restarting %s stopped traffic for %v", h.Name, gap)
		}
	}
	check(t, s, s.Online())
}

func TestRebootedNodeLearnsItsSequenceNumber(t *testing.T) {
	// Half of all random starts are behind, and these runs wrap around too.
	s := settled(t, topology.Line(4), Options{})
	for i := range 24 {
		h := s.Hosts[i%4]
		h.PowerOff()
		s.Run(bootTime)
		h.PowerOn()
		check(t, s, s.RunUntil(5*time.Second, step, s.Online))
	}
}

func TestSequenceNumbersWrapAround(t *testing.T) {
	s := settled(t, topology.Line(3), Options{})
	for _, seqno := range []uint16{0x4000, 0x8000, 0xc000, 0xfffd} {
		for _, h := range s.Hosts {
			h.Stop()
			h.seqno = &seqno
			h.PowerOn()
		}
		s.Run(time.Minute)
	}
	if f := s.Measure(20 * time.Minute); f.EchoOdds < 0.9999 {
		t.Errorf("online %v of the time", f.EchoOdds)
	}
	for _, h := range s.Hosts {
		if *h.seqno > 0x1000 {
			t.Errorf("%s is at %#x, and has not wrapped", h.Name, *h.seqno)
		}
	}
}

func TestOnDemandRouteIsFoundImprovedAndForgotten(t *testing.T) {
	top := ring(7)
	top.Links = append(top.Links, topology.Perfect(2, 5))
	s := settled(t, top, Options{})
	from, to := s.Hosts[2], s.Hosts[5]
	from.LinkTo(to).Cut, to.LinkTo(from).Cut = true, true
	s.Run(10 * time.Minute)
	hopsAfter := func(d time.Duration) int {
		for end := s.now.Add(d); s.now.Before(end); s.Run(10 * step) {
			if !from.Send(to) {
				t.Fatalf("a packet was lost after %v", s.Elapsed())
			}
		}
		path, err := from.Path(to)
		check(t, s, err)
		return len(path)
	}

	if kind := routeKind(from, to); kind != "" {
		t.Fatalf("there is a %s route before any traffic", kind)
	}
	if hops := hopsAfter(2 * time.Minute); hops != 3 || routeKind(from, to) != aodv.OnDemand {
		t.Errorf("the route has %d hops and is %q", hops, routeKind(from, to))
	}
	if kind := routeKind(s.Hosts[1], to); kind != "" {
		t.Errorf("a node off the path holds a %s route", kind)
	}
	from.LinkTo(to).Cut, to.LinkTo(from).Cut = false, false
	if hops := hopsAfter(time.Minute); hops != 1 {
		t.Errorf("the route has %d hops with a direct link", hops)
	}
	if s.Run(time.Minute); routeKind(from, to) != "" {
		t.Error("the route outlives its use")
	}
	check(t, s, s.Online())
}

func TestLossyBusyLinkRaisesNoFalseAlarms(t *testing.T) {
	top := topology.Line(2)
	top.Links[0].Delivery, top.Links[0].ReverseDelivery = 0.26, 0.26 // 30% of unicast is lost
	s := settled(t, top, Options{})
	revision := s.Hosts[1].Node.Member.Router.Routing.Revision()
	longestGap(s.Hosts[1], 10*time.Minute)
	if changes := s.Hosts[1].Node.Member.Router.Routing.Revision() - revision; changes > 2 {
		t.Errorf("the route changed %d times", changes)
	}
}

func TestSurveyReachesEveryNode(t *testing.T) {
	s := settled(t, topology.Grid(4, 4), Options{})
	var names []string
	s.Hosts[10].doAsMember(func(now time.Time, m *node.Member) {
		m.Survey.Crawl(now, func(reports []survey.Report) {
			for _, r := range reports {
				names = append(names, r.Name)
			}
		})
	})
	s.Run(time.Second)
	for _, h := range s.Hosts {
		if !slices.Contains(names, h.Name) {
			t.Errorf("%s is not among %v", h.Name, names)
		}
	}
}

func TestLeipzigIsStableAndNearTheBestPaths(t *testing.T) {
	top, err := topology.Load("../../../../shared/topologies/leipzig.json")
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("Leipzig's topology is not here:", err)
	} else if err != nil {
		t.Fatal(err)
	}
	best := BestEchoOdds(top)
	s := settled(t, top, Options{Seed: 1})
	f := s.Measure(10 * time.Minute)
	check(t, s, nil)
	if f.ParentChanges >= 1 || f.EchoOdds < 0.99*best {
		t.Errorf("%.2f parent changes a node, %.4f of the best paths' answers", f.ParentChanges, f.EchoOdds/best)
	}
}
