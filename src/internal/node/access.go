package node

import (
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/backbone"
)

func (m *Member) startAccess(now time.Time, n *Node) {
	r, past := m.Router, n.config.Past
	m.Access = access.NewPoint(access.Config{
		Self:     m.Node,
		Settings: m.Settings.Document().Settings,
		Backbone: r.Backbone(),
		Log:      m.log,
	})
	r.Serve(backbone.PortAccess, m.Access)

	m.Directory = access.NewDirectory(m.Node, m.Plan(), r.Backbone(), m.log)
	m.Directory.Inherit(now, past.Clients)
	r.Serve(backbone.PortDirectory, m.Directory)
}
