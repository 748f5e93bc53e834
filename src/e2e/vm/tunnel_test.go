//go:build vm

package vm

import (
	"strings"
	"testing"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestIP6tnlCrossesATransitNode(t *testing.T) {
	ctx, l := newLab(t, topology.Line(3))
	check(t, l.Start())
	check(t, lab.AwaitOnline(ctx, l.Nodes...))

	far := l.Nodes[2]
	device, err := far.Run("ip", "-details", "link", "show", "mctun")
	check(t, err)
	if !strings.Contains(device, "ip6tnl") {
		t.Errorf("the tunnel is no ip6tnl:\n%s", device)
	}

	client, err := l.AddClient(far)
	check(t, err)
	_, err = client.Lease(ctx)
	check(t, err)
	check(t, client.AwaitEcho(ctx, lab.Server))
	_, err = client.Download(ctx, 1<<20)
	check(t, err)
}
