package lab

import (
	"bytes"
	"fmt"

	"meshcluster/internal/lab/topology"
)

const pictureStyle = `
text { font: 11px sans-serif; text-anchor: middle; fill: #222; paint-order: stroke; stroke: #fff; stroke-width: 3px }
.legend { text-anchor: start; font-size: 12px }
line { stroke: #aaa; stroke-width: 1.2 }
line.lossy { stroke-dasharray: 4 3 }
line.used { stroke: #1a66c2; stroke-width: 3 }
line.down { stroke: #d33; stroke-dasharray: 2 4 }
circle { fill: #fff; stroke: #222; stroke-width: 1.5 }
circle.online { fill: #1a66c2 }
circle.gateway { fill: #f5a800 }
circle.down { fill: #d33 }
`

// Picture draws the lab as SVG, with each node's path to its gateway.
func (l *Lab) Picture() []byte {
	const (
		hop, margin = 70, 40 // pixels
		legendWidth = 620
		lossy       = 0.8
	)
	parents := l.parents()
	places, size := l.Topology.Layout()
	width, height := max(size.X*hop+2*margin, legendWidth), size.Y*hop+3*margin
	for i, p := range places {
		places[i] = topology.Point{X: (p.X-size.X/2)*hop + width/2, Y: p.Y*hop + margin}
	}

	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" viewBox="0 0 %.0[1]f %.0[2]f">`+
		`<style>%s</style><rect width="100%%" height="100%%" fill="#fff"/>`+"\n", width, height, pictureStyle)
	for _, link := range l.Topology.Links {
		class := ""
		switch {
		case !l.carries(link):
			class = "down"
		case parents[link.A] == link.B || parents[link.B] == link.A:
			class = "used"
		}
		if link.Delivery*link.ReverseDelivery < lossy {
			class += " lossy"
		}
		a, b := places[link.A], places[link.B]
		fmt.Fprintf(&svg, `<line class="%s" x1="%.0f" y1="%.0f" x2="%.0f" y2="%.0f"><title>%s to %s: %.0f%%, back: %.0f%%</title></line>`+"\n",
			class, a.X, a.Y, b.X, b.Y, l.Nodes[link.A].Name, l.Nodes[link.B].Name, 100*link.Delivery, 100*link.ReverseDelivery)
	}
	for i, n := range l.Nodes {
		class := ""
		switch {
		case n.silent:
			class = "down"
		case n.Public.IsValid():
			class = "gateway"
		case parents[i] >= 0:
			class = "online"
		}
		fmt.Fprintf(&svg, `<circle class="%s" cx="%.0f" cy="%.0f" r="6"/><text x="%.0[2]f" y="%.0[4]f">%s</text>`+"\n",
			class, places[i].X, places[i].Y, places[i].Y-10, n.Name)
	}
	fmt.Fprintf(&svg, `<text class="legend" x="10" y="%.0f">Yellow: gateway. Blue: path to a gateway. `+
		"Hollow: has none. Dashed: lossy. Red: silent or cut.</text>\n</svg>\n", height-margin/2)
	return svg.Bytes()
}

// parents returns each node's next hop to its gateway, or -1.
func (l *Lab) parents() []int {
	parents := make([]int, len(l.Nodes))
	_ = Each(l.Nodes, func(n *Node) error { // a node that cannot say has none
		route, err := n.Gateway()
		parents[n.Index] = l.Topology.Index(route.Via)
		return err
	})
	return parents
}
