package node

import (
	"cmp"
	"time"

	"meshcluster/internal/access/census"
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

func (m *Member) startCensus() {
	m.Census = census.New(m.Router.Backbone(), m.ownClients)
	m.Router.Serve(backbone.PortCensus, m.Census)
}

// ownClients joins what the access and relay roles know.
func (m *Member) ownClients(now time.Time) (list []census.Client) {
	left := map[mesh.MAC]uint32{}
	for _, l := range m.DHCP.Leases(now) {
		left[l.MAC] = max(left[l.MAC], l.Seconds)
	}
	for _, c := range m.Access.Clients() {
		list = append(list, census.Client{
			Node: m.Node, MAC: c.MAC, Name: cmp.Or(m.DHCP.NameOf(c.MAC), c.Name), Addresses: c.Addresses, Device: c.Device, Signal: c.Signal,
			LeaseSeconds: left[c.MAC], Seconds: uint32(now.Sub(cmp.Or(c.Arrived, now)) / time.Second), From: c.From,
		})
	}
	return list
}
