// Package relay is the role that gives clients their addresses: DHCP in both
// families, as a server or as a relay to the operator's own.
//
// The package is pure, and one goroutine calls it.
package relay

import (
	"log/slog"
	"net/netip"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
	"meshcluster/internal/relay/dhcp6"
	"meshcluster/internal/relay/lease"
)

// Config is what a Service needs.
type Config struct {
	Self      mesh.NodeID
	Settings  mesh.Settings
	ServesDNS bool
	Backbone  backbone.Backbone
	Registrar lease.Registrar
	// Networks says which gateway each announced network lies behind.
	Networks func() map[netip.Prefix]mesh.NodeID
	ToClient func(lan.Datagram)
	ToServer func(Request)
	Log      *slog.Logger
}

// Service is the backbone.Service on backbone.PortRelay.
type Service struct {
	Books [2]*lease.Book // by family

	c          Config
	dhcp4      dhcp4.Server
	dhcp6      dhcp6.Server
	quietUntil time.Time
}

// New makes a Service with those of an earlier one's Leases that still fit.
func New(now time.Time, c Config, leases []lease.Lease) *Service {
	s := &Service{c: c}
	for _, f := range mesh.Families {
		s.Books[f] = lease.NewBook(f, c.Settings, c.Registrar, c.Log)
	}
	for _, l := range leases {
		s.Books[mesh.FamilyOf(l.Addr)].Restore(now, l)
	}
	s.dhcp4 = dhcp4.Server{Self: c.Self, Book: s.Books[mesh.IPv4], ServesDNS: c.ServesDNS, Send: c.ToClient, Forward: s.forwarder(mesh.IPv4)}
	s.dhcp6 = dhcp6.Server{Self: c.Self, Book: s.Books[mesh.IPv6], ServesDNS: c.ServesDNS, Send: c.ToClient, Forward: s.forwarder(mesh.IPv6)}
	return s
}

// Configure applies new settings to later requests.
func (s *Service) Configure(settings mesh.Settings) {
	s.c.Settings = settings
	for _, b := range s.Books {
		b.Configure(settings)
	}
}

// FromClient handles a datagram from an access device, whose MTU is given. An
// error means that it was malformed.
func (s *Service) FromClient(now time.Time, d lan.Datagram, mtu int) error {
	if d.To.Addr().Is4() {
		return s.dhcp4.Receive(now, d, mtu)
	}
	return s.dhcp6.Receive(now, d)
}

// NameOf is the name in a client's static lease, if any.
func (s *Service) NameOf(mac mesh.MAC) string { return s.Books[mesh.IPv4].NameOf(mac) }

// Advance implements backbone.Service.
func (s *Service) Advance(now time.Time) time.Time {
	return mesh.Earliest(s.Books[mesh.IPv4].Advance(now), s.Books[mesh.IPv6].Advance(now))
}

// Leases lists those of both families.
func (s *Service) Leases(now time.Time) []lease.Lease {
	return append(s.Books[mesh.IPv4].Leases(now), s.Books[mesh.IPv6].Leases(now)...)
}

// Generation changes whenever Leases is worth saving again.
func (s *Service) Generation() uint64 {
	return s.Books[mesh.IPv4].Generation() + s.Books[mesh.IPv6].Generation()
}
