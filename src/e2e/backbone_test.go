package e2e

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestTransitNodeDies(t *testing.T) {
	w := online(t, topology.Diamond())
	edge, gateway := w.lab.Node("edge"), w.lab.Node("gateway")
	client := w.client(edge)
	stream := w.ping(client.Host, lab.Server)
	route, err := edge.Gateway()
	w.check(err)
	first, second := w.lab.Node("left"), w.lab.Node("right")
	if route.Via != first.Name {
		first, second = second, first
	}
	for range 2 {
		w.check(w.lab.Silence(first, true))
		w.check(stream.Await(w.ctx, 50))
		w.awaitRoute(edge, lab.Route{Name: "gateway", Via: second.Name})
		w.awaitRoute(gateway, lab.Route{Name: "edge", Via: second.Name})
		w.browse(client.Host, gateway)

		w.check(w.lab.Silence(first, false))
		w.check(lab.AwaitOnline(w.ctx, first))
		first, second = second, first
	}
}

// In a ring of seven, n3 and n4 are neighbours on different branches of n0's
// tree, and n2 and n5 are three hops apart, but four by way of n0.
func TestOnDemandRouteReplacesTheWayThroughTheRoot(t *testing.T) {
	ring := topology.Line(7)
	ring.Links = append(ring.Links, topology.Perfect(6, 0))
	w := online(t, ring)
	n := w.lab.Nodes
	w.awaitRoute(n[2], lab.Route{Name: "n0", Via: "n1"})
	w.awaitRoute(n[5], lab.Route{Name: "n0", Via: "n6"})
	if routes := w.routes(n[2]); slices.ContainsFunc(routes, func(r lab.Route) bool { return r.Name == "n5" && r.Kind == "on-demand" }) {
		t.Errorf("before any demand, n2 has %+v", routes)
	}

	stream := w.ping(n[2].Host, w.status(n[5]).IPv4)
	w.awaitRoute(n[2], lab.Route{Name: "n5", Kind: "on-demand", Via: "n3"})
	w.awaitRoute(n[5], lab.Route{Name: "n2", Via: "n4"})
	w.check(w.lab.Silence(n[0], true))
	w.check(stream.Await(w.ctx, 100))
}

func TestOneWayLinkIsNotUsed(t *testing.T) {
	t.Parallel()
	for name, direct := range map[string]topology.Link{"downwards": {Delivery: 1}, "upwards": {ReverseDelivery: 1}} {
		t.Run(name, func(t *testing.T) {
			w := online(t, triangle(direct))
			n := w.lab.Nodes
			stream := w.ping(n[2].Host, lab.Server)
			w.check(stream.Await(w.ctx, 300))
			w.expectNoLoss(stream)
			w.awaitRoute(n[2], lab.Route{Name: "n0", Via: "n1"})
			w.awaitRoute(n[0], lab.Route{Name: "n2", Via: "n1"})
			for _, end := range []*lab.Node{n[0], n[2]} {
				neighbors, err := end.Neighbors()
				w.check(err)
				if slices.ContainsFunc(neighbors, func(k lab.Neighbor) bool { return k.Name != "n1" && k.State == "up" }) {
					t.Errorf("%s has the neighbours %+v", end.Name, neighbors)
				}
			}
		})
	}
}

func TestGoodHopsBeatABadLink(t *testing.T) {
	t.Parallel()
	const fast = 50
	for name, direct := range map[string]topology.Link{
		"slow downwards": {Delivery: 1, ReverseDelivery: 1, Mbit: fast / 100.0, ReverseMbit: fast},
		"slow upwards":   {Delivery: 1, ReverseDelivery: 1, Mbit: fast, ReverseMbit: fast / 100.0},
		"lossy":          {Delivery: 0.4, ReverseDelivery: 0.4, Mbit: fast, ReverseMbit: fast},
	} {
		t.Run(name, func(t *testing.T) {
			top := triangle(direct)
			for i := range 2 {
				top.Links[i].Mbit, top.Links[i].ReverseMbit = fast, fast
			}
			w := online(t, top)
			n := w.lab.Nodes
			w.awaitNeighbor(n[2], "n0", lab.Backbone)
			w.awaitRoute(n[2], lab.Route{Name: "n0", Via: "n1"})
			w.awaitRoute(n[0], lab.Route{Name: "n2", Via: "n1"})
			w.browse(n[2].Host, n[0])
		})
	}
}

func (w *world) awaitNeighbor(n *lab.Node, name, device string) {
	w.Helper()
	w.await(func() error {
		neighbors, err := n.Neighbors()
		if slices.ContainsFunc(neighbors, func(k lab.Neighbor) bool { return k.Name == name && k.Device == device && k.State == "up" }) {
			return nil
		}
		return fmt.Errorf("%s has the neighbours %+v (%w), want %s on %s", n.Name, neighbors, err, name, device)
	})
}

func TestMetricSpreadsFromTheManager(t *testing.T) {
	w := online(t, triangle(topology.Link{Delivery: 1, ReverseDelivery: 1, Mbit: 1, ReverseMbit: 1}))
	n := w.lab.Nodes
	w.awaitRoute(n[2], lab.Route{Name: "n0", Via: "n1"})
	w.check(n[0].Configure(lab.MetricSetting("hops")))
	w.check(n[0].Daemon.Signal(syscall.SIGHUP))
	w.awaitRoute(n[2], lab.Route{Name: "n0", Via: "n0"})
}

const wiredBackbone = "config backbone\n\toption device 'eth1'\n\toption medium 'wired'\n"

func TestTwoBackboneDevices(t *testing.T) {
	top := topology.Line(3)
	top.Links[1].Mbit, top.Links[1].ReverseMbit = 5, 5
	w := newWorld(t, top)
	n := w.lab.Nodes
	w.check(lab.Cable(n[1].Host, "eth1", n[2].Host, "eth1"))
	w.check(n[1].Configure(wiredBackbone))
	w.check(n[2].Configure(wiredBackbone))
	w.start()
	w.awaitNeighbor(n[2], "n1", lab.Backbone)
	w.awaitRoute(n[2], lab.Route{Name: "n0", Device: "eth1"})
	w.browse(n[2].Host, n[0])

	w.run(n[1].Host, "ip link delete eth1")
	w.awaitRoute(n[2], lab.Route{Name: "n0", Device: lab.Backbone})
	w.browse(n[2].Host, n[0])
}

func TestDeviceAppearsLate(t *testing.T) {
	top := topology.Line(3)
	top.Links = top.Links[:1]
	w := newWorld(t, top)
	n := w.lab.Nodes
	w.check(n[1].Configure(wiredBackbone))
	w.check(n[2].Configure(wiredBackbone))
	w.check(w.lab.Start())
	w.check(lab.AwaitOnline(w.ctx, n[1]))
	if s := w.status(n[2]); s.State != "joining" {
		t.Errorf("with no neighbour, the state is %q", s.State)
	}
	for range 2 { // the second cable has the same name, but a new index and MAC
		w.check(lab.Cable(n[1].Host, "eth1", n[2].Host, "eth1"))
		w.browse(n[2].Host, n[0])
		w.run(n[1].Host, "ip link delete eth1")
	}
}

func TestDeviceGoesDownAndUp(t *testing.T) {
	w := online(t, topology.Line(3))
	stream := w.ping(w.client(w.lab.Nodes[2]).Host, lab.Server)
	for _, n := range w.lab.Nodes {
		w.run(n.Host, "ip link set mesh0 down")
		w.run(n.Host, "ip link set mesh0 up")
		w.check(stream.Await(w.ctx, 50))
	}

	// And for so long that its neighbour gives the route up.
	w.run(w.lab.Nodes[1].Host, "ip link set mesh0 down")
	w.await(func() error {
		if s := w.status(w.lab.Nodes[2]); s.Online {
			return fmt.Errorf("cut off, but %+v", s)
		}
		return nil
	})
	w.run(w.lab.Nodes[1].Host, "ip link set mesh0 up")
	w.browse(w.lab.Clients[0].Host, w.lab.Nodes[0])
}
