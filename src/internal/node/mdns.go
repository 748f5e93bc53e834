package node

import (
	"meshcluster/internal/access/mdns"
	"meshcluster/internal/backbone"
)

func (m *Member) startMDNS(n *Node) {
	m.MDNS = mdns.NewProxy(mdns.Config{
		Self:       m.Node,
		Settings:   m.Settings.Document().Settings,
		Backbone:   m.Router.Backbone(),
		Clients:    m.Access.Clients,
		Generation: m.Access.Generation,
		Send:       n.toClient,
	})
	m.Router.Serve(backbone.PortMDNS, m.MDNS)
	m.Router.Serve(backbone.PortNames, mdns.NewIndex(m.Router.Backbone()))
}
