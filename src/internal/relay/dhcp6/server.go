// Package dhcp6 is a DHCPv6 server (RFC 8415) of which every access node runs a
// copy, under one shared DUID, or a relay agent for the operator's own. It
// knows a client by the MAC in its frames, and gives each MAC one address.
//
// The package is pure, and one goroutine calls it.
package dhcp6

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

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
func (s *Server) Receive(now time.Time, d lan.Datagram) error {
	if d.To != Servers || d.From.Port() == Servers.Port() || !d.From.Addr().IsLinkLocalUnicast() || !d.MAC.Unicast() {
		return nil // not from a client
	}
	r, err := parseRequest(d)
	if err != nil || !s.Book.Admit(now, r.MAC) {
		return err
	}
	switch {
	case s.Book.Relaying():
		s.relay(now, r, d.Payload)
	case s.meant(r):
		s.serve(now, r)
	case r.kind == dhcpv6.MessageTypeRequest:
		s.Book.Abandon(now, r.MAC)
	}
	return nil
}

// meant applies RFC 8415, section 16.
func (s *Server) meant(r *request) bool {
	ours := bytes.Equal(r.serverID, s.duid())
	switch r.kind {
	case dhcpv6.MessageTypeSolicit, dhcpv6.MessageTypeConfirm, dhcpv6.MessageTypeRebind:
		return r.clientID != nil && r.serverID == nil
	case dhcpv6.MessageTypeRequest, dhcpv6.MessageTypeRenew, dhcpv6.MessageTypeDecline, dhcpv6.MessageTypeRelease:
		return r.clientID != nil && ours
	case dhcpv6.MessageTypeInformationRequest:
		return (ours || r.serverID == nil) && len(r.associations)+len(r.delegations) == 0
	}
	return false
}

func (s *Server) serve(now time.Time, r *request) {
	switch r.kind {
	case dhcpv6.MessageTypeConfirm:
		s.confirm(r)
	case dhcpv6.MessageTypeDecline, dhcpv6.MessageTypeRelease:
		s.giveUp(now, r)
		s.reply(r, status(iana.StatusSuccess, "done"))
	case dhcpv6.MessageTypeInformationRequest:
		s.reply(r)
	default:
		s.assign(now, r)
	}
}

func (s *Server) confirm(r *request) {
	onLink := s.Book.Settings().Plan.Clients6()
	if addrs := r.addresses(); slices.ContainsFunc(addrs, func(a netip.Addr) bool { return !onLink.Contains(a) }) {
		s.reply(r, status(iana.StatusNotOnLink, "this is another network"))
	} else if len(addrs) > 0 {
		s.reply(r, status(iana.StatusSuccess, "on link"))
	}
}

func (s *Server) giveUp(now time.Time, r *request) {
	for _, addr := range r.addresses() {
		if r.kind == dhcpv6.MessageTypeDecline {
			s.Book.Decline(now, r.MAC, addr)
		} else {
			s.Book.Release(now, r.MAC, addr)
		}
	}
}

// assign treats a request, a renewal and a rebinding alike, since a server that
// has never seen the client knows as well as any what it may have.
func (s *Server) assign(now time.Time, r *request) {
	answer := func(_ time.Time, addr netip.Addr) { s.reply(r, s.bindings(r, addr)...) }
	var wanted netip.Addr
	if addrs := r.addresses(); len(addrs) > 0 {
		wanted = addrs[0]
	}
	switch {
	case len(r.associations) == 0:
		answer(now, netip.Addr{})
	case r.kind == dhcpv6.MessageTypeSolicit:
		s.Book.Offer(now, r.Client, wanted, answer)
	default:
		s.Book.Assign(now, r.Client, wanted, answer)
	}
}

// bindings puts the address in the first association, and turns the others down.
func (s *Server) bindings(r *request, addr netip.Addr) (options []dhcpv6.Option) {
	term := s.Book.Term()
	for _, a := range r.associations {
		ia := &dhcpv6.OptIANA{IaId: a.id}
		if addr.IsValid() {
			ia.T1, ia.T2 = term/2, term/5*4
			ia.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: addr.AsSlice(), PreferredLifetime: term, ValidLifetime: term})
		} else {
			ia.Options.Add(status(iana.StatusNoAddrsAvail, "no address is free"))
		}
		for _, held := range a.addrs {
			if held != addr && (r.kind == dhcpv6.MessageTypeRenew || r.kind == dhcpv6.MessageTypeRebind) {
				ia.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: held.AsSlice()}) // with no life left
			}
		}
		options, addr = append(options, ia), netip.Addr{}
	}
	for _, id := range r.delegations {
		ia := &dhcpv6.OptIAPD{IaId: id}
		ia.Options.Add(status(iana.StatusNoPrefixAvail, "no prefix is delegated"))
		options = append(options, ia)
	}
	return options
}
