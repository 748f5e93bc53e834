package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestRestartLosesNoPacket(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		for i, role := range []string{"gateway", "transit", "access"} {
			t.Run(role+" "+signal.String(), func(t *testing.T) {
				w := online(t, topology.Line(3))
				n := w.lab.Nodes[i]
				stream := w.ping(w.client(w.lab.Nodes[2]).Host, lab.Server)
				w.check(n.Stop(signal))
				w.check(stream.Await(w.ctx, 200))
				w.check(n.Start())
				w.await(func() error {
					routes := w.routes(n)
					if len(routes) == 0 || slices.ContainsFunc(routes, func(r lab.Route) bool { return r.Kind == "inherited" }) {
						return fmt.Errorf("the new daemon has not taken over: %+v", routes)
					}
					return nil
				})
				w.check(stream.Await(w.ctx, 300))
				w.expectNoLoss(stream)
			})
		}
	}
}

// One machine has one wall clock, so it is the files that are given a time far
// ahead of it: that is how a router that boots in 1970 finds them.
func TestRebootRejoinsWithNoManager(t *testing.T) {
	w := newWorld(t, topology.Line(4))
	n := w.lab.Nodes
	manager, others := n[3], n[:3]
	w.check(lab.Found(manager, n))
	w.check(lab.Each(n, (*lab.Node).Start))
	w.check(lab.AwaitOnline(w.ctx, n...))
	w.check(manager.Stop(syscall.SIGTERM))
	w.check(w.lab.Silence(manager, true))

	for _, group := range [][]*lab.Node{{n[2]}, {n[1]}, {n[0]}, others} {
		before := w.status(group[0])
		for _, node := range group {
			w.check(node.Reboot())
			future := time.Now().AddDate(50, 0, 0)
			w.walk(node.Root, func(path string, _ fs.FileInfo) { w.check(os.Chtimes(path, future, future)) })
		}
		w.check(lab.Each(group, (*lab.Node).Start))
		w.check(lab.AwaitOnline(w.ctx, others...))
		w.browse(w.client(n[2]).Host, n[0])
		if after := w.status(group[0]); after.ID != before.ID || after.IPv4 != before.IPv4 {
			t.Errorf("%s was %+v and is %+v", group[0].Name, before, after)
		}
	}
}

// The client still has its lease, and no reason to speak DHCP for half an hour.
func TestClientOutlastsAPowerCut(t *testing.T) {
	w := online(t, topology.Line(2))
	n := w.lab.Nodes
	client := w.client(n[1])
	w.browse(client.Host, n[0])
	for _, node := range n {
		w.check(node.Reboot())
	}
	w.check(lab.Each(n, (*lab.Node).Start))
	w.browse(client.Host, n[0])
}

func (w *world) walk(dir string, visit func(path string, info fs.FileInfo)) {
	w.Helper()
	w.check(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			visit(path, info)
		}
		return err
	}))
}

func TestStateIsForRootOnly(t *testing.T) {
	w := online(t, topology.Line(2))
	for _, n := range w.lab.Nodes {
		files := 0
		w.walk(n.Root+"/etc", func(path string, info fs.FileInfo) {
			if info.IsDir() || strings.Contains(path, "/etc/config/") {
				return
			}
			if files++; info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s has the mode %v", path, info.Mode())
			}
		})
		if files == 0 {
			t.Errorf("%s keeps no state under etc/", n.Name)
		}
	}
}

func TestCleanupLeavesTheKernelAsFound(t *testing.T) {
	w := newWorld(t, topology.Line(3))
	n := w.lab.Nodes
	client, err := w.lab.AddClient(n[2])
	w.check(err)
	var before [][]string
	for _, node := range n {
		// The operator's own things have to survive.
		w.run(node.Host, "ip route add blackhole 192.0.2.0/24")
		w.run(node.Host, "ip rule add from 192.0.2.1 table 7 priority 7")
		w.run(node.Host, "nft add table inet operator")
		before = append(before, w.kernelState(node))
	}
	w.start()
	_, err = client.Lease(w.ctx)
	w.check(err)
	w.browse(client.Host, n[0])
	if slices.Equal(before[1], w.kernelState(n[1])) {
		t.Fatal("the snapshot does not see the daemon's work")
	}

	for i, node := range n {
		w.check(node.Stop([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[i%2]))
		for range 2 { // the second finds nothing to do
			_, err := node.Meshcluster("cleanup")
			w.check(err)
		}
		after := w.kernelState(node)
		if left, gone := without(after, before[i]), without(before[i], after); left != "" || gone != "" {
			t.Errorf("%s: left behind:\n%s\ngone:\n%s", node.Name, left, gone)
		}
	}
}

func without(lines, others []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(lines), func(l string) bool { return slices.Contains(others, l) }), "\n")
}

func (w *world) kernelState(n *lab.Node) []string {
	w.Helper()
	// The kernel takes a moment over its own link-local addresses.
	w.await(func() error {
		for _, device := range []string{lab.Backbone, lab.Uplink} {
			if out, err := n.Run("ip", "-6", "address", "show", "dev", device, "-tentative"); err == nil && out == "" {
				return fmt.Errorf("%s has no address yet", device)
			}
		}
		if out := w.run(n.Host, "ip -6 address show tentative"); out != "" {
			return fmt.Errorf("still tentative: %s", out)
		}
		return nil
	})
	var state string
	for _, line := range []string{
		"ip -oneline link", "ip -oneline address", "ip -4 route show table all", "ip -6 route show table all",
		"ip -4 rule", "ip -6 rule", "ip neighbor show nud permanent", "ip neighbor show proxy", "nft list ruleset",
		"grep -rs . /proc/sys/net/ipv4/conf /proc/sys/net/ipv6/conf --exclude=stable_secret",
		"find /proc/sys/net/ipv4 -maxdepth 1 ( -name ip_* -o -name icmp_* -o -name fwmark_* ) -exec grep -H . {} +",
	} {
		state += w.run(n.Host, line)
	}
	return strings.Split(state, "\n")
}

func TestBadReloadKeepsRunning(t *testing.T) {
	w := online(t, topology.Line(3))
	n := w.lab.Nodes
	stream := w.ping(n[2].Host, lab.Server)
	w.check(n[1].Configure("config backbone\n\toption devcie 'eth1'\n"))
	w.check(n[1].Daemon.Signal(syscall.SIGHUP))
	w.await(func() error {
		if log := w.log(n[1]); !strings.Contains(log, "devcie") {
			return fmt.Errorf("the log does not name the mistake:\n%s", log)
		}
		return nil
	})
	if _, err := n[1].Meshcluster("check"); err == nil || !strings.Contains(err.Error(), "devcie") {
		t.Errorf("check says: %v", err)
	}
	if s := w.status(n[1]); !s.Online {
		t.Errorf("the status is %+v", s)
	}

	w.check(lab.Cable(n[1].Host, "eth1", n[2].Host, "eth1"))
	for _, node := range n[1:] {
		w.check(node.Configure(wiredBackbone))
		w.check(node.Daemon.Signal(syscall.SIGHUP))
	}
	w.awaitNeighbor(n[1], "n2", "eth1")
	w.check(stream.Await(w.ctx, 100))
	w.expectNoLoss(stream)
}
