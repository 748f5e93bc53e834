package view

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router/gateway"
)

// Gateways lists the ways to the internet, nearest first.
type Gateways struct {
	Gateways []Gateway `json:"gateways"`
}

// Gateway is a node that leads out of the mesh, or did a moment ago.
type Gateway struct {
	ID   mesh.NodeID `json:"id"`
	Name string      `json:"name"`
	// Health is healthy, crowded, dead (its uplink is) or unreachable.
	Health string `json:"health"`
	IPv4   bool   `json:"ipv4"`
	IPv6   bool   `json:"ipv6"`
	Backup bool   `json:"backup"`

	Cost backbone.Cost `json:"cost"`
	Hops int           `json:"hops"`
	Via  string        `json:"via"`

	// These are zero where they are not known.
	RoundTripMs  float64 `json:"round_trip_ms"`
	LoadMbit     float64 `json:"load_mbit"`
	CapacityMbit float64 `json:"capacity_mbit"`
	Weight       uint8   `json:"weight"`

	Networks []netip.Prefix `json:"networks"`
	// Connections are this node's; on the gateway itself, all that it carries.
	Connections int    `json:"connections"`
	Chosen      bool   `json:"chosen"`
	Share       uint8  `json:"share"` // of new connections, in percent
	Reason      string `json:"reason"`
}

// GatewaysOf lists the gateways that a member knows.
func GatewaysOf(now time.Time, m *node.Member, connections map[mesh.NodeID]int) Gateways {
	v := Gateways{[]Gateway{}}
	if m == nil {
		return v
	}
	known := slices.Concat(m.Gateways.Known(mesh.IPv4), m.Gateways.Known(mesh.IPv6))
	isKnown := func(id mesh.NodeID) bool {
		return slices.ContainsFunc(known, func(k gateway.Known) bool { return k.Node == id })
	}
	for _, root := range m.Router.Backbone().Roots() {
		if isKnown(root.Node) || root.Services.Has(backbone.Networks) {
			v.Gateways = append(v.Gateways, gatewayInReach(now, m, root))
		}
	}
	for _, k := range known {
		if !slices.ContainsFunc(v.Gateways, func(g Gateway) bool { return g.ID == k.Node }) {
			g := Gateway{ID: k.Node, Health: "unreachable"}
			if k.Dead {
				g.Health = "dead"
			}
			v.Gateways = append(v.Gateways, g)
		}
	}
	routes := RoutesOf(m).Routes
	for i := range v.Gateways {
		g := &v.Gateways[i]
		if r := slices.IndexFunc(routes, func(r Route) bool { return r.ID == g.ID }); r >= 0 {
			g.Via = routes[r].Via
		}
		g.Name, g.Connections, g.Chosen = m.NameOf(g.ID), connections[g.ID], g.ID == m.Home()
		g.Networks = append([]netip.Prefix{}, g.Networks...)
		g.Share = cmp.Or(shareOf(m, mesh.IPv4, g.ID), shareOf(m, mesh.IPv6, g.ID))
		g.Reason = g.reason(v.Gateways[0].ID == g.ID)
	}
	return v
}

func gatewayInReach(now time.Time, m *node.Member, root backbone.Root) Gateway {
	has := root.Services.Has
	g := Gateway{ID: root.Node, Health: "healthy", Cost: root.Cost, Hops: root.Hops}
	g.IPv4, g.IPv6, g.Backup = has(backbone.Gateway4), has(backbone.Gateway6), has(backbone.Backup)
	if !g.IPv4 && !g.IPv6 {
		g.Health = "dead"
	} else if has(backbone.Crowded) {
		g.Health = "crowded"
	}
	if measured, ok := m.Gateways.Measured(now, root.Node); ok {
		g.RoundTripMs = round(measured.RoundTrip().Seconds() * 1000)
		g.LoadMbit, g.CapacityMbit = mbit(measured.LoadKbit), mbit(measured.CapacityKbit)
		g.Weight, g.Networks = measured.Weight, measured.Networks
	}
	return g
}

func shareOf(m *node.Member, f mesh.Family, id mesh.NodeID) uint8 {
	shares := m.Gateways.Shares(f)
	if len(shares) == 0 && m.Gateways.Home(f) == id {
		return 100
	}
	for _, s := range shares {
		if s.Gateway == id {
			return s.Percent
		}
	}
	return 0
}

func (g Gateway) reason(nearest bool) string {
	switch {
	case g.Health == "unreachable":
		return "out of reach; its connections wait a little"
	case g.Health == "dead":
		return "its uplink does not work"
	case g.Backup && g.Share == 0:
		return "backup only"
	case g.Backup:
		return "no other is in reach"
	case g.Chosen && g.Share < 100:
		return "its uplink is full, so new connections are shared"
	case g.Chosen && nearest:
		return "nearest"
	case g.Chosen:
		return "no other is clearly better"
	case g.Share == 100:
		return "nearest with IPv6"
	case g.Share > 0:
		return "takes a share while the chosen one is full"
	case !g.IPv4:
		return "has no IPv4"
	default:
		return "not clearly nearer than the chosen one"
	}
}
