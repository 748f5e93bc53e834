package node

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/gateway"
	"meshcluster/internal/router/keys"
)

// announced is what was last said about gateways, to the mesh and in the log.
type announced struct {
	networks []netip.Prefix
	home     mesh.NodeID
}

func (m *Member) startGateways(now time.Time, config Config) {
	r, past := m.Router, config.Past
	selector := gateway.Config{Self: m.Node, Backbone: r.Backbone(), Health: m.health, Networks: past.Networks}
	for f, internet := range past.Internet {
		selector.Past[f] = gateway.Past{Gateways: internet.Gateways, Home: internet.Preferred}
	}
	m.Gateways = gateway.NewSelector(now, selector)
	r.Serve(backbone.PortGateway, m.Gateways)

	inherited := map[mesh.NodeID]identity.Key{}
	for node, key := range past.Keys {
		inherited[node] = identity.Key(key)
	}
	m.keys = keys.New(config.State.Grant, r.Backbone(), inherited)
	m.keys.Enabled = config.State.Grant.Document.Settings.Encrypt
	r.Serve(backbone.PortKeys, m.keys)
}

// Home is the gateway that new connections take while it has room, or zero.
func (m *Member) Home() mesh.NodeID {
	return cmp.Or(m.Gateways.Home(mesh.IPv4), m.Gateways.Home(mesh.IPv6))
}

func (m *Member) offerServices(now time.Time) {
	m.services = m.services&backbone.Manager | m.health.Services()
	m.Router.Backbone().Offer(now, m.services)
	if networks := m.health.Networks(); !slices.Equal(networks, m.announced.networks) {
		m.announced.networks = networks
		m.Router.Routing.NewLife(now)
	}
}

// logHome reports whether it has left work for the survey.
func (m *Member) logHome(now time.Time) bool {
	home := m.Home()
	if home == m.announced.home {
		return false
	}
	if m.announced.home = home; home == 0 {
		m.log.Warn("no gateway is in reach")
		return false
	}
	m.Survey.Resolve(now, []mesh.NodeID{home}, func() { m.log.Info("online", "gateway", m.NameOf(home)) })
	return true
}
