// Package kernel is the edge between the protocols and Linux: it makes the
// kernel forward as a State describes, and reports what the kernel sees.
package kernel

import (
	"net/netip"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// State is everything that a node wants of the kernel.
type State struct {
	// The operator's devices, by role. Any of them may be missing for now.
	Backbone, Access, Uplinks []string

	// Self is zero until the node is a member, and only Backbone counts then.
	Self mesh.NodeID
	Plan mesh.Plan

	Forwarding
}

// Forwarding is the part of a State that outlives the daemon, and that the next
// one reads back.
type Forwarding struct {
	// Neighbors get permanent entries in the neighbour table.
	Neighbors []mesh.Peer
	Routes    []backbone.Route
	// Root receives the packets for nodes that have no route. It is zero when
	// there is none, or when this node is one.
	Root mesh.NodeID

	// Gateways are those that connections may be pinned to, this node included.
	Gateways []mesh.NodeID
	// Preferred is the one of them that new connections take, or zero.
	Preferred mesh.NodeID
	// Exit is the uplink through which this node is a gateway, or empty.
	Exit string

	// Clients maps the addresses of other nodes' clients to those nodes.
	Clients map[netip.Addr]mesh.NodeID
}
