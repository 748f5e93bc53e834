package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestClientGoesOnlineThroughTransitNodes(t *testing.T) {
	w := online(t, topology.Line(4))
	n := w.lab.Nodes
	far, near := w.client(n[3]), w.client(n[0])
	w.browse(far.Host, n[0])
	w.browse(near.Host, n[0])
	// A full frame has to fit through the tunnel, in pieces if need be.
	w.await(func() error {
		_, err := far.Run("ping", "-c1", "-W1", "-s1472", "-Mdont", lab.Server.String())
		return err
	})
	if route, err := n[3].Gateway(); route.Name != "n0" || route.Via != "n2" || route.Hops != 3 {
		t.Errorf("the way to the gateway is %+v (%v)", route, err)
	}
}

func TestNodesOwnTraffic(t *testing.T) {
	w := online(t, topology.Line(4))
	seen := map[netip.Addr]bool{}
	for _, n := range w.lab.Nodes {
		w.browse(n.Host, w.lab.Nodes[0])
		s := w.status(n)
		if s.Name != n.Name || s.State != "member" || !s.Online || s.Gateway != "n0" {
			t.Errorf("the status of %s is %+v", n.Name, s)
		}
		for _, address := range []netip.Addr{s.IPv4, s.IPv6} {
			if seen[address] {
				t.Errorf("%s is given twice", address)
			}
			seen[address] = true
			w.check(lab.Each(w.lab.Nodes, func(from *lab.Node) error { return from.AwaitEcho(w.ctx, address) }))
		}
	}
}

func TestEachNodeTakesItsNearestGateway(t *testing.T) {
	top := topology.Line(6)
	top.Nodes[5].Gateway = true
	w := online(t, top)
	n := w.lab.Nodes
	for node, gateway := range map[*lab.Node]*lab.Node{n[1]: n[0], n[4]: n[5]} {
		w.await(func() error {
			if got := w.status(node).Gateway; got != gateway.Name {
				return fmt.Errorf("%s uses %q, want %s", node.Name, got, gateway.Name)
			}
			return nil
		})
		w.browse(w.client(node).Host, gateway)
	}
}

func TestTopologyShowsTheWholeMesh(t *testing.T) {
	want := topology.Grid(3, 2)
	w := online(t, want)
	w.await(func() error {
		out, err := w.lab.Nodes[4].Meshcluster("topology")
		if err != nil {
			return err
		}
		got, err := topology.Parse([]byte(out))
		w.check(err)
		if describe(got) != describe(want) {
			return fmt.Errorf("got %s, want %s", describe(got), describe(want))
		}
		return nil
	})
}

// describe is the same for two topologies that differ only in order and figures.
func describe(t topology.Topology) string {
	facts := map[string]int{}
	for _, n := range t.Nodes {
		facts[fmt.Sprint(n)]++
	}
	for _, l := range t.Links {
		a, b := t.Nodes[l.A].Name, t.Nodes[l.B].Name
		facts[min(a, b)+"-"+max(a, b)]++
	}
	return strings.TrimPrefix(fmt.Sprint(facts), "map")
}

// Not in parallel, and without the race detector: 87 daemons fill the machine.
func TestLeipzigsFarthestClient(t *testing.T) {
	top, err := topology.Load("../../../shared/topologies/leipzig.json")
	if errors.Is(err, os.ErrNotExist) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	w := newWorldOf(t, top, shipped)
	w.start()
	client := w.client(w.lab.Nodes[top.Farthest()])
	w.check(client.AwaitEcho(w.ctx, lab.Server))
	_, err = client.Download(w.ctx, 256<<10)
	w.check(err)
}
