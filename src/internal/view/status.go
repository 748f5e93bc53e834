// Package view is what a node shows of itself. The types are the JSON of the
// commands, so a field's name and meaning never change. The lists of a node that
// is no member, and so has a nil node.Member, are empty.
package view

import (
	"net/netip"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router"
)

// The states of a node.
const (
	Unconfigured = "unconfigured"
	Joining      = "joining"
	Member       = "member"
)

// Status sums a node up.
type Status struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	State   string `json:"state"`
	// Detail says what keeps a node from being a member.
	Detail string `json:"detail,omitempty"`

	Mesh    string      `json:"mesh,omitempty"`
	MeshID  string      `json:"mesh_id,omitempty"`
	Metric  mesh.Metric `json:"metric,omitempty"`
	ID      mesh.NodeID `json:"id,omitempty"`
	Manager bool        `json:"manager"`
	IPv4    netip.Addr  `json:"ipv4,omitzero"`
	IPv6    netip.Addr  `json:"ipv6,omitzero"`
	Locator netip.Addr  `json:"locator,omitzero"`

	Encrypted bool `json:"encrypted"`
	// Fault is what the kernel last refused, until that is mended.
	Fault string `json:"fault,omitempty"`

	Online    bool     `json:"online"`
	Gateway   string   `json:"gateway"`
	Neighbors int      `json:"neighbors"`
	Routes    int      `json:"routes"`
	Clients   int      `json:"clients"`
	Devices   []Device `json:"devices"`

	Counters router.Counters `json:"counters"`
}

// Device is a configured device.
type Device struct {
	Name  string `json:"name"`
	Role  string `json:"role"`  // backbone, access or uplink
	State string `json:"state"` // missing, down, up; an uplink that is up is healthy or dead
	// Families are those in which an uplink is healthy.
	Families []string `json:"families,omitempty"`
	// Crossed says that backbone packets arrive on an access device.
	Crossed bool `json:"crossed,omitempty"`
}

// Describe fills in what a running node knows.
func (s *Status) Describe(n *node.Node) {
	s.State, s.Detail, s.Counters = Joining, n.Waiting(), n.Counters()
	m := n.Member
	if m == nil {
		return
	}
	settings := m.Settings.Document().Settings
	s.State, s.Name, s.ID, s.Manager = Member, m.Name, m.Node, m.Manager
	s.Mesh, s.MeshID, s.Metric, s.Encrypted = settings.Name, m.Mesh.String(), settings.Metric, settings.Encrypt
	s.IPv4, s.IPv6, s.Locator = settings.Plan.IPv4(m.Node), settings.Plan.IPv6(m.Node), settings.Plan.Locator(m.Node)
	s.Routes, s.Clients = len(m.Router.Routing.Routes()), len(m.Access.Clients())
	for _, neighbor := range m.Router.Links.Neighbors() {
		if neighbor.Usable() {
			s.Neighbors++
		}
	}
	for _, root := range m.Router.Backbone().Roots() {
		if root.Node == m.Home() && root.Services.Has(backbone.Gateway4|backbone.Gateway6) {
			s.Online, s.Gateway = true, m.NameOf(root.Node)
		}
	}
}
