package e2e

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestMeshFormsWithoutNeighborDiscovery(t *testing.T) {
	w := newWorld(t, topology.Line(3))
	for _, n := range w.lab.Nodes {
		_, err := n.Feed("table inet deaf { chain in { type filter hook input priority 0; icmpv6 type nd-neighbor-solicit drop; }; }", "nft", "-f", "-")
		w.check(err)
	}
	w.start()
	w.browse(w.lab.Nodes[2].Host, w.lab.Nodes[0])
}

func TestStarvedDaemonSuspectsNoLink(t *testing.T) {
	w := online(t, topology.Line(2))
	edge := w.lab.Nodes[1]
	// Unanswered, so that only probes show that the link works.
	stream, err := edge.Ping(lab.Server.Next(), interval)
	w.check(err)
	defer stream.Stop()
	for range 60 {
		w.check(errors.Join(edge.Daemon.Signal(syscall.SIGSTOP), lab.Sleep(w.ctx, 50*time.Millisecond),
			edge.Daemon.Signal(syscall.SIGCONT), lab.Sleep(w.ctx, 100*time.Microsecond)))
	}
	if w.status(edge); strings.Contains(w.log(edge), "link down") {
		t.Error("a working link was given up")
	}
}
