package dhcp4

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/lease"
)

const (
	clientPort  = 68
	ethernetMTU = 1500
	maxClientID = 255
	// maxDNS keeps a reply within the 576 bytes that every client accepts.
	maxDNS = 4
)

// Servers is where clients send their requests.
var Servers = netip.MustParseAddrPort("255.255.255.255:67")

// request is what matters of a client's message. Absent addresses are invalid.
type request struct {
	lease.Client
	mtu       int
	kind      dhcpv4.MessageType
	xid       dhcpv4.TransactionID
	broadcast bool
	current   netip.Addr // ciaddr
	wanted    netip.Addr
	server    netip.Addr
	clientID  []byte
}

func parse(packet []byte, opcode dhcpv4.OpcodeType) (*dhcpv4.DHCPv4, error) {
	m, err := dhcpv4.FromBytes(packet)
	if err != nil {
		return nil, err
	}
	if m.OpCode != opcode || m.HWType != iana.HWTypeEthernet || len(m.ClientHWAddr) != len(mesh.MAC{}) ||
		!mesh.MAC(m.ClientHWAddr).Unicast() || len(m.Options.Get(dhcpv4.OptionClientIdentifier)) > maxClientID {
		return nil, errors.New("not a DHCP message about an Ethernet client")
	}
	return m, nil
}

func requestOf(m *dhcpv4.DHCPv4, device string, mtu int) *request {
	return &request{
		Client:    lease.Client{MAC: mesh.MAC(m.ClientHWAddr), Device: device, Name: mesh.CleanHostName(m.HostName())},
		mtu:       mtu,
		kind:      m.MessageType(),
		xid:       m.TransactionID,
		broadcast: m.IsBroadcast(),
		current:   addrOf(m.ClientIPAddr),
		wanted:    addrOf(m.RequestedIPAddress()),
		server:    addrOf(m.ServerIdentifier()),
		clientID:  m.Options.Get(dhcpv4.OptionClientIdentifier),
	}
}

func addrOf(ip net.IP) netip.Addr {
	if addr, ok := netip.AddrFromSlice(ip.To4()); ok && !addr.IsUnspecified() {
		return addr
	}
	return netip.Addr{}
}

func set(m *dhcpv4.DHCPv4, code dhcpv4.OptionCode, value []byte) {
	if len(value) > 0 {
		m.Options[code.Code()] = value
	}
}

// message begins one of the exchange that r belongs to.
func (s *Server) message(r *request, opcode dhcpv4.OpcodeType, kind dhcpv4.MessageType) *dhcpv4.DHCPv4 {
	m := &dhcpv4.DHCPv4{OpCode: opcode, HWType: iana.HWTypeEthernet, TransactionID: r.xid, ClientHWAddr: r.MAC[:], Options: dhcpv4.Options{}}
	set(m, dhcpv4.OptionDHCPMessageType, []byte{byte(kind)})
	set(m, dhcpv4.OptionServerIdentifier, s.router().AsSlice())
	set(m, dhcpv4.OptionClientIdentifier, r.clientID) // RFC 6842
	if r.broadcast {
		m.SetBroadcast()
	}
	return m
}

// reply follows RFC 2131, table 3. The leased address is invalid in a NAK and
// in the answer to an INFORM.
func (s *Server) reply(r *request, kind dhcpv4.MessageType, leased netip.Addr) {
	m := s.message(r, dhcpv4.OpcodeBootReply, kind)
	if kind != dhcpv4.MessageTypeNak {
		s.describeLink(m)
		set(m, dhcpv4.OptionDomainNameServer, s.resolvers())
		if r.mtu > 0 && r.mtu < ethernetMTU {
			set(m, dhcpv4.OptionInterfaceMTU, binary.BigEndian.AppendUint16(nil, uint16(r.mtu)))
		}
	}
	if leased.IsValid() {
		m.YourIPAddr = leased.AsSlice()
		set(m, dhcpv4.OptionIPAddressLeaseTime, binary.BigEndian.AppendUint32(nil, s.Book.Settings().LeaseSeconds))
	}
	if kind == dhcpv4.MessageTypeAck && r.current.IsValid() {
		m.ClientIPAddr = r.current.AsSlice()
	}
	s.send(r.Client, m)
}

func (s *Server) describeLink(m *dhcpv4.DHCPv4) {
	set(m, dhcpv4.OptionSubnetMask, net.CIDRMask(s.Book.Settings().Plan.Clients.Bits(), 32))
	set(m, dhcpv4.OptionRouter, s.router().AsSlice())
}

// send addresses a reply as in RFC 2131, 4.1.
func (s *Server) send(c lease.Client, m *dhcpv4.DHCPv4) {
	mac, to := c.MAC, addrOf(m.YourIPAddr)
	switch current := addrOf(m.ClientIPAddr); {
	case m.MessageType() != dhcpv4.MessageTypeNak && current.IsValid():
		to = current
	case m.MessageType() == dhcpv4.MessageTypeNak, m.IsBroadcast(), !to.IsValid():
		mac, to = lan.Broadcast, Servers.Addr()
	}
	s.Send(lan.Datagram{
		Device: c.Device, MAC: mac, Payload: m.ToBytes(),
		From: netip.AddrPortFrom(s.router(), Servers.Port()), To: netip.AddrPortFrom(to, clientPort),
	})
}

func (s *Server) router() netip.Addr { return s.Book.Settings().Plan.Router() }

func (s *Server) resolvers() (b []byte) {
	for _, addr := range s.Book.Settings().Resolvers(mesh.IPv4, s.ServesDNS) {
		b = append(b, addr.AsSlice()...)
	}
	return b[:min(len(b), 4*maxDNS)]
}
