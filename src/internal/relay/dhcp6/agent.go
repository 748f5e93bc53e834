package dhcp6

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"meshcluster/internal/mesh"
)

// The interface ID, which a server echoes, is the access node's number and the client's MAC.
const interfaceIDLength = 2 + len(mesh.MAC{})

func (s *Server) relay(now time.Time, r *request, payload []byte) {
	switch r.kind {
	case dhcpv6.MessageTypeRelayForward, dhcpv6.MessageTypeRelayReply, dhcpv6.MessageTypeAdvertise, dhcpv6.MessageTypeReply:
		return
	case dhcpv6.MessageTypeDecline, dhcpv6.MessageTypeRelease:
		s.giveUp(now, r)
	}
	s.Book.Expect(r.Client)
	m := dhcpv6.RelayMessage{
		MessageType: dhcpv6.MessageTypeRelayForward,
		LinkAddr:    s.Book.Settings().Plan.Router6().AsSlice(),
		PeerAddr:    r.from.AsSlice(),
	}
	m.AddOption(dhcpv6.OptInterfaceID(append(binary.BigEndian.AppendUint16(nil, uint16(s.Self)), r.MAC[:]...)))
	m.AddOption(dhcpv6.OptClientLinkLayerAddress(iana.HWTypeEthernet, r.MAC[:])) // RFC 6939
	m.AddOption(option(dhcpv6.OptionRelayMsg, payload))
	s.Forward(now, m.ToBytes())
}

// relayReply is a server's message, and where it goes.
type relayReply struct {
	node    mesh.NodeID
	mac     mesh.MAC
	peer    netip.Addr
	payload []byte
}

func parseRelayReply(b []byte) (relayReply, error) {
	options, err := parseOptions(b, dhcpv6.RelayHeaderSize)
	if err != nil {
		return relayReply{}, err
	}
	id := value(options, dhcpv6.OptionInterfaceID)
	if dhcpv6.MessageType(b[0]) != dhcpv6.MessageTypeRelayReply || len(id) != interfaceIDLength {
		return relayReply{}, errors.New("not a DHCPv6 reply to this mesh")
	}
	peer := netip.AddrFrom16([16]byte(b[dhcpv6.RelayHeaderSize-16:]))
	return relayReply{mesh.NodeID(binary.BigEndian.Uint16(id)), mesh.MAC(id[2:]), peer, value(options, dhcpv6.OptionRelayMsg)}, nil
}

// NodeOf finds the access node that a server's reply is for.
func NodeOf(reply []byte) (mesh.NodeID, error) {
	r, err := parseRelayReply(reply)
	return r.node, err
}

// ReceiveReply passes a server's reply on, and learns the lease in it. Even an
// address that is in use is passed on: the client finds that out, and declines it.
func (s *Server) ReceiveReply(now time.Time, reply []byte) error {
	r, err := parseRelayReply(reply)
	if err != nil {
		return err
	}
	m, err := parseMessage(r.payload)
	c, expected := s.Book.Expected(r.mac)
	if err != nil || !expected {
		return err
	}
	pass := func(time.Time, netip.Addr) { s.send(c, r.peer, r.payload) }
	for _, a := range m.associations {
		if m.kind == dhcpv6.MessageTypeReply && a.leased.IsValid() {
			s.Book.Learn(now, c, a.leased, a.term, pass)
			return nil
		}
	}
	pass(now, netip.Addr{})
	return nil
}
