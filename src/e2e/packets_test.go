package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func (w *world) expectAlone(n *lab.Node) {
	w.Helper()
	neighbors, err := n.Neighbors()
	w.check(err)
	if routes := w.routes(n); len(routes) > 0 || len(neighbors) > 0 {
		w.Errorf("%s has the routes %+v and the neighbours %+v", n.Name, routes, neighbors)
	}
	if entries := w.run(n.Host, "ip neighbor show nud permanent"); entries != "" {
		w.Errorf("the kernel of %s has the neighbours:\n%s", n.Name, entries)
	}
}

func TestNodeOfAnotherMeshGetsNoRoute(t *testing.T) {
	w := newWorld(t, topology.Line(3))
	n := w.lab.Nodes
	stranger, ours, applicant := n[0], n[1], n[2] // the stranger offers a gateway
	w.check(lab.Found(ours, nil))
	w.check(lab.Found(stranger, []*lab.Node{applicant}))
	w.check(lab.Each(n, (*lab.Node).Start))
	w.awaitCount(ours, "unauthenticated", 5)
	w.awaitCount(stranger, "unauthenticated", 5)
	w.expectAlone(ours)
	w.expectAlone(stranger)
	if s := w.status(ours); s.Online {
		t.Errorf("online through a stranger: %+v", s)
	}
	if s := w.status(applicant); s.State != "joining" {
		t.Errorf("with only another mesh in reach: %+v", s)
	}

	// Only the key was in the way.
	w.check(w.lab.SetLink(topology.Perfect(0, 2)))
	w.browse(applicant.Host, stranger)
	w.expectAlone(ours)
}

func TestReplayedPacketsGetNoRoute(t *testing.T) {
	w := newWorld(t, topology.Line(2))
	gateway, target := w.lab.Nodes[0], w.lab.Nodes[1]
	tap := w.tap(gateway)
	w.start()
	w.check(gateway.Stop(syscall.SIGKILL))
	recording := tap.sent()
	replay := func() {
		for _, f := range recording {
			w.check(tap.send(f))
			w.check(lab.Sleep(w.ctx, time.Millisecond))
		}
	}
	replay()
	w.awaitCount(target, "replayed", 1)

	// A rebooted node cannot remember what it has seen.
	w.check(target.Reboot())
	w.check(target.Start())
	w.await(func() error {
		replay()
		if counters := w.status(target).Counters; counters["challenged"] < 3*uint64(len(recording)) {
			return fmt.Errorf("the recording has not been heard often enough: %v", counters)
		}
		return nil
	})
	w.expectAlone(target)
	if s := w.status(target); s.Online {
		t.Errorf("online through a recording: %+v", s)
	}
}

func TestMalformedPacketsAreCounted(t *testing.T) {
	w := newWorld(t, topology.Line(2))
	n := w.lab.Nodes
	tap := w.tap(n[0])
	w.start()
	stream := w.ping(n[1].Host, lab.Server)
	if count := w.status(n[1]).Counters["malformed"]; count != 0 {
		t.Errorf("%d of a member's packets were malformed", count)
	}
	sent := tap.sent()
	hello := slices.MaxFunc(sent, func(a, b frame) int { return int(a[0]&1) - int(b[0]&1) }) // a multicast
	for i, payload := range [][]byte{
		{},
		{0xf0},                   // version 15
		{0x04, 0xff, 0xff},       // a TLV block longer than the packet
		{0x00, 0xe0, 0x0f, 0, 0}, // a message shorter than its header
		hello[payloadAt : payloadAt+5],
	} {
		w.check(tap.send(hello.with(payload)))
		w.awaitCount(n[1], "malformed", uint64(i+1))
	}
	w.check(stream.Await(w.ctx, 50))
	w.expectNoLoss(stream)
}

func TestTsharkDecodesControlTraffic(t *testing.T) {
	w := newWorld(t, topology.Diamond())
	left, right, edge := w.lab.Node("left"), w.lab.Node("right"), w.lab.Node("edge")
	taps := []*tap{w.tap(left), w.tap(right)}

	// Enrolment, trees, a client, a search, a survey and a repair.
	w.start()
	client := w.client(edge)
	stream := w.ping(client.Host, lab.Server)
	w.ping(left.Host, w.status(right).IPv4)
	w.awaitRoute(left, lab.Route{Name: "right"})
	_, err := edge.Meshcluster("topology")
	w.check(err)
	route, err := edge.Gateway()
	w.check(err)
	w.check(w.lab.Cut(edge, w.lab.Node(route.Via), true))
	w.check(stream.Await(w.ctx, 50))

	frames, file := append(taps[0].all(), taps[1].all()...), w.lab.Dir+"/control.pcap"
	w.check(os.WriteFile(file, pcap(frames), 0o600))
	decoded := w.run(left.Host, "tshark -n -r "+file+" -Y packetbb.msg -T fields -e frame.number")
	if count := strings.Count(decoded, "\n"); count != len(frames) || count == 0 {
		t.Errorf("tshark finds RFC 5444 messages in %d of %d packets", count, len(frames))
	}
	if bad := w.run(left.Host, "tshark -n -V -r "+file+" -Y _ws.malformed||_ws.expert.severity>=warning||packetbb.error"); bad != "" {
		t.Errorf("tshark objects:\n%.4000s", bad)
	}
}
