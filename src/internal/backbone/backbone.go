// Package backbone is the seam between a routing protocol and the roles that
// use it. Nothing above the seam knows which protocol runs below.
//
// Both sides are pure: they open no socket, read no clock and start no
// goroutine, and one goroutine calls them all.
package backbone

import (
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
)

// Backbone is all that the roles may ask of a routing protocol.
type Backbone interface {
	// Roots lists the reachable nodes that offer a service, or have just said
	// that they no longer do, nearest first.
	// This node is among them, at cost zero, while it offers one.
	Roots() []Root
	// Offer replaces the services that this node announces.
	Offer(now time.Time, services Services)
	// Send queues a message of at most MaxPayload bytes for a member, which
	// may be this node. It arrives authenticated but unencrypted; it may also
	// be lost, repeated or overtaken.
	Send(now time.Time, to mesh.NodeID, port Port, payload []byte)
}

// Service is a protocol that runs between members, above the seam.
type Service interface {
	// Receive handles a message for the service's port. An error means that
	// it was malformed, and has changed nothing.
	Receive(now time.Time, from mesh.NodeID, payload []byte) error
	// Advance does what is due, and returns when it next has work, or the zero
	// time. It is called after every event, so it is cheap when nothing is due.
	Advance(now time.Time) time.Time
}

// MaxPayload keeps a message within IPv6's minimum MTU.
const MaxPayload = 1100

// Port names the Service that a message is for. Unknown ports are ignored.
type Port uint8

// The ports in use. They are part of the wire format.
const (
	PortEnrol     Port = 1 // to a manager
	PortEnrolBack Port = 2 // from a manager, to the newcomer's neighbour
	PortSettings  Port = 3
	PortDirectory Port = 4 // to a gateway
	PortAccess    Port = 5 // from a gateway, to an access node
	PortSurvey    Port = 6
	PortGateway   Port = 7
	PortKeys      Port = 8

	PortRelay  Port = 13 // between an access node and the agent of a DHCP server
	PortMDNS   Port = 14 // to an access node
	PortNames  Port = 15 // to a root, about mDNS
	PortCensus Port = 16
)

// Services is the set of things that a root does for the mesh.
type Services uint8

// The services in use. They are part of the wire format.
const (
	Manager Services = 1 << iota
	Gateway4
	Gateway6
	// The rest qualify a gateway.
	Backup   // only for want of any other
	Crowded  // asks that new connections be spread
	Networks // has networks behind it
)

// Gateway is the service of leading to the internet in one family.
func Gateway(f mesh.Family) Services { return Gateway4 << f }

// Has reports whether any of the wanted services is in the set.
func (s Services) Has(wanted Services) bool { return s&wanted != 0 }

// Cost is the price of a link or path, in the unit of the mesh's metric.
type Cost uint32

// Root is a node that every member keeps a route to.
type Root struct {
	Node     mesh.NodeID
	Services Services
	Cost     Cost
	Hops     int
	// Life changes when the root's daemon starts, and has forgotten what it
	// was told, or when what it has told others no longer holds.
	Life uint16
}

// Route is the way to one node's tunnel endpoint, which may be of either family.
type Route struct {
	Node     mesh.NodeID
	Endpoint netip.Addr
	Via      mesh.Peer
}
