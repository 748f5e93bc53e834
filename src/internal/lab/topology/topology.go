// Package topology describes who hears whom in a mesh, and how well. The lab
// and the simulator both run one.
package topology

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// MaxNodes bounds a topology.
const MaxNodes = 10000

// A Topology is a set of nodes and the links between them. At most one link
// joins two nodes.
type Topology struct {
	Nodes []Node
	Links []Link
}

// A Node has a name that is unique, and valid as a host name and a file name.
type Node struct {
	Name    string
	Gateway bool
}

// A Link joins Nodes[A] and Nodes[B]. Delivery is the share of frames from A
// that reach B, and Mbit their rate, 0 for no limit. Reverse is from B to A.
type Link struct {
	A, B                      int
	Delivery, ReverseDelivery float64
	Mbit, ReverseMbit         float64
}

// Perfect returns a link that loses nothing and has no limit.
func Perfect(a, b int) Link {
	return Link{A: a, B: b, Delivery: 1, ReverseDelivery: 1}
}

// Reversed returns the same link as seen from its other end.
func (l Link) Reversed() Link {
	return Link{l.B, l.A, l.ReverseDelivery, l.Delivery, l.ReverseMbit, l.Mbit}
}

// Grid returns nodes n0, n1, ... in h rows of w, each with perfect links to
// those beside, above and below it. The gateway is n0, in a corner.
func Grid(w, h int) Topology {
	var t Topology
	for i := range w * h {
		t.Nodes = append(t.Nodes, Node{Name: "n" + strconv.Itoa(i), Gateway: i == 0})
		if i%w > 0 {
			t.Links = append(t.Links, Perfect(i-1, i))
		}
		if i >= w {
			t.Links = append(t.Links, Perfect(i-w, i))
		}
	}
	return t
}

// Line returns a grid of one row.
func Line(n int) Topology { return Grid(n, 1) }

// Diamond returns a gateway and an edge node that reach each other through
// either of two transit nodes, left and right.
func Diamond() Topology {
	return Topology{
		Nodes: []Node{{Name: "gateway", Gateway: true}, {Name: "left"}, {Name: "right"}, {Name: "edge"}},
		Links: []Link{Perfect(0, 1), Perfect(0, 2), Perfect(1, 3), Perfect(2, 3)},
	}
}

// Open returns the topology that a user names: grid:WxH, line:N or a file.
func Open(name string) (Topology, error) {
	shape, size, _ := strings.Cut(name, ":")
	switch shape {
	case "line":
		size += "x1"
	case "grid":
	default:
		return Load(name)
	}
	width, height, _ := strings.Cut(size, "x")
	w, errW := strconv.Atoi(width)
	h, errH := strconv.Atoi(height)
	if errW != nil || errH != nil || w < 1 || h < 1 || w > MaxNodes/h {
		return Topology{}, fmt.Errorf("%s: want a shape such as grid:5x5 or line:4, of 1 to %d nodes", name, MaxNodes)
	}
	return Grid(w, h), nil
}

// Index returns the place in Nodes of the node with this name, or -1.
func (t Topology) Index(name string) int {
	return slices.IndexFunc(t.Nodes, func(n Node) bool { return n.Name == name })
}

// Gateways returns the gateways' places in Nodes.
func (t Topology) Gateways() []int {
	var gateways []int
	for i, n := range t.Nodes {
		if n.Gateway {
			gateways = append(gateways, i)
		}
	}
	return gateways
}

// Adjacent returns each node's links, turned so that A is that node.
func (t Topology) Adjacent() [][]Link {
	links := make([][]Link, len(t.Nodes))
	for _, l := range t.Links {
		links[l.A] = append(links[l.A], l)
		links[l.B] = append(links[l.B], l.Reversed())
	}
	return links
}
