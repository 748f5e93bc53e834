package dhcp4

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"strings"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"

	"meshcluster/internal/mesh"
)

const (
	ethernetMTU = 1500
	maxHostName = 63
	maxClientID = 255
	// maxDNS keeps a reply within the 576 bytes that every client accepts.
	maxDNS = 4
)

var (
	broadcastAddr = netip.AddrFrom4([4]byte{255, 255, 255, 255})
	broadcastMAC  = mesh.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
)

// Link is the access device on which a request came.
type Link struct {
	Device string
	MTU    int // for clients; not announced if zero or Ethernet's
}

// Reply is a message to a client, addressed at both layers, since the client
// may not answer ARP yet.
type Reply struct {
	Device   string
	MAC      mesh.MAC
	From, To netip.Addr
	Payload  []byte
}

// request is what matters of a client's message. Absent addresses are invalid.
type request struct {
	link      Link
	kind      dhcpv4.MessageType
	xid       dhcpv4.TransactionID
	mac       mesh.MAC
	broadcast bool
	current   netip.Addr // ciaddr
	wanted    netip.Addr
	server    netip.Addr
	relay     netip.Addr
	name      string
	clientID  []byte
	refusals  int // addresses that other nodes' clients turned out to have
}

func parseRequest(link Link, packet []byte) (*request, error) {
	m, err := dhcpv4.FromBytes(packet)
	if err != nil {
		return nil, err
	}
	if m.OpCode != dhcpv4.OpcodeBootRequest || m.HWType != iana.HWTypeEthernet || len(m.ClientHWAddr) != len(mesh.MAC{}) {
		return nil, errors.New("not a DHCP request from an Ethernet client")
	}
	r := &request{
		link:      link,
		kind:      m.MessageType(),
		xid:       m.TransactionID,
		mac:       mesh.MAC(m.ClientHWAddr),
		broadcast: m.IsBroadcast(),
		current:   addrOf(m.ClientIPAddr),
		wanted:    addrOf(m.RequestedIPAddress()),
		server:    addrOf(m.ServerIdentifier()),
		relay:     addrOf(m.GatewayIPAddr),
		name:      cleanHostName(m.HostName()),
		clientID:  bytes.Clone(m.Options.Get(dhcpv4.OptionClientIdentifier)),
	}
	if !unicast(r.mac) || len(r.clientID) > maxClientID {
		return nil, errors.New("DHCP request with an impossible client identity")
	}
	return r, nil
}

func unicast(mac mesh.MAC) bool { return mac != mesh.MAC{} && mac[0]&1 == 0 }

func addrOf(ip net.IP) netip.Addr {
	if addr, ok := netip.AddrFromSlice(ip.To4()); ok && !addr.IsUnspecified() {
		return addr
	}
	return netip.Addr{}
}

// cleanHostName keeps only what is harmless in a log, a shell or a web page.
func cleanHostName(name string) string {
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_' || r == '.' {
			return r
		}
		return -1
	}, name[:min(len(name), maxHostName)])
}

// reply fills a message as in RFC 2131, table 3, and addresses it as in 4.1.
// The leased address is invalid in a NAK and in the answer to an INFORM.
func (s *Server) reply(r *request, kind dhcpv4.MessageType, leased netip.Addr) {
	router := s.settings.Plan.Router()
	m := &dhcpv4.DHCPv4{
		OpCode:        dhcpv4.OpcodeBootReply,
		HWType:        iana.HWTypeEthernet,
		TransactionID: r.xid,
		ClientHWAddr:  r.mac[:],
		Options:       dhcpv4.Options{},
	}
	set := func(code dhcpv4.OptionCode, value []byte) {
		if len(value) > 0 {
			m.Options[code.Code()] = value
		}
	}
	set(dhcpv4.OptionDHCPMessageType, []byte{byte(kind)})
	set(dhcpv4.OptionServerIdentifier, router.AsSlice())
	set(dhcpv4.OptionClientIdentifier, r.clientID) // RFC 6842
	if kind != dhcpv4.MessageTypeNak {
		set(dhcpv4.OptionSubnetMask, net.CIDRMask(s.settings.Plan.Clients.Bits(), 32))
		set(dhcpv4.OptionRouter, router.AsSlice())
		set(dhcpv4.OptionDomainNameServer, s.resolvers())
		if r.link.MTU > 0 && r.link.MTU < ethernetMTU {
			set(dhcpv4.OptionInterfaceMTU, binary.BigEndian.AppendUint16(nil, uint16(r.link.MTU)))
		}
	}
	if leased.IsValid() {
		m.YourIPAddr = leased.AsSlice()
		set(dhcpv4.OptionIPAddressLeaseTime, binary.BigEndian.AppendUint32(nil, s.settings.LeaseSeconds))
	}
	if kind == dhcpv4.MessageTypeAck && r.current.IsValid() {
		m.ClientIPAddr = r.current.AsSlice()
	}
	if r.broadcast {
		m.SetBroadcast()
	}

	out := Reply{Device: r.link.Device, MAC: r.mac, From: router, To: leased, Payload: m.ToBytes()}
	switch {
	case kind == dhcpv4.MessageTypeAck && r.current.IsValid():
		out.To = r.current
	case kind == dhcpv4.MessageTypeNak, r.broadcast:
		out.MAC, out.To = broadcastMAC, broadcastAddr
	}
	s.send(out)
}

func (s *Server) resolvers() []byte {
	var b []byte
	for _, addr := range s.settings.DNS {
		if addr.Is4() && len(b) < 4*maxDNS {
			b = append(b, addr.AsSlice()...)
		}
	}
	return b
}
