//go:build vm

package vm

import (
	"errors"
	"syscall"
	"testing"

	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
)

func TestTransitNodeSeesOnlyWireGuard(t *testing.T) {
	ctx, l := newLab(t, topology.Line(3))
	gateway, transit, edge := l.Nodes[0], l.Nodes[1], l.Nodes[2]
	sawNothing, err := transit.WatchForPlainText()
	check(t, errors.Join(err, l.AddIPv6(gateway), gateway.Configure(lab.EncryptSetting), l.Start()))
	check(t, lab.AwaitOnline(ctx, l.Nodes...))
	client, err := l.AddClient(edge)
	check(t, err)
	_, err = client.Lease(ctx)
	check(t, err)
	_, err = client.Download(ctx, 200_000)
	check(t, errors.Join(err, edge.AwaitEcho(ctx, lab.Server6)))
	status, err := transit.Status()
	check(t, errors.Join(err, edge.AwaitEcho(ctx, status.IPv4)))

	flow, err := client.OpenFlow(ctx, "tcp", lab.Server)
	check(t, err)
	defer flow.Close()
	for _, n := range []*lab.Node{edge, gateway} {
		check(t, errors.Join(n.Stop(syscall.SIGKILL), n.Start()))
		check(t, lab.Await(ctx, func() error { _, err := n.Gateway(); return err }))
		check(t, flow.Intact(ctx))
	}
	// It must be told the other nodes' keys again.
	check(t, errors.Join(gateway.Reboot(), gateway.Start()))
	check(t, errors.Join(client.AwaitEcho(ctx, lab.Server), sawNothing()))
}
