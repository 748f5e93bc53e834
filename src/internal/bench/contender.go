package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"meshcluster/internal/lab"
	"meshcluster/internal/mesh"
)

// A contender is a routing daemon with its settings.
type contender struct {
	name    string
	needs   string // a program without which it is skipped
	dhcp    bool   // whether it serves clients
	prepare func(*lab.Lab) error
	start   func(*lab.Lab, *lab.Node) error
}

var (
	ours         = meshcluster("meshcluster", "")
	oursByHops   = meshcluster("meshcluster, hops", lab.MetricSetting("hops"))
	babel        = babeld("babeld", "")
	quickBabel   = babeld("babeld, 1 s hellos", "hello-interval 1")
	bareTunnel   = meshcluster("its tunnel alone", "")
	plainRouting = contender{name: "plain routing", prepare: routeByHand, start: func(*lab.Lab, *lab.Node) error { return nil }}
)

// online starts all daemons, and waits until every node reaches the internet.
func (c contender) online(ctx context.Context, l *lab.Lab) error {
	if err := c.startAll(l); err != nil {
		return err
	}
	return lab.AwaitOnline(ctx, l.Nodes...)
}

func (c contender) startAll(l *lab.Lab) error {
	return lab.Each(l.Nodes, func(n *lab.Node) error { return c.start(l, n) })
}

// meshcluster starts from nodes that hold only the invite.
func meshcluster(name, settings string) contender {
	return contender{
		name: name,
		dhcp: true,
		prepare: func(l *lab.Lab) error {
			return errors.Join(l.Manager().Configure(settings), lab.Found(l.Manager(), l.Nodes))
		},
		start: func(_ *lab.Lab, n *lab.Node) error { return n.Start() },
	}
}

const masquerade = "add table ip nat; add chain ip nat out { type nat hook postrouting priority srcnat; }; " +
	"add rule ip nat out oifname " + lab.Uplink + " masquerade"

var babelNodes = netip.MustParsePrefix("10.99.0.0/16")

// babeld is given what its operator would set up by hand: an address for each
// node, and NAT and a default route to announce on each gateway.
func babeld(name, interfaceOptions string) contender {
	prepare := func(n *lab.Node) error {
		_, err := n.Run("ip", "address", "add", mesh.Nth(babelNodes, uint32(n.Index+1)).String(), "dev", lab.Backbone)
		if err == nil && n.Public.IsValid() {
			_, err = n.Run("nft", masquerade)
		}
		return err
	}
	return contender{
		name:    name,
		needs:   "babeld",
		prepare: func(l *lab.Lab) error { return lab.Each(l.Nodes, prepare) },
		start: func(l *lab.Lab, n *lab.Node) error {
			_, err := l.Spawn(n.Host, n.LogFile(), "babeld", "-c", "/dev/null", "-I", "", "-S", n.Root+"/babel-state",
				"-C", fmt.Sprintf("interface %s type wireless %s", lab.Backbone, interfaceOptions),
				"-C", "redistribute ip 0.0.0.0/0 eq 0 allow",
				"-C", fmt.Sprintf("redistribute local ip %s allow", babelNodes),
				"-C", "redistribute local deny")
			return err
		},
	}
}
