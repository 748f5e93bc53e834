package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

const (
	patience = 2 * time.Minute // for a whole test
	interval = 10 * time.Millisecond
)

// A world is one test's lab. Its methods end the test when they fail.
type world struct {
	*testing.T
	lab *lab.Lab
	ctx context.Context
}

// newWorld builds a lab, to run beside other tests, and starts no daemon.
func newWorld(t *testing.T, top topology.Topology) *world {
	t.Helper()
	t.Parallel()
	return newWorldOf(t, top, daemon)
}

func newWorldOf(t *testing.T, top topology.Topology, executable string) *world {
	t.Helper()
	l, err := lab.New(top, executable)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	w := &world{t, l, ctx}
	t.Cleanup(func() {
		cancel()
		w.postMortem()
		w.check(l.Close())
	})
	return w
}

// online builds a lab and waits until all of its nodes reach the internet.
func online(t *testing.T, top topology.Topology) *world {
	t.Helper()
	w := newWorld(t, top)
	w.start()
	return w
}

func (w *world) start() {
	w.Helper()
	w.check(w.lab.Start())
	w.check(lab.AwaitOnline(w.ctx, w.lab.Nodes...))
}

// postMortem fails the test if a daemon has crashed, and shows the logs of a
// test that has failed.
func (w *world) postMortem() {
	const smallLab, lastLines = 8, 25
	for _, n := range w.lab.Nodes {
		if log := w.log(n); n.Daemon != nil && !n.Daemon.Running() || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
			w.Errorf("the daemon of %s has crashed:\n%s", n.Name, log)
		}
	}
	if !w.Failed() || len(w.lab.Nodes) > smallLab {
		return
	}
	for _, n := range w.lab.Nodes {
		lines := strings.SplitAfter(w.log(n), "\n")
		neighbors, _ := n.Meshcluster("neighbors") // it may not be running
		routes, _ := n.Meshcluster("routes")
		w.Logf("%s:\n%s%s%s", n.Name, strings.Join(lines[max(len(lines)-lastLines, 0):], ""), neighbors, routes)
	}
}

func (w *world) log(n *lab.Node) string {
	log, _ := os.ReadFile(n.LogFile()) // empty if it never ran
	return string(log)
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) await(condition func() error) {
	w.Helper()
	w.check(lab.Await(w.ctx, condition))
}

// run runs a command line that needs no quoting.
func (w *world) run(h *lab.Host, line string) string {
	w.Helper()
	out, err := h.Run(strings.Fields(line)...)
	w.check(err)
	return out
}

// status waits for the daemon to answer.
func (w *world) status(n *lab.Node) (s lab.Status) {
	w.Helper()
	w.await(func() (err error) {
		s, err = n.Status()
		return err
	})
	return s
}

// client plugs a client in and waits for its lease.
func (w *world) client(n *lab.Node) *lab.Client {
	w.Helper()
	c, err := w.lab.AddClient(n)
	w.check(err)
	_, err = c.Lease(w.ctx)
	w.check(err)
	return c
}

// browse checks that a host can download, and does so through a gateway.
func (w *world) browse(h *lab.Host, gateway *lab.Node) {
	w.Helper()
	w.check(h.AwaitEcho(w.ctx, lab.Server))
	public, err := h.PublicAddress(w.ctx)
	w.check(err)
	if public != gateway.Public {
		w.Errorf("the server sees %s as %s, want %s", h.Name, public, gateway.Public)
	}
	_, err = h.Download(w.ctx, 1<<20)
	w.check(err)
}

// ping starts a stream of echoes to an address that already answers.
func (w *world) ping(h *lab.Host, to netip.Addr) *lab.Stream {
	w.Helper()
	w.check(h.AwaitEcho(w.ctx, to))
	s, err := h.Ping(to, interval)
	w.check(err)
	w.Cleanup(func() { s.Stop() })
	w.check(s.Await(w.ctx, 20))
	return s
}

func (w *world) expectNoLoss(s *lab.Stream) {
	w.Helper()
	if e := s.Stop(); e.Answered != e.Sent {
		w.Errorf("%d of %d echoes were lost, for up to %v", e.Sent-e.Answered, e.Sent, e.Outage)
	}
}

func (w *world) routes(n *lab.Node) []lab.Route {
	w.Helper()
	w.status(n)
	routes, err := n.Routes()
	w.check(err)
	return routes
}

// awaitRoute waits for a route that has those fields of want that are set.
func (w *world) awaitRoute(n *lab.Node, want lab.Route) {
	w.Helper()
	like := func(got, want string) bool { return want == "" || got == want }
	w.await(func() error {
		routes := w.routes(n)
		if slices.ContainsFunc(routes, func(r lab.Route) bool {
			return r.Name == want.Name && like(r.Kind, want.Kind) && like(r.Via, want.Via) && like(r.Device, want.Device)
		}) {
			return nil
		}
		return fmt.Errorf("%s has the routes %+v, want %+v", n.Name, routes, want)
	})
}

// awaitCount waits until a counter has reached a value.
func (w *world) awaitCount(n *lab.Node, counter string, least uint64) {
	w.Helper()
	w.await(func() error {
		if counters := w.status(n).Counters; counters[counter] < least {
			return fmt.Errorf("%s has the counters %v, want %s at %d or more", n.Name, counters, counter, least)
		}
		return nil
	})
}

// triangle is a line of three nodes, with a direct link from n0 to n2 as well.
func triangle(direct topology.Link) topology.Topology {
	t := topology.Line(3)
	direct.A, direct.B = 0, 2
	t.Links = append(t.Links, direct)
	return t
}
