package gateway

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const step = 10 * time.Millisecond

var targets = []netip.Addr{netip.MustParseAddr("203.0.113.1"), netip.MustParseAddr("203.0.113.2"), netip.MustParseAddr("2001:db8::1")}

// isp drives a Health on virtual time.
type isp struct {
	*Health
	now            time.Time
	answers        func(Ping) bool
	delay          time.Duration
	downKbit       uint64
	upKbit         uint64
	received, sent uint64
	inFlight       map[Ping]time.Time
	changes        int
}

func newISP() *isp {
	i := &isp{Health: NewHealth([2]string{}, slog.New(slog.DiscardHandler)), now: time.Unix(1, 0), delay: 20 * time.Millisecond, inFlight: map[Ping]time.Time{}}
	i.SetUplinks(i.now, []mesh.Uplink{{Device: "wan", Probes: targets}})
	i.works(true)
	i.run(5 * time.Second)
	i.changes = 0
	return i
}

func (i *isp) works(yes bool) { i.answers = func(Ping) bool { return yes } }
func (i *isp) healthy() bool  { return i.Healthy("wan", mesh.IPv4) }

func (i *isp) run(d time.Duration) {
	for end := i.now.Add(d); i.now.Before(end); i.now = i.now.Add(step) {
		was := i.healthy()
		i.received, i.sent = i.received+i.downKbit*10/8, i.sent+i.upKbit*10/8
		i.Advance(i.now)
		for _, p := range i.Pings {
			if i.Counted(i.now, "wan", i.received, i.sent); i.answers(p) {
				i.inFlight[p] = i.now.Add(i.delay)
			}
		}
		i.Pings = nil
		for p, due := range i.inFlight {
			if !i.now.Before(due) {
				delete(i.inFlight, p)
				i.Answered(i.now, p)
			}
		}
		if i.healthy() != was {
			i.changes++
		}
	}
}

func TestDeathIsNoticedSoonInEachFamily(t *testing.T) {
	i := newISP()
	i.answers = func(p Ping) bool { return p.Target.Is6() }
	if i.run(2500 * time.Millisecond); i.Services() != backbone.Gateway6 {
		t.Errorf("services %b", i.Services())
	}
}

func TestOneDeadTargetIsNoDeath(t *testing.T) {
	i := newISP()
	i.answers = func(p Ping) bool { return p.Target != targets[0] }
	if i.run(time.Minute); i.changes > 0 {
		t.Error("the uplink was given up")
	}
}

func TestFullUplinkIsNotDead(t *testing.T) {
	for name, fill := range map[string]func(*isp){
		"download into a deep queue": func(i *isp) { i.downKbit, i.upKbit, i.delay = 10000, 100, 5*time.Second },
		"flood that drops most pings": func(i *isp) {
			random := rand.New(rand.NewPCG(1, 1))
			i.upKbit, i.delay, i.answers = 10000, 500*time.Millisecond, func(Ping) bool { return random.IntN(3) == 0 }
		},
	} {
		i := newISP()
		fill(i)
		if i.run(10 * time.Minute); i.changes > 0 || !i.Services().Has(backbone.Crowded) {
			t.Errorf("%s: %d changes of health, services %b", name, i.changes, i.Services())
		}
	}
}

func TestFlappingUplinkIsDamped(t *testing.T) {
	i := newISP()
	for range 60 {
		i.works(false)
		i.run(5 * time.Second)
		i.works(true)
		i.run(10 * time.Second)
	}
	if i.changes > 8 || i.healthy() {
		t.Errorf("%d changes of health in 60 flaps", i.changes)
	}
	if i.run(maxDamping); !i.healthy() {
		t.Error("it does not return once it is steady")
	}
}

func TestCapacityIsLearntAndPressureEbbs(t *testing.T) {
	i := newISP()
	i.downKbit, i.upKbit = 5000, 100
	if i.run(time.Minute); i.Services().Has(backbone.Crowded) {
		t.Error("crowded with no queue")
	}
	i.downKbit, i.delay = 10000, 70*time.Millisecond
	if i.run(5 * time.Second); i.report().Pressure != 1 || i.report().CapacityKbit/500 != 20 && i.report().CapacityKbit/500 != 19 {
		t.Errorf("when full: %+v", i.report())
	}
	i.downKbit, i.delay = 8000, 20*time.Millisecond
	if i.run(time.Minute); i.report().Pressure != 1 {
		t.Errorf("just below full, the split should rest: %+v", i.report())
	}
	i.downKbit = 1000
	if i.run(time.Minute); i.Services().Has(backbone.Crowded) {
		t.Errorf("with room: %+v", i.report())
	}

	// A shaper with fair queueing lets pings pass, so only a set capacity tells.
	i.SetUplinks(i.now, []mesh.Uplink{{Device: "wan", Probes: targets, CapacityKbit: 1050}})
	if i.run(2 * time.Second); !i.Services().Has(backbone.Crowded) {
		t.Errorf("at its set capacity: %+v", i.report())
	}
}

func TestSplit(t *testing.T) {
	gateway := func(node mesh.NodeID, r Report) candidate { return candidate{node, Measured{Report: r}} }
	full := gateway(2, Report{Pressure: 1, CapacityKbit: 10000})
	for name, c := range map[string]struct {
		home, other candidate
		want        uint8 // the other's share
	}{
		"room at home":   {gateway(2, Report{Room: 0.5}), gateway(1, Report{Room: 1}), 0},
		"both full":      {full, gateway(1, Report{Pressure: 1, CapacityKbit: 20000}), 66},
		"other is empty": {full, gateway(1, Report{Room: 1}), 75},
		"weight":         {full, gateway(1, Report{Weight: 3, CapacityKbit: 10000}), 75},
		"long queue":     {full, gateway(1, Report{CapacityKbit: 10000, Delay: 2 * halfDelay}), 25},
		"half pressure":  {gateway(2, Report{Pressure: 0.5, CapacityKbit: 10000}), gateway(1, Report{CapacityKbit: 10000}), 25},
	} {
		var want []Share
		if c.want > 0 {
			want = []Share{{1, c.want}, {2, 100 - c.want}}
		}
		if got := split(c.home, []candidate{c.home, c.other}); !slices.Equal(got, want) {
			t.Errorf("%s: %v, want %v", name, got, want)
		}
	}
}

func TestChoiceThroughTime(t *testing.T) {
	root := func(node mesh.NodeID, cost backbone.Cost, s backbone.Services) backbone.Root {
		return backbone.Root{Node: node, Cost: cost, Services: s}
	}
	const up = backbone.Gateway4
	now := time.Unix(1, 0)
	c := newChoice(now, mesh.IPv4, Past{Gateways: []mesh.NodeID{2}, Home: 2})
	for _, s := range []struct {
		what           string
		after          time.Duration
		roots          []backbone.Root
		home           mesh.NodeID
		kept, draining bool // of gateway 2
	}{
		{"a restart waits for its gateway", time.Second, []backbone.Root{root(3, 100, up)}, 2, true, false},
		{"a small gain is not taken", time.Second, []backbone.Root{root(3, 100, up), root(2, 105, up)}, 2, true, false},
		{"a nearer backup is not taken", 0, []backbone.Root{root(3, 10, up|backbone.Backup), root(2, 105, up)}, 2, true, false},
		{"nor for a blink", 0, []backbone.Root{root(3, 10, up|backbone.Backup)}, 2, true, false},
		{"out of reach", blink, []backbone.Root{root(3, 10, up|backbone.Backup)}, 3, true, false},
		{"for long", grace, nil, 3, true, true},
		{"back", time.Second, []backbone.Root{root(2, 105, up)}, 2, true, false},
		{"its uplink is dead", 0, []backbone.Root{root(2, 105, 0)}, 0, true, true},
		{"for good", tcpGrace, nil, 0, false, false},
	} {
		now = now.Add(s.after)
		c.update(now, 1, s.roots)
		i := slices.IndexFunc(c.known, func(k Known) bool { return k.Node == 2 })
		if c.home != s.home || (i >= 0) != s.kept || s.kept && c.known[i].Draining != s.draining {
			t.Errorf("%s: home %v, known %+v", s.what, c.home, c.known)
		}
	}
}

func FuzzReport(f *testing.F) {
	f.Add([]byte(Report{Weight: 2, Pressure: 1, Networks: []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fd00::/8")}}.append(nil)))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := decodeReport(data)
		if err != nil {
			return
		}
		again, err := decodeReport(r.append(nil))
		if err != nil || !reflect.DeepEqual(again.Networks, r.Networks) || again.CapacityKbit != r.CapacityKbit || len(r.Networks) > mesh.MaxNetworks {
			t.Errorf("%+v came back as %+v, %v", r, again, err)
		}
	})
}
