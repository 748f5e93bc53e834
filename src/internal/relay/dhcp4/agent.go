package dhcp4

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"meshcluster/internal/mesh"
)

const (
	giaddrOffset = 24
	unicastFlag  = 0x80 // RFC 5010
)

func (s *Server) relay(now time.Time, r *request, m *dhcpv4.DHCPv4, unicast bool) {
	switch r.kind {
	case dhcpv4.MessageTypeDecline:
		s.Book.Release(now, r.MAC, r.wanted)
	case dhcpv4.MessageTypeRelease:
		s.Book.Release(now, r.MAC, r.current)
	}
	s.Book.Expect(r.Client)
	s.forward(now, m, unicast)
}

// forward replaces any agent information that the client has made up. The
// router's address is on every node and so cannot be giaddr. It names the
// subnet instead (RFC 3527), and the server, so that renewals come by the
// client's node too (RFC 5107).
func (s *Server) forward(now time.Time, m *dhcpv4.DHCPv4, unicast bool) {
	var flags byte
	if unicast {
		flags = unicastFlag
	}
	m.HopCount = 1
	set(m, dhcpv4.OptionRelayAgentInformation, dhcpv4.Options{
		dhcpv4.AgentCircuitIDSubOption.Code():           binary.BigEndian.AppendUint16(nil, uint16(s.Self)),
		dhcpv4.LinkSelectionSubOption.Code():            s.router().AsSlice(),
		dhcpv4.RelayAgentFlagsSubOption.Code():          {flags},
		dhcpv4.ServerIdentifierOverrideSubOption.Code(): s.router().AsSlice(),
	}.ToBytes())
	s.Forward(now, m.ToBytes())
}

// WithAgent returns a forwarded request with the address at which its reply is awaited.
func WithAgent(request []byte, agent netip.Addr) []byte {
	request = bytes.Clone(request)
	copy(request[min(giaddrOffset, len(request)):], agent.AsSlice())
	return request
}

// NodeOf finds the access node that a server's reply is for.
func NodeOf(reply []byte) (mesh.NodeID, error) {
	m, err := parse(reply, dhcpv4.OpcodeBootReply)
	if err != nil {
		return 0, err
	}
	if info := m.RelayAgentInfo(); info != nil {
		if circuit := info.Get(dhcpv4.AgentCircuitIDSubOption); len(circuit) == 2 {
			return mesh.NodeID(binary.BigEndian.Uint16(circuit)), nil
		}
	}
	return 0, errors.New("the DHCP server does not echo option 82")
}

// ReceiveReply passes a server's reply on, and learns the lease in it.
func (s *Server) ReceiveReply(now time.Time, reply []byte) error {
	m, err := parse(reply, dhcpv4.OpcodeBootReply)
	if err != nil {
		return err
	}
	c, expected := s.Book.Expected(mesh.MAC(m.ClientHWAddr))
	if !expected {
		return nil
	}
	m.GatewayIPAddr = nil
	m.Options.Del(dhcpv4.OptionRelayAgentInformation)
	if m.MessageType() != dhcpv4.MessageTypeNak {
		s.describeLink(m) // no other router or mask would work
	}
	leased := addrOf(m.YourIPAddr)
	if m.MessageType() != dhcpv4.MessageTypeAck || !leased.IsValid() {
		s.send(c, m)
		return nil
	}
	s.Book.Learn(now, c, leased, m.IPAddressLeaseTime(s.Book.Term()), func(now time.Time, addr netip.Addr) {
		if addr.IsValid() {
			s.send(c, m)
			return
		}
		// The address is in use. Unless it is told, the server offers it again.
		r := requestOf(m, c.Device, 0)
		decline := s.message(r, dhcpv4.OpcodeBootRequest, dhcpv4.MessageTypeDecline)
		set(decline, dhcpv4.OptionServerIdentifier, r.server.AsSlice())
		set(decline, dhcpv4.OptionRequestedIPAddress, leased.AsSlice())
		s.forward(now, decline, false)
		s.reply(r, dhcpv4.MessageTypeNak, addr)
	})
	return nil
}
