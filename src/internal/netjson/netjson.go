// Package netjson declares the NetworkGraph object of NetJSON
// (draft-capoano-kaplan-netjson), for use with encoding/json.
package netjson

// NetworkGraph is the Type of every Graph.
const NetworkGraph = "NetworkGraph"

// A Graph is a network as one routing protocol sees it. The schema requires
// Nodes and Links to be arrays, so neither may be nil when it is written.
type Graph struct {
	Type     string  `json:"type"`
	Protocol string  `json:"protocol"`
	Version  *string `json:"version"` // may be null only if Protocol is "static"
	Metric   *string `json:"metric"`  // likewise
	Label    string  `json:"label,omitempty"`
	RouterID string  `json:"router_id,omitempty"`
	Nodes    []Node  `json:"nodes"`
	Links    []Link  `json:"links"`
}

// A Node is a router.
type Node struct {
	ID             string         `json:"id"`
	Label          string         `json:"label,omitempty"`
	LocalAddresses []string       `json:"local_addresses,omitempty"`
	Properties     map[string]any `json:"properties,omitempty"`
}

// A Link joins two nodes, named by their IDs. A lower Cost is better.
type Link struct {
	Source     string         `json:"source"`
	Target     string         `json:"target"`
	Cost       float64        `json:"cost"`
	Properties map[string]any `json:"properties,omitempty"`
}
