package relay

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
	"meshcluster/internal/relay/dhcp6"
)

// An operator's server is spoken to by its agent: a node that it can answer with
// no route into the mesh. Access nodes reach the agent over the backbone, with a
// kind, the server's address (16) and a DHCP message. The agent keeps no state.
const (
	kindRequest = 1
	kindReply   = 2

	header = 1 + 16
)

const complaintInterval = time.Minute

var loopback = [...]netip.Addr{mesh.IPv4: netip.AddrFrom4([4]byte{127, 0, 0, 1}), mesh.IPv6: netip.IPv6Loopback()}

// Path is the way from this node to a server.
type Path struct {
	From   netip.Addr // invalid if the kernel is to choose
	Server netip.Addr
}

// Request is a client's message, on its last step to a server.
type Request struct {
	Path
	Payload []byte
}

func (s *Service) forwarder(f mesh.Family) func(time.Time, []byte) {
	return func(now time.Time, request []byte) {
		for _, server := range s.c.Settings.DHCPServers {
			if mesh.FamilyOf(server) != f {
				continue
			}
			if agent := s.agentOf(server); agent != 0 {
				s.send(now, agent, kindRequest, server, request)
			} else {
				s.complain(now, "the DHCP server is neither in the mesh nor in a network that a gateway in reach announces", "server", server)
			}
		}
	}
}

// agentOf is zero if no node leads to the server.
func (s *Service) agentOf(server netip.Addr) (agent mesh.NodeID) {
	plan := s.c.Settings.Plan
	if node, ok := plan.NodeOf(server); ok {
		return node
	}
	if plan.Assignable(server) {
		return s.c.Self
	}
	longest := -1
	for network, gateway := range s.c.Networks() {
		if network.Contains(server) && network.Bits() > longest {
			agent, longest = gateway, network.Bits()
		}
	}
	return agent
}

func (s *Service) pathTo(server netip.Addr) Path {
	plan, f := s.c.Settings.Plan, mesh.FamilyOf(server)
	switch own := [...]netip.Addr{plan.IPv4(s.c.Self), plan.IPv6(s.c.Self)}[f]; {
	case server == own:
		return Path{loopback[f], server} // or the two would share an address and a port
	case plan.Assignable(server):
		return Path{own, server} // and not the router's, which every node has
	default:
		return Path{Server: server}
	}
}

func (s *Service) send(now time.Time, to mesh.NodeID, kind byte, server netip.Addr, message []byte) {
	if header+len(message) > backbone.MaxPayload {
		s.complain(now, "a DHCP message is too long to relay", "bytes", len(message), "limit", backbone.MaxPayload-header)
		return
	}
	addr := server.As16()
	s.c.Backbone.Send(now, to, backbone.PortRelay, slices.Concat([]byte{kind}, addr[:], message))
}

// Unreachable takes the reason why a Request could not be sent.
func (s *Service) Unreachable(now time.Time, server netip.Addr, err error) {
	s.complain(now, "cannot relay to the DHCP server", "server", server, "error", err)
}

// FromServer handles a server's reply to a Request.
func (s *Service) FromServer(now time.Time, server netip.Addr, reply []byte) {
	nodeOf := dhcp6.NodeOf
	if server.Is4() {
		nodeOf = dhcp4.NodeOf
	}
	if node, err := nodeOf(reply); err != nil {
		s.complain(now, "cannot pass a DHCP server's reply on", "server", server, "error", err)
	} else if node != 0 {
		s.send(now, node, kindReply, server, reply)
	}
}

// Receive implements backbone.Service.
func (s *Service) Receive(now time.Time, _ mesh.NodeID, payload []byte) error {
	if len(payload) < header {
		return errors.New("short relay message")
	}
	server, message := netip.AddrFrom16([16]byte(payload[1:])).Unmap(), bytes.Clone(payload[header:])
	switch kind := payload[0]; {
	case !slices.Contains(s.c.Settings.DHCPServers, server):
	case kind == kindRequest:
		s.c.ToServer(Request{s.pathTo(server), message})
	case kind == kindReply && server.Is4():
		return s.dhcp4.ReceiveReply(now, message)
	case kind == kindReply:
		return s.dhcp6.ReceiveReply(now, message)
	}
	return nil
}

// complain logs what every request would repeat, and so does it seldom.
func (s *Service) complain(now time.Time, message string, args ...any) {
	if !now.Before(s.quietUntil) {
		s.quietUntil = now.Add(complaintInterval)
		s.c.Log.Warn(message, args...)
	}
}
