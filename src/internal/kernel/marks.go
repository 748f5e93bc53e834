package kernel

import (
	"fmt"
	"maps"
	"slices"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/mesh"
)

// mark is the top byte of a packet's or a connection's mark. The other bytes
// belong to mwan3, pbr, Tailscale and the like.
type mark uint8

const (
	markMask = 0xff000000

	unmarked mark = 0
	// maxGateways bounds the gateways that connections are pinned to, which
	// have the marks from 1 up.
	maxGateways = 251
	// exit sends a packet out by this node's own uplink.
	exit mark = 252
	// provoking is on the packets that make a connection show itself; see reset.go.
	provoking mark = 253
	// vouched is on a tunnel's packet from the backbone, and stays on through
	// decapsulation.
	vouched mark = 254
	// direct sends a packet by the main table.
	direct mark = 255
)

func (m mark) bits() nft.Mark { return nft.Mark{Value: uint32(m) << 24, Mask: markMask} }

// markOf returns the mark that pins a connection to a gateway.
func (l *layout) markOf(gateway mesh.NodeID) (mark, bool) {
	if gateway == l.Self {
		return exit, true
	}
	m, ok := l.marks[gateway]
	return m, ok
}

// farGateways lists the other nodes that connections may be pinned to.
func (l *layout) farGateways() []mesh.NodeID {
	nodes := slices.AppendSeq(slices.Concat(l.Internet[mesh.IPv4].Gateways, l.Internet[mesh.IPv6].Gateways), maps.Values(l.Networks))
	return slices.DeleteFunc(inOrder(nodes), func(n mesh.NodeID) bool { return n == l.Self })
}

// marks says which mark pins a connection to which other node.
type marks map[mesh.NodeID]mark

// assign lets each gateway keep its mark. A new one gets the first free mark
// from its own number on, so one that comes back usually gets its old mark.
func (old marks) assign(gateways []mesh.NodeID) (marks, error) {
	assigned := marks{}
	var taken [maxGateways + 1]bool
	for _, gateway := range gateways {
		if m, ok := old[gateway]; ok {
			assigned[gateway], taken[m] = m, true
		}
	}
	for _, gateway := range gateways {
		if assigned[gateway] != unmarked {
			continue
		}
		if len(assigned) == maxGateways {
			return assigned, fmt.Errorf("connections can be pinned to %d gateways, not %d", maxGateways, len(gateways))
		}
		m := mark((gateway-1)%maxGateways + 1)
		for taken[m] {
			m = m%maxGateways + 1
		}
		assigned[gateway], taken[m] = m, true
	}
	return assigned, nil
}
