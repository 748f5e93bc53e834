package daemon

import (
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
)

// gatewayRecheck bounds the delay of a change that moves no route, as when a
// manager that is not the chosen gateway loses its uplink.
const gatewayRecheck = time.Second

// events tells ubus's listeners what changes. It looks at the node's tables only
// when a counter says that they may have.
type events struct {
	emit   func(topic string, data any)
	member *node.Member

	transitions int
	revision    node.Revision
	generation  uint64
	recheckAt   time.Time

	neighbors, gateways, chosen, clients []subject
}

// subject is what an event is about. With Event filled in, it is the event's data.
type subject struct {
	Event   string      `json:"event"`
	ID      mesh.NodeID `json:"id,omitzero"`
	Name    string      `json:"name"`
	Device  string      `json:"device,omitzero"`
	MAC     string      `json:"mac,omitzero"`
	Address netip.Addr  `json:"address,omitzero"`
}

// update takes nil for a node that is no member.
func (e *events) update(now time.Time, m *node.Member) {
	if m != e.member {
		e.setNeighbors(nil)
		e.setGateways(nil, nil)
		e.setClients(nil)
		*e = events{emit: e.emit, member: m}
	}
	if m == nil {
		return
	}
	if n := m.Router.Links.Transitions(); n != e.transitions {
		e.transitions = n
		e.setNeighbors(usableLinks(m))
	}
	if r := m.Revision(); r != e.revision || now.After(e.recheckAt) {
		e.revision, e.recheckAt = r, now.Add(gatewayRecheck)
		e.setGateways(gatewaysInReach(m))
	}
	if g := m.Access.Generation(); g != e.generation {
		e.generation = g
		e.setClients(leaseHolders(m))
	}
}

func (e *events) setNeighbors(current []subject) {
	e.announce("neighbor", "down", e.neighbors, current)
	e.announce("neighbor", "up", current, e.neighbors)
	e.neighbors = current
}

func (e *events) setGateways(current, chosen []subject) {
	e.announce("gateway", "down", e.gateways, current)
	e.announce("gateway", "up", current, e.gateways)
	e.announce("gateway", "chosen", chosen, e.chosen)
	e.gateways, e.chosen = current, chosen
}

func (e *events) setClients(current []subject) {
	here := map[string]bool{} // one whose first address has changed has not left
	for _, s := range current {
		here[s.MAC] = true
	}
	e.announce("client", "left", slices.DeleteFunc(slices.Clone(e.clients), func(s subject) bool { return here[s.MAC] }), nil)
	e.announce("client", "joined", current, e.clients)
	e.clients = current
}

// announce emits an event for each of subjects that is not among except. Names
// do not count, since they may be learnt late.
func (e *events) announce(topic, event string, subjects, except []subject) {
	known := make(map[subject]bool, len(except))
	for _, s := range except {
		known[s.nameless()] = true
	}
	for _, s := range subjects {
		if !known[s.nameless()] {
			s.Event = event
			e.emit(topic, s)
		}
	}
}

func (s subject) nameless() subject {
	s.Name = ""
	return s
}

func usableLinks(m *node.Member) (links []subject) {
	for _, n := range m.Router.Links.Neighbors() {
		if n.Usable() {
			links = append(links, subject{ID: n.Node, Name: n.Name, Device: n.Peer.Device, Address: n.Peer.Addr})
		}
	}
	return links
}

func gatewaysInReach(m *node.Member) (all, chosen []subject) {
	for _, r := range m.Router.Backbone().Roots() {
		if !r.Services.Has(backbone.Gateway4 | backbone.Gateway6) {
			continue
		}
		s := subject{ID: r.Node, Name: m.NameOf(r.Node)}
		if all = append(all, s); r.Node == m.Home() {
			chosen = append(chosen, s)
		}
	}
	return all, chosen
}

func leaseHolders(m *node.Member) (clients []subject) {
	for _, c := range m.Access.Clients() {
		clients = append(clients, subject{Name: c.Name, Device: c.Device, MAC: c.MAC.String(), Address: c.Addresses[0]})
	}
	return clients
}
