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
	Backbone, Access []string
	Uplinks          []mesh.Uplink

	// Self is zero until the node is a member, and only Backbone counts then.
	Self mesh.NodeID
	Plan mesh.Plan
	// PerClient makes Shares apply to source addresses, not to connections.
	PerClient bool
	// PrivateKey is set if tunnels must be encrypted.
	PrivateKey Key

	// Bindings are the addresses of this node's clients. No other is let in.
	Bindings []mesh.Binding
	// Blocked are ports of the access bridges that carry nothing.
	Blocked []string
	// Isolate keeps clients from each other.
	Isolate bool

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

	// Keys are the public keys of the nodes that encrypted tunnels may lead to.
	Keys map[mesh.NodeID]Key

	// Internet is indexed by mesh.Family.
	Internet [2]Internet
	// Networks maps the prefixes that gateways announce to those gateways.
	Networks map[netip.Prefix]mesh.NodeID

	// Clients maps the addresses of other nodes' clients to those nodes.
	Clients map[netip.Addr]mesh.NodeID
}

// Internet is how one family's connections leave the mesh.
type Internet struct {
	// Gateways are those that connections may be pinned to, this node included.
	// When one goes, its TCP connections are reset and the others move.
	Gateways []mesh.NodeID
	// Draining are those among them that keep only their TCP connections.
	Draining []mesh.NodeID
	// Preferred is the one that new connections take, or zero.
	Preferred mesh.NodeID
	// Shares, unless empty, spread new connections over several instead.
	Shares []Share
	// Exit is the uplink through which this node is a gateway, or empty.
	Exit string
}

// Share is a gateway's part of the new connections. They add up to 100.
type Share struct {
	Gateway mesh.NodeID
	Percent uint8
}

// Key is an X25519 key.
type Key [32]byte
