package dhcp6

import (
	"crypto/sha256"
	"errors"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/lease"
)

const (
	clientPort    = 546
	messageHeader = 4
	// maxPreference lets a client take an advertisement without waiting for more.
	maxPreference = 255

	// These keep a reply within IPv6's minimum MTU.
	maxDUID         = 130
	maxAssociations = 3 // of each kind; any more are passed over
	maxAddresses    = 4 // in one association, likewise
)

// Servers is where clients send their requests.
var Servers = netip.MustParseAddrPort("[ff02::1:2]:547")

// message is what matters of one from a client or for it.
type message struct {
	kind               dhcpv6.MessageType
	xid                dhcpv6.TransactionID
	clientID, serverID []byte
	name               string
	associations       []association // IA_NA
	delegations        [][4]byte     // IA_PD
}

type association struct {
	id    [4]byte
	addrs []netip.Addr
	// leased is the last of them that has any life left.
	leased netip.Addr
	term   time.Duration
}

type request struct {
	message
	lease.Client
	from netip.Addr
}

func parseRequest(d lan.Datagram) (*request, error) {
	m, err := parseMessage(d.Payload)
	return &request{m, lease.Client{MAC: d.MAC, Device: d.Device, Name: m.name}, d.From.Addr()}, err
}

// parseOptions leaves each option as it is: a fault in one that does not matter
// here must not cost a client its address.
func parseOptions(b []byte, header int) (options dhcpv6.Options, err error) {
	if len(b) < header {
		return nil, errors.New("short DHCPv6 message")
	}
	err = options.FromBytesWithParser(b[header:], func(code dhcpv6.OptionCode, data []byte) (dhcpv6.Option, error) {
		return option(code, data), nil
	})
	return options, err
}

func option(code dhcpv6.OptionCode, data []byte) dhcpv6.Option {
	return &dhcpv6.OptionGeneric{OptionCode: code, OptionData: data}
}

func value(options dhcpv6.Options, code dhcpv6.OptionCode) []byte {
	if o := options.GetOne(code); o != nil {
		return o.ToBytes()
	}
	return nil
}

func parseMessage(b []byte) (message, error) {
	options, err := parseOptions(b, messageHeader)
	if err != nil {
		return message{}, err
	}
	m := message{
		kind: dhcpv6.MessageType(b[0]), xid: dhcpv6.TransactionID(b[1:]),
		clientID: value(options, dhcpv6.OptionClientID), serverID: value(options, dhcpv6.OptionServerID),
	}
	if len(m.clientID) > maxDUID {
		return m, errors.New("long DUID")
	}
	// Flags, and then a domain name, of which the first label is the host's (RFC 4704).
	if fqdn := value(options, dhcpv6.OptionFQDN); len(fqdn) > 2 {
		m.name = mesh.CleanHostName(string(fqdn[2:min(2+int(fqdn[1]), len(fqdn))]))
	}
	for _, o := range options {
		switch data := o.ToBytes(); {
		case o.Code() == dhcpv6.OptionIAPD && len(data) >= 4 && len(m.delegations) < maxAssociations:
			m.delegations = append(m.delegations, [4]byte(data))
		case o.Code() == dhcpv6.OptionIANA && len(m.associations) < maxAssociations:
			a, err := parseAssociation(data)
			if err != nil {
				return m, err
			}
			m.associations = append(m.associations, a)
		}
	}
	return m, nil
}

func parseAssociation(b []byte) (association, error) {
	var ia dhcpv6.OptIANA
	if err := ia.FromBytes(b); err != nil {
		return association{}, err
	}
	a, all := association{id: ia.IaId}, ia.Options.Addresses()
	for _, o := range all[:min(len(all), maxAddresses)] {
		addr, _ := netip.AddrFromSlice(o.IPv6Addr)
		if a.addrs = append(a.addrs, addr); o.ValidLifetime > 0 {
			a.leased, a.term = addr, o.ValidLifetime
		}
	}
	return a, nil
}

func (m *message) addresses() (all []netip.Addr) {
	for _, a := range m.associations {
		all = append(all, a.addrs...)
	}
	return all
}

func status(code iana.StatusCode, text string) dhcpv6.Option {
	return &dhcpv6.OptStatusCode{StatusCode: code, StatusMessage: text}
}

// duid is the same on all nodes of a mesh: a UUID (RFC 6355) from its ULA prefix.
func (s *Server) duid() []byte {
	sum := sha256.Sum256(s.Book.Settings().Plan.ULA.Addr().AsSlice())
	sum[6], sum[8] = 0x80|sum[6]&0x0f, 0x80|sum[8]&0x3f // version 8 and the usual variant
	return append([]byte{0, byte(dhcpv6.DUID_UUID)}, sum[:16]...)
}

func (s *Server) reply(r *request, options ...dhcpv6.Option) {
	m := dhcpv6.Message{MessageType: dhcpv6.MessageTypeReply, TransactionID: r.xid}
	m.Options.Options = options
	add := func(code dhcpv6.OptionCode, data []byte) {
		if len(data) > 0 {
			m.AddOption(option(code, data))
		}
	}
	if r.kind == dhcpv6.MessageTypeSolicit {
		m.MessageType = dhcpv6.MessageTypeAdvertise
		add(dhcpv6.OptionPreference, []byte{maxPreference})
	}
	var resolvers []byte
	for _, addr := range s.Book.Settings().Resolvers(mesh.IPv6, s.ServesDNS) {
		resolvers = append(resolvers, addr.AsSlice()...)
	}
	add(dhcpv6.OptionClientID, r.clientID)
	add(dhcpv6.OptionServerID, s.duid())
	add(dhcpv6.OptionDNSRecursiveNameServer, resolvers)
	s.send(r.Client, r.from, m.ToBytes())
}

func (s *Server) send(c lease.Client, to netip.Addr, payload []byte) {
	s.Send(lan.Datagram{
		Device: c.Device, MAC: c.MAC, Payload: payload,
		From: netip.AddrPortFrom(mesh.RouterLinkLocal, Servers.Port()), To: netip.AddrPortFrom(to, clientPort),
	})
}
