package view

import (
	"math"
	"net/netip"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/link"
)

// Neighbors lists a node's links.
type Neighbors struct {
	Neighbors []Neighbor `json:"neighbors"`
}

// Neighbor is one link. Its cost and rate are zero while they are not known.
type Neighbor struct {
	ID          mesh.NodeID   `json:"id"`
	Name        string        `json:"name"`
	Device      string        `json:"device"`
	Address     netip.Addr    `json:"address"`
	State       link.State    `json:"state"`
	DeliveryIn  float64       `json:"delivery_in"`
	DeliveryOut float64       `json:"delivery_out"`
	RateMbit    float64       `json:"rate_mbit"`
	Cost        backbone.Cost `json:"cost"`
}

// NeighborsOf lists a member's links, usable or not.
func NeighborsOf(m *node.Member) Neighbors {
	v := Neighbors{[]Neighbor{}}
	if m == nil {
		return v
	}
	for _, n := range m.Router.Links.Neighbors() {
		in, out := n.Delivery()
		row := Neighbor{n.Node, n.Name, n.Peer.Device, n.Peer.Addr, n.State(), round(in), round(out), mbit(n.Kbit()), 0}
		if n.Usable() {
			row.Cost = n.Cost()
		}
		v.Neighbors = append(v.Neighbors, row)
	}
	return v
}

// Routes lists the ways to other nodes.
type Routes struct {
	Routes []Route `json:"routes"`
}

// Route is the way to one node.
type Route struct {
	ID      mesh.NodeID   `json:"id"`
	Name    string        `json:"name"`
	Address netip.Addr    `json:"address"`
	Kind    aodv.Kind     `json:"kind"`
	Via     string        `json:"via"`
	Device  string        `json:"device"`
	Cost    backbone.Cost `json:"cost"`
	Hops    int           `json:"hops"`
}

// RoutesOf lists a member's routes.
func RoutesOf(m *node.Member) Routes {
	v := Routes{[]Route{}}
	if m == nil {
		return v
	}
	for _, r := range m.Router.Routing.Routes() {
		via := r.Via.Addr.String()
		if n := m.Router.Links.Find(r.Via); n != nil {
			via = n.Name
		}
		v.Routes = append(v.Routes, Route{r.Node, m.NameOf(r.Node), m.Plan().IPv4(r.Node), r.Kind, via, r.Via.Device, r.Cost, r.Hops})
	}
	return v
}

func round(x float64) float64  { return math.Round(x*100) / 100 }
func mbit(kbit uint32) float64 { return round(float64(kbit) / 1000) }
