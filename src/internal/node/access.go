package node

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
)

func (m *Member) startAccess(now time.Time, n *Node) {
	r, past := m.Router, n.config.Past
	m.Access = access.NewPoint(access.Config{
		Self:      m.Node,
		Settings:  m.Settings.Document().Settings,
		Backbone:  r.Backbone(),
		Flooder:   r.Routing,
		Want:      func(now time.Time, node mesh.NodeID) { m.Traffic(now, kernel.Demand{Node: node}) },
		Online6:   func() bool { return m.Gateways.Home(mesh.IPv6) != 0 },
		ServesDNS: n.config.ServesDNS,
		Random:    rand.New(n.config.Random),
		Log:       m.log,
	})
	m.Access.Restore(now, past.Present)
	r.Serve(backbone.PortAccess, m.Access)

	m.Directory = access.NewDirectory(m.Node, m.Plan(), r.Backbone(), m.log)
	m.Directory.Carried = n.config.Carried
	m.Directory.Inherit(now, past.Clients)
	r.Serve(backbone.PortDirectory, m.Directory)
}

func (m *Member) clientsRevision() uint64 {
	return m.Directory.Generation() + m.Access.Generation() + m.Access.PlacesGeneration()
}

// describeClients needs the State's routes and keys.
func (m *Member) describeClients(s *kernel.State) {
	settings := m.Settings.Document().Settings
	s.Bindings, s.Blocked, s.Isolate = m.Access.Bindings(), m.Access.Blocked(), settings.Isolate

	s.Clients = map[netip.Addr]mesh.NodeID{}
	directory := m.Access.Directory()
	if directory != m.Node {
		s.Clients = m.Directory.Clients() // left from an earlier daemon, or from being a gateway
	}
	for addr, node := range m.Access.Places() {
		// Until there is a direct way, a gateway knows one.
		_, keyed := s.Keys[node]
		direct := slices.ContainsFunc(s.Routes, func(r backbone.Route) bool { return r.Node == node }) && (keyed || !settings.Encrypt)
		if s.Clients[addr] = node; !direct && directory != 0 && directory != m.Node {
			s.Clients[addr] = directory
		}
	}
	if directory == m.Node {
		maps.Copy(s.Clients, m.Directory.Clients())
	}
	for _, b := range s.Bindings {
		delete(s.Clients, b.Addr)
	}
}

func (m *Member) clientTraffic(now time.Time, event kernel.Event) {
	switch e := event.(type) {
	case kernel.Stranger:
		m.Access.Stranger(now, e.Device, e.MAC, e.Addr)
	case kernel.Sought:
		m.Access.Sought(now, e.By, e.Addr)
	case kernel.Unanswered:
		m.Access.Unanswered(now, e.Addr)
	}
}
