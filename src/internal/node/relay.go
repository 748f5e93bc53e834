package node

import (
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/lan"
	"meshcluster/internal/relay"
)

func (m *Member) startRelay(now time.Time, n *Node) {
	m.DHCP = relay.New(now, relay.Config{
		Self:      m.Node,
		Settings:  m.Settings.Document().Settings,
		ServesDNS: n.config.ServesDNS,
		Backbone:  m.Router.Backbone(),
		Registrar: m.Access,
		Networks:  m.Gateways.Networks,
		ToClient:  n.toClient,
		ToServer:  func(r relay.Request) { n.ToServers = append(n.ToServers, r) },
		Log:       m.log,
	}, n.config.Past.Leases)
	for f, book := range m.DHCP.Books {
		m.Access.Lessors[f] = book
	}
	m.Router.Serve(backbone.PortRelay, m.DHCP)
}

func (n *Node) toClient(d lan.Datagram) { n.ToClients = append(n.ToClients, d) }
