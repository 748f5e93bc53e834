// Package node wires the roles together. It has no logic of its own beyond the
// step from newcomer to member, and no edges: the daemon and the simulator each
// give it packets and the time, and carry out what it asks.
//
// A Node is pure, and is used by one goroutine.
package node

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/bootstrap/enrol"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/kernel"
	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay"
	"meshcluster/internal/relay/lease"
	"meshcluster/internal/router"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/gateway"
	"meshcluster/internal/router/seal"
)

// saveRetry is the pause after a grant could not be stored.
const saveRetry = 30 * time.Second

// Store keeps what must survive a reboot. identity.Store is one.
type Store interface {
	SaveGrant(identity.Grant) error
	SaveDocument(identity.Document) error
	SaveRegistry(identity.Registry) error
}

// Past is what an earlier daemon left, and is zero after a reboot.
type Past struct {
	Seqno   *uint16
	Exits   [2]string
	Leases  []lease.Lease
	Present []access.Saved
	kernel.Forwarding
}

// Config is what a Node needs from the start.
type Config struct {
	State identity.State // with an invite or a grant
	Name  string         // to ask for when enrolling
	Store Store
	Past  Past
	// Carried lists a client's connections through this node's uplinks.
	Carried func(netip.Addr) []mesh.Connection
	Random  *rand.ChaCha8
	Log     *slog.Logger
	// ServesDNS says that a resolver on this node answers at the router's addresses.
	ServesDNS bool
}

// Node is a newcomer until it has enrolled, and then has a Member.
type Node struct {
	Outbox    router.Outbox
	ToClients []lan.Datagram
	ToServers []relay.Request
	Health    *gateway.Health
	Member    *Member

	config   Config
	joiner   *enrol.Joiner
	counters router.Counters
	saveAt   time.Time
	saveErr  error
}

// New makes a Node with no devices.
func New(now time.Time, config Config) *Node {
	n := &Node{config: config, Health: gateway.NewHealth(config.Past.Exits, config.Log)}
	if config.State.Grant != nil {
		n.Member = newMember(now, n, aodv.Past{Seqno: config.Past.Seqno, Routes: config.Past.Routes})
		return n
	}
	n.joiner = enrol.NewJoiner(enrol.JoinerConfig{
		Key:    config.State.Key,
		Invite: *config.State.Invite,
		Name:   config.Name,
		Send:   n.Outbox.SendUnsealed,
		Random: config.Random,
		Log:    config.Log,
	})
	return n
}

// SetDevices replaces the backbone devices that are up.
func (n *Node) SetDevices(now time.Time, devices []router.Device) {
	n.Outbox.Devices = devices
	if n.Member != nil {
		n.Member.Router.DevicesChanged(now)
	} else {
		n.joiner.Nudge(now)
	}
}

// Receive handles a control packet.
func (n *Node) Receive(now time.Time, p router.Inbound) {
	if n.Member != nil {
		n.Member.Router.Receive(now, p)
		return
	}
	n.counters.Received++
	messages, err := seal.OpenUnsealed(p.Data)
	switch {
	case errors.Is(err, seal.ErrSealed):
		n.joiner.Nudge(now) // a member is near, of this mesh or another
	case err == nil:
		n.counters.Count(router.ReceiveUnsealed(now, p.From, messages, n.joiner))
	default:
		n.counters.Count(err)
	}
}

// Counters count the control packets since the Node was made.
func (n *Node) Counters() router.Counters {
	if n.Member != nil {
		return n.Member.Router.Counters
	}
	return n.counters
}

// Waiting says what keeps a newcomer from being a member.
func (n *Node) Waiting() string {
	switch {
	case n.Member != nil:
		return ""
	case n.saveErr != nil:
		return n.saveErr.Error()
	default:
		return n.joiner.Status()
	}
}

// Advance does what is due, and returns when there is more to do. It is called
// after every event.
func (n *Node) Advance(now time.Time) time.Time {
	next := n.Health.Advance(now)
	if n.Member == nil {
		next = mesh.Earliest(next, n.advanceEnrolment(now))
	}
	if n.Member != nil {
		next = mesh.Earliest(next, n.Member.advance(now))
	}
	return next
}

func (n *Node) advanceEnrolment(now time.Time) time.Time {
	next := n.joiner.Advance(now)
	grant := n.joiner.Grant()
	if grant == nil {
		return next
	}
	if now.Before(n.saveAt) {
		return n.saveAt
	}
	// A membership that a power cut would undo is not begun.
	if n.saveErr = n.config.Store.SaveGrant(*grant); n.saveErr != nil {
		n.config.Log.Error("cannot store the membership", "error", n.saveErr)
		n.saveAt = now.Add(saveRetry)
		return n.saveAt
	}
	n.config.State.Invite, n.config.State.Grant, n.joiner = nil, grant, nil
	n.Member = newMember(now, n, aodv.Past{None: true})
	n.Member.Router.Counters = n.counters
	n.Member.Router.DevicesChanged(now)
	return time.Time{}
}
