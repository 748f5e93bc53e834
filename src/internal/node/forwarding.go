package node

import (
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
)

// Revision sums up what the kernel should be doing, cheaply enough to be
// compared with an earlier one after every event.
type Revision struct {
	routes, neighbors, gateways, keys int
	clients                           uint64
	settings                          uint32
	root, directory                   mesh.NodeID
	exits                             [2]string
}

// Revision changes whenever Describe would say something else.
func (m *Member) Revision() Revision {
	return Revision{
		routes: m.Router.Routing.Revision(), neighbors: m.Router.Links.Revision(),
		gateways: m.Gateways.Revision(), keys: m.keys.Revision(), clients: m.clientsRevision(),
		settings: m.Settings.Version(), root: m.root, directory: m.Access.Directory(), exits: m.health.Exits(),
	}
}

// Describe fills in all of a State but the devices.
func (m *Member) Describe(s *kernel.State) {
	settings := m.Settings.Document().Settings
	s.Self, s.Plan, s.PerClient = m.Node, settings.Plan, settings.PerClient
	s.Forwarding = kernel.Forwarding{Root: m.root, Networks: m.Gateways.Networks()}
	for _, f := range mesh.Families {
		s.Internet[f] = m.internet(f)
	}
	for _, n := range m.Router.Links.Neighbors() {
		s.Neighbors = append(s.Neighbors, n.Peer)
	}
	for _, route := range m.Router.Routing.Routes() {
		s.Routes = append(s.Routes, backbone.Route{Node: route.Node, Endpoint: s.Plan.Locator(route.Node), Via: route.Via})
		if !slices.Contains(s.Neighbors, route.Via) {
			s.Neighbors = append(s.Neighbors, route.Via) // inherited, and not yet met
		}
	}
	if settings.Encrypt {
		s.PrivateKey, s.Keys = kernel.Key(m.privateKey), map[mesh.NodeID]kernel.Key{}
		for node, key := range m.keys.Keys() {
			s.Keys[node] = kernel.Key(key)
		}
	}
	m.describeClients(s)
}

func (m *Member) internet(f mesh.Family) kernel.Internet {
	internet := kernel.Internet{Preferred: m.Gateways.Home(f), Exit: m.health.Exits()[f]}
	for _, k := range m.Gateways.Known(f) {
		if internet.Gateways = append(internet.Gateways, k.Node); k.Draining {
			internet.Draining = append(internet.Draining, k.Node)
		}
	}
	for _, share := range m.Gateways.Shares(f) {
		internet.Shares = append(internet.Shares, kernel.Share(share))
	}
	return internet
}

// chooseRoot picks the root that takes the packets for nodes with no route.
func (m *Member) chooseRoot(now time.Time) {
	switch roots := m.Router.Backbone().Roots(); {
	case m.services != 0:
		m.root = 0 // every member registers here
	case slices.ContainsFunc(roots, func(r backbone.Root) bool { return r.Node == m.Home() }):
		m.root = m.Home()
	case len(roots) > 0:
		m.root = roots[0].Node
	case !now.Before(m.Router.Routing.ResumeUntil()):
		m.root = 0
	}
}

// Traffic takes the kernel's news of the data that it forwards.
func (m *Member) Traffic(now time.Time, event kernel.Event) {
	switch e := event.(type) {
	case kernel.Sent:
		m.Router.Links.DataSent(now, e.To)
	case kernel.Heard:
		m.Router.Links.DataHeard(now, e.From)
	case kernel.Demand:
		m.Router.Routing.Want(now, e.Node)
		m.keys.Want(now, e.Node)
	case kernel.Outbound:
		m.Gateways.Outbound(now)
	default:
		m.clientTraffic(now, event)
	}
}
