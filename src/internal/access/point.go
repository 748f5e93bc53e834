package access

import (
	"log/slog"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
)

// Config is what a Point needs.
type Config struct {
	Self     mesh.NodeID
	Settings mesh.Settings
	Backbone backbone.Backbone
	// Send transmits to a client. Most replies come from a later Advance, once
	// the gateways know the address.
	Send func(dhcp4.Reply)
	Log  *slog.Logger
}

// Point serves a node's clients: it joins a DHCP server to the gateways'
// directories. It is the backbone.Service on backbone.PortAccess.
type Point struct {
	server *dhcp4.Server
	claims *claims
}

// NewPoint makes a Point with no clients.
func NewPoint(c Config) *Point {
	claims := &claims{self: c.Self, backbone: c.Backbone, clients: map[mesh.MAC]*client{}, unsettled: map[mesh.MAC]time.Time{}}
	server := dhcp4.NewServer(c.Settings, claims, c.Send, c.Log)
	claims.lessor = server
	return &Point{server, claims}
}

// Configure applies new settings to later replies.
func (p *Point) Configure(settings mesh.Settings) { p.server.Configure(settings) }

// ReceiveDHCP handles a UDP payload from port 67. An error means that it was
// malformed. Call Advance after it.
func (p *Point) ReceiveDHCP(now time.Time, link dhcp4.Link, packet []byte) error {
	return p.server.Receive(now, link, packet)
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
func (p *Point) Advance(now time.Time) time.Time {
	p.server.Advance(now) // may withdraw claims
	next := p.claims.advance(now)
	return mesh.Earliest(next, p.server.Advance(now)) // which may have bound leases
}

// Leases lists this node's clients.
func (p *Point) Leases(now time.Time) []dhcp4.Lease { return p.server.Leases(now) }

// Generation changes whenever Leases is worth saving again.
func (p *Point) Generation() uint64 { return p.server.Generation() }

// Restore takes back an earlier daemon's Leases, and skips any that do not fit.
// Their claims yield to any other node that has heard the client.
func (p *Point) Restore(now time.Time, leases []dhcp4.Lease) {
	for _, l := range leases {
		if mac, ok := p.server.Restore(now, l); ok {
			p.claims.issue(mac, &client{addr: l.Addr})
		}
	}
}
