// Package dhcp4 is a DHCPv4 server (RFC 2131) of which every access node runs a
// copy, under one shared address, or a relay agent for the operator's own.
//
// The package is pure, and one goroutine calls it.
package dhcp4

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/lease"
)

// Server serves all of a node's access devices.
type Server struct {
	Self      mesh.NodeID
	Book      *lease.Book
	ServesDNS bool
	Send      func(lan.Datagram)
	// Forward passes a request to the operator's servers.
	Forward func(now time.Time, request []byte)
}

// Receive handles a client's datagram. An error means that it was malformed.
func (s *Server) Receive(now time.Time, d lan.Datagram, mtu int) error {
	if d.From.Port() == Servers.Port() {
		return nil // between a server and an agent
	}
	m, err := parse(d.Payload, dhcpv4.OpcodeBootRequest)
	if err != nil {
		return err
	}
	// A client speaks only for itself, and a relay agent for some other network.
	r := requestOf(m, d.Device, mtu)
	if r.MAC != d.MAC || addrOf(m.GatewayIPAddr).IsValid() || !s.Book.Admit(now, r.MAC) {
		return nil
	}
	switch {
	case s.Book.Relaying():
		s.relay(now, r, m, d.To != Servers)
	case !r.server.IsValid() || r.server == s.router():
		s.serve(now, r)
	case r.kind == dhcpv4.MessageTypeRequest:
		s.Book.Abandon(now, r.MAC)
	}
	return nil
}

func (s *Server) serve(now time.Time, r *request) {
	switch r.kind {
	case dhcpv4.MessageTypeDiscover:
		s.Book.Offer(now, r.Client, r.wanted, func(_ time.Time, addr netip.Addr) {
			if addr.IsValid() {
				s.reply(r, dhcpv4.MessageTypeOffer, addr)
			}
		})
	case dhcpv4.MessageTypeRequest:
		s.request(now, r)
	case dhcpv4.MessageTypeDecline:
		s.Book.Decline(now, r.MAC, r.wanted)
	case dhcpv4.MessageTypeRelease:
		s.Book.Release(now, r.MAC, r.current)
	case dhcpv4.MessageTypeInform:
		if s.Book.Settings().Plan.Clients.Contains(r.current) {
			s.reply(r, dhcpv4.MessageTypeAck, netip.Addr{})
		}
	}
}

// request treats the four states of RFC 2131, 4.3.2, alike: they differ only in
// where the address is written. The server is never without a record of a
// client, since its MAC is one, and so answers a wrong address with a NAK.
func (s *Server) request(now time.Time, r *request) {
	asked := cmp.Or(r.current, r.wanted)
	if !asked.IsValid() {
		return
	}
	s.Book.Grant(now, r.Client, asked, func(_ time.Time, addr netip.Addr) {
		if addr.IsValid() {
			s.reply(r, dhcpv4.MessageTypeAck, addr)
		} else {
			s.reply(r, dhcpv4.MessageTypeNak, addr)
		}
	})
}
