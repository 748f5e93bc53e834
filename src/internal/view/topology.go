package view

import (
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/netjson"
	"meshcluster/internal/node"
	"meshcluster/internal/router/survey"
	"meshcluster/internal/version"
)

// TopologyOf draws a survey's reports as a graph, which meshlab can run. Each
// pair of nodes appears once, with its cheapest link.
func TopologyOf(m *node.Member, reports []survey.Report) netjson.Graph {
	settings := m.Settings.Document().Settings
	g := netjson.Graph{
		Type:     netjson.NetworkGraph,
		Protocol: "meshcluster",
		Version:  new(version.Number),
		Metric:   new(string(settings.Metric)),
		Label:    settings.Name,
		RouterID: m.Name,
		Links:    []netjson.Link{},
	}
	listed := map[mesh.NodeID]bool{}
	addNode := func(id mesh.NodeID, properties map[string]any) {
		listed[id], properties["number"] = true, id
		addresses := []string{settings.Plan.IPv4(id).String(), settings.Plan.IPv6(id).String()}
		g.Nodes = append(g.Nodes, netjson.Node{ID: m.NameOf(id), LocalAddresses: addresses, Properties: properties})
	}
	for _, r := range reports {
		properties := map[string]any{"gateway": r.Services.Has(backbone.Gateway4 | backbone.Gateway6), "manager": r.Services.Has(backbone.Manager)}
		if r.Gateway != 0 {
			properties["uses_gateway"] = m.NameOf(r.Gateway)
		}
		addNode(r.Node, properties)
	}

	places := map[[2]mesh.NodeID]int{}
	for _, r := range reports {
		for _, l := range r.Links {
			if !listed[l.To] {
				addNode(l.To, map[string]any{"silent": true})
			}
			link := netjson.Link{Source: m.NameOf(r.Node), Target: m.NameOf(l.To), Cost: float64(l.Cost),
				Properties: map[string]any{"delivery": l.Out, "reverse_delivery": l.In}}
			if l.Kbit != 0 {
				link.Properties["rate"] = mbit(l.Kbit)
			}
			pair := [2]mesh.NodeID{min(r.Node, l.To), max(r.Node, l.To)}
			if i, seen := places[pair]; !seen {
				places[pair] = len(g.Links)
				g.Links = append(g.Links, link)
			} else if link.Cost < g.Links[i].Cost {
				g.Links[i] = link
			}
		}
	}
	return g
}
