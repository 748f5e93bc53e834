package lab

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"meshcluster/internal/lab/topology"
)

// The medium is a namespace with a port for each node's backbone device. An
// nftables chain on each port copies or forwards what the node sends to the
// ports of those that hear it, by chance. On its way out of a port, a frame
// waits in a queue that belongs to its sender and drains at that link's rate.

func port(node int) string { return "port" + strconv.Itoa(node) }

func (l *Lab) addMedium() (err error) {
	if l.medium, err = l.newHost("medium"); err != nil {
		return err
	}
	// Or the ports would solicit routers, in the nodes' hearing.
	return l.medium.Do(func() error {
		return os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0)
	})
}

func (l *Lab) startMedium() error {
	if err := l.shape(l.Nodes...); err != nil {
		return err
	}
	return l.deliver(l.Nodes...)
}

// Silence stops or resumes all of a node's frames, to and from it. Its device
// keeps its carrier, as when a neighbour's power fails.
func (l *Lab) Silence(n *Node, silent bool) error {
	n.silent = silent
	affected := []*Node{n}
	for _, link := range l.Topology.Adjacent()[n.Index] {
		affected = append(affected, l.Nodes[link.B])
	}
	return l.deliver(affected...)
}

// Cut stops or resumes the frames between two neighbours.
func (l *Lab) Cut(a, b *Node, cut bool) error {
	if l.linkIndex(a.Index, b.Index) < 0 {
		return fmt.Errorf("no link joins %s and %s", a.Name, b.Name)
	}
	l.cut[[2]int{a.Index, b.Index}], l.cut[[2]int{b.Index, a.Index}] = cut, cut
	return l.deliver(a, b)
}

// SetLink adds a link, or changes the one between the same nodes.
func (l *Lab) SetLink(link topology.Link) error {
	if i := l.linkIndex(link.A, link.B); i >= 0 {
		l.Topology.Links[i] = link
	} else {
		l.Topology.Links = append(l.Topology.Links, link)
	}
	a, b := l.Nodes[link.A], l.Nodes[link.B]
	if err := l.shape(a, b); err != nil {
		return err
	}
	return l.deliver(a, b)
}

func (l *Lab) linkIndex(a, b int) int {
	return slices.IndexFunc(l.Topology.Links, func(k topology.Link) bool {
		return k.A == a && k.B == b || k.A == b && k.B == a
	})
}

func (l *Lab) carries(link topology.Link) bool {
	return !l.Nodes[link.A].silent && !l.Nodes[link.B].silent && !l.cut[[2]int{link.A, link.B}]
}

// deliver rewrites the senders' chains. Up to a batch of them change at the
// same instant; more would overflow the socket buffer that nft gets without
// root.
func (l *Lab) deliver(senders ...*Node) error {
	const batch = 32 << 10 // bytes of rules
	adjacent := l.Topology.Adjacent()
	var rules strings.Builder
	for i, n := range senders {
		chain := "netdev medium " + port(n.Index)
		fmt.Fprintf(&rules, "add table netdev medium\n"+
			"add chain %s { type filter hook ingress device %s priority 0; policy drop; }\n"+
			"flush chain %[1]s\n", chain, port(n.Index))
		for _, link := range adjacent[n.Index] {
			if !l.carries(link) {
				continue
			}
			fmt.Fprintf(&rules, "add rule %s ether daddr %s %s fwd to %s\n",
				chain, mac(backboneMAC, link.B), chance(topology.Unicast(link.Delivery)), port(link.B))
			fmt.Fprintf(&rules, "add rule %s ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00 %s dup to %s\n",
				chain, chance(link.Delivery), port(link.B))
		}
		if rules.Len() > batch || i == len(senders)-1 {
			if _, err := l.medium.Feed(rules.String(), "nft", "-f", "-"); err != nil {
				return err
			}
			rules.Reset()
		}
	}
	return nil
}

// chance is an nftables match that succeeds with probability p.
func chance(p float64) string {
	const steps = 1_000_000
	threshold := int(math.Round(p * steps))
	if threshold == steps {
		return ""
	}
	return fmt.Sprintf("numgen random mod %d < %d", steps, threshold)
}

// shape rebuilds the queues in front of the receivers.
func (l *Lab) shape(receivers ...*Node) error {
	adjacent := l.Topology.Adjacent()
	var script strings.Builder
	for _, n := range receivers {
		links, device := adjacent[n.Index], port(n.Index)
		if slices.ContainsFunc(links, func(k topology.Link) bool { return k.Delivery < 1 || k.Mbit > 0 }) {
			if err := n.Do(func() error { return withLink(Backbone, sendSingleFrames) }); err != nil {
				return err
			}
		}
		if n.shaped {
			fmt.Fprintf(&script, "qdisc del dev %s root\n", device)
		}
		n.shaped = slices.ContainsFunc(links, func(k topology.Link) bool { return k.ReverseMbit > 0 })
		if n.shaped {
			fmt.Fprintf(&script, "qdisc add dev %s root handle 1: htb\n", device)
		}
		for _, link := range links {
			if link.ReverseMbit > 0 {
				script.WriteString(queue(device, link.B, link.ReverseMbit))
			}
		}
	}
	if script.Len() == 0 {
		return nil
	}
	_, err := l.medium.Feed(script.String(), "tc", "-batch", "-")
	return err
}

// sendSingleFrames turns segmentation offload off. With it, dozens of frames
// would be lost, or let through, as one.
func sendSingleFrames(link netlink.Link) error { return netlink.LinkSetGSOMaxSegs(link, 1) }

// queue returns the tc commands that limit one sender's frames.
func queue(device string, sender int, mbit float64) string {
	const (
		// The bucket only makes up for a late timer. A larger one would let a
		// packet train through unspaced, and so hide the rate.
		bucketSeconds = 100e-6
		queueSeconds  = 0.05
		minQueue      = 32 // frames
		frame         = 1514
	)
	bytesPerSecond := mbit * 1e6 / 8
	return fmt.Sprintf("class add dev %[1]s parent 1: classid 1:%[2]x htb rate %.0[3]fbit burst %[4]d cburst %[4]d quantum %[5]d\n"+
		"qdisc add dev %[1]s parent 1:%[2]x pfifo limit %[6]d\n"+
		"filter add dev %[1]s parent 1: prio 1 u32 match ether src %[7]s flowid 1:%[2]x\n",
		device, sender+1, mbit*1e6, max(int(bytesPerSecond*bucketSeconds), 1), frame,
		max(int(bytesPerSecond*queueSeconds/frame), minQueue), mac(backboneMAC, sender))
}
