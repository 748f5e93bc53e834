package node

import (
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
)

// wants sums up what the kernel should be doing, cheaply enough to be compared
// after every event.
type wants struct {
	routes, neighbors, gateways int // revisions
	clients                     uint64
	root                        mesh.NodeID
	exit                        string
}

// Revision changes whenever Forwarding does.
type Revision struct{ wants }

// Revision is compared with an earlier one to see if Forwarding has changed.
func (m *Member) Revision() Revision { return Revision{m.wants} }

func (m *Member) reviseWants(now time.Time, exit string) time.Time {
	roots := m.Router.Backbone().Roots()
	was := m.Gateways.Preferred()
	changed, next := m.Gateways.Update(now, roots)
	if m.Gateways.Preferred() != was {
		m.logGateway(now)
		next = now // for the survey
	}
	if changed {
		m.wants.gateways++
	}
	m.wants.routes, m.wants.neighbors, m.wants.exit = m.Router.Routing.Revision(), m.Router.Links.Revision(), exit
	m.wants.clients = m.Directory.Generation()

	switch {
	case m.services != 0:
		m.wants.root = 0 // every member registers here
	case slices.ContainsFunc(roots, func(r backbone.Root) bool { return r.Node == m.Gateways.Preferred() }):
		m.wants.root = m.Gateways.Preferred()
	case len(roots) > 0:
		m.wants.root = roots[0].Node
	case !now.Before(m.Router.Routing.ResumeUntil()):
		m.wants.root = 0
	}
	return next
}

func (m *Member) logGateway(now time.Time) {
	gateway := m.Gateways.Preferred()
	if gateway == 0 {
		m.log.Warn("no gateway is in reach")
		return
	}
	m.Survey.Resolve(now, []mesh.NodeID{gateway}, func() { m.log.Info("online", "gateway", m.NameOf(gateway)) })
}

// Forwarding is what the kernel should be doing.
func (m *Member) Forwarding() kernel.Forwarding {
	f := kernel.Forwarding{
		Root:      m.wants.root,
		Gateways:  m.Gateways.Gateways(),
		Preferred: m.Gateways.Preferred(),
		Exit:      m.wants.exit,
		Clients:   m.Directory.Clients(),
	}
	for _, n := range m.Router.Links.Neighbors() {
		f.Neighbors = append(f.Neighbors, n.Peer)
	}
	plan := m.Plan()
	for _, route := range m.Router.Routing.Routes() {
		f.Routes = append(f.Routes, backbone.Route{Node: route.Node, Endpoint: plan.Locator(route.Node), Via: route.Via})
		if !slices.Contains(f.Neighbors, route.Via) {
			f.Neighbors = append(f.Neighbors, route.Via) // inherited, and not yet met
		}
	}
	return f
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
	}
}
