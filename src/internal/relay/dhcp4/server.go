// Package dhcp4 is a DHCPv4 server (RFC 2131) of which every access node runs a
// copy, under one shared address. A client's address follows from its MAC, so
// any copy can renew a lease that it has never seen.
//
// The package is pure, and one goroutine calls it.
package dhcp4

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"meshcluster/internal/mesh"
)

const (
	// maxRefusals bounds the search that one request sets off.
	maxRefusals       = 32
	complaintInterval = time.Minute
)

// Registrar makes sure that no other node's client has an address. It answers
// later, never from within these calls, with Confirm, Refuse or Forget.
type Registrar interface {
	// Claim says that the client is here now, in place of any earlier claim.
	Claim(now time.Time, mac mesh.MAC, addr netip.Addr)
	Withdraw(now time.Time, mac mesh.MAC)
}

// Server serves all of a node's access devices.
type Server struct {
	settings  mesh.Settings
	registrar Registrar
	send      func(Reply)
	log       *slog.Logger

	leases     map[mesh.MAC]*lease
	holders    map[netip.Addr]mesh.MAC
	sweep      time.Time // no lease expires before this
	generation uint64
	bans       bans
	quota      quota
	quietUntil time.Time
}

// NewServer makes a server with no leases.
func NewServer(settings mesh.Settings, registrar Registrar, send func(Reply), log *slog.Logger) *Server {
	return &Server{
		settings: settings, registrar: registrar, send: send, log: log,
		leases:  map[mesh.MAC]*lease{},
		holders: map[netip.Addr]mesh.MAC{},
		bans:    bans{until: map[ban]time.Time{}},
	}
}

// Configure applies new settings to later replies.
func (s *Server) Configure(settings mesh.Settings) { s.settings = settings }

// Receive handles a UDP payload from port 67. An error means that it was malformed.
func (s *Server) Receive(now time.Time, link Link, packet []byte) error {
	r, err := parseRequest(link, packet)
	if err != nil {
		return err
	}
	l := s.leases[r.mac]
	// A relay agent speaks for some other network.
	if r.relay.IsValid() || !s.quota.allow(now, r.mac, l != nil) {
		return nil
	}
	if r.server.IsValid() && r.server != s.settings.Plan.Router() {
		if r.kind == dhcpv4.MessageTypeRequest && l != nil && !l.bound {
			s.end(now, l) // it took another server's offer
		}
		return nil
	}
	switch r.kind {
	case dhcpv4.MessageTypeDiscover:
		s.discover(now, r)
	case dhcpv4.MessageTypeRequest:
		s.request(now, r)
	case dhcpv4.MessageTypeDecline:
		if l != nil && l.addr == r.wanted {
			s.complain(now, "a client found its address in use, and gets another", "mac", l.mac, "address", l.addr)
			s.bans.add(now, ban{l.addr, l.mac})
			s.bans.add(now, ban{l.addr, anyone})
			s.end(now, l)
		}
	case dhcpv4.MessageTypeRelease:
		if l != nil && l.addr == r.current {
			s.end(now, l)
		}
	case dhcpv4.MessageTypeInform:
		if s.settings.Plan.Clients.Contains(r.current) {
			s.reply(r, dhcpv4.MessageTypeAck, netip.Addr{})
		}
	}
	return nil
}

func (s *Server) discover(now time.Time, r *request) {
	addr, ok := s.choose(now, r.mac, r.wanted)
	if !ok {
		s.complain(now, "the clients' address range is full", "range", s.settings.Plan.Clients, "mac", r.mac)
		return
	}
	s.reserve(now, r, addr)
}

// request treats the four states of RFC 2131, 4.3.2, alike: they differ only in
// where the address is written. The server is never without a record of a
// client, since its sequence is one, and so answers a wrong address with a NAK.
func (s *Server) request(now time.Time, r *request) {
	addr := r.current
	if !addr.IsValid() {
		addr = r.wanted
	}
	switch {
	case !addr.IsValid():
	case s.mayHave(now, r.mac, addr):
		s.reserve(now, r, addr)
	default:
		s.reply(r, dhcpv4.MessageTypeNak, netip.Addr{})
	}
}

// reserve claims an address, and holds back the answer until the first claim to
// it is confirmed: a client cannot be made to give an address back.
func (s *Server) reserve(now time.Time, r *request, addr netip.Addr) {
	l := s.leases[r.mac]
	if l == nil || l.addr != addr {
		if l != nil {
			s.remove(l)
		}
		if !s.makeRoom(now) {
			s.complain(now, "this node has as many clients as it can serve", "limit", MaxLeases, "mac", r.mac)
			return
		}
		l = s.add(r.mac, addr)
	}
	if !l.bound {
		s.extend(l, now.Add(offerTime))
	}
	l.waiting = r
	s.registrar.Claim(now, l.mac, l.addr)
	if l.confirmed {
		s.answer(now, l)
	}
}

func (s *Server) answer(now time.Time, l *lease) {
	r := l.waiting
	l.waiting = nil
	if r.kind == dhcpv4.MessageTypeDiscover {
		s.reply(r, dhcpv4.MessageTypeOffer, l.addr)
		return
	}
	if !l.bound {
		s.log.Info("a client got an address", "mac", l.mac, "address", l.addr, "name", r.name, "device", r.link.Device)
	}
	if r.name != "" {
		l.name = r.name
	}
	l.bound, l.device = true, r.link.Device
	s.extend(l, now.Add(s.leaseTime()))
	s.generation++
	s.reply(r, dhcpv4.MessageTypeAck, l.addr)
}

// Confirm says that nobody objects to a client's claim.
func (s *Server) Confirm(now time.Time, mac mesh.MAC) {
	if l := s.leases[mac]; l != nil {
		l.confirmed = true
		if l.waiting != nil {
			s.answer(now, l)
		}
	}
}

// Refuse says that another client has the claimed address. This one is moved to
// its next address, now or when it next asks.
func (s *Server) Refuse(now time.Time, mac mesh.MAC) {
	l := s.leases[mac]
	if l == nil {
		return
	}
	if l.bound {
		s.log.Warn("two clients have one address; this one gets another when it renews", "mac", mac, "address", l.addr)
	}
	s.bans.add(now, ban{l.addr, mac})
	s.end(now, l)
	switch r := l.waiting; {
	case r == nil:
	case r.kind == dhcpv4.MessageTypeRequest:
		s.reply(r, dhcpv4.MessageTypeNak, netip.Addr{})
	case r.refusals < maxRefusals:
		r.refusals++
		s.discover(now, r)
	}
}

// Forget says that a client is now at another node. If it waits for an answer
// it gets none from here, since it shares a link with that node.
func (s *Server) Forget(mac mesh.MAC) {
	if l := s.leases[mac]; l != nil {
		s.remove(l)
	}
}

// complain logs what clients can cause at will, and so does it seldom.
func (s *Server) complain(now time.Time, message string, args ...any) {
	if !now.Before(s.quietUntil) {
		s.quietUntil = now.Add(complaintInterval)
		s.log.Warn(message, args...)
	}
}
