package access

import (
	"log/slog"
	"net/netip"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// Config is what a Point needs.
type Config struct {
	Self     mesh.NodeID
	Settings mesh.Settings
	Backbone backbone.Backbone
	Log      *slog.Logger
}

// Lessor leases the addresses of one family, and is told how its claims fare:
// later, never from within its own call.
type Lessor interface {
	// Confirm says that nobody objects. Every Claim gets one, or a Refuse or Forget.
	Confirm(now time.Time, mac mesh.MAC, addr netip.Addr)
	// Refuse says that the address is another client's. It may follow a Confirm.
	Refuse(now time.Time, mac mesh.MAC, addr netip.Addr)
	// Forget says that the client is now at another node.
	Forget(mac mesh.MAC)
}

// Client is one of a node's own.
type Client struct {
	MAC       mesh.MAC
	Name      string
	Addresses []netip.Addr
	Device    string
	Signal    int         // in dBm; zero on a wire
	Arrived   time.Time   // at this node
	From      mesh.NodeID // zero unless it came from another node
}

// Point serves a node's clients. It is the backbone.Service on backbone.PortAccess.
type Point struct {
	// Lessors is indexed by mesh.Family. Either may be nil.
	Lessors [2]Lessor

	claims *claims
}

// NewPoint makes a Point with no clients.
func NewPoint(c Config) *Point {
	p := &Point{}
	p.claims = &claims{self: c.Self, backbone: c.Backbone, lessors: &p.Lessors, clients: map[mesh.MAC]*client{}, unsettled: map[mesh.MAC]time.Time{}}
	return p
}

// Claim says that a client was heard on a device now, and is to have an address
// beside any others. An empty name leaves the one that it has.
func (p *Point) Claim(now time.Time, mac mesh.MAC, addr netip.Addr, device, name string) {
	if addr.Is4() {
		p.claims.claim(now, mac, &client{addr: addr, heard: now, device: device, name: name})
	}
}

// Withdraw takes an address from a client.
func (p *Point) Withdraw(now time.Time, mac mesh.MAC, addr netip.Addr) {
	if cl := p.claims.clients[mac]; cl != nil && cl.addr == addr {
		p.claims.withdraw(now, mac)
	}
}

// Clients lists this node's clients, by MAC.
func (p *Point) Clients() (list []Client) {
	for _, mac := range sortedMACs(p.claims.clients) {
		if cl := p.claims.clients[mac]; cl.addr.IsValid() {
			list = append(list, Client{MAC: mac, Name: cl.name, Addresses: []netip.Addr{cl.addr}, Device: cl.device})
		}
	}
	return list
}

// Receive implements backbone.Service.
func (p *Point) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	verdicts, err := unpack(kindVerdicts, verdictLength, parseVerdict, payload)
	for _, v := range verdicts {
		p.claims.receive(now, from, v)
	}
	return err
}

// Advance implements backbone.Service.
func (p *Point) Advance(now time.Time) time.Time { return p.claims.advance(now) }
