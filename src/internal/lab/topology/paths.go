package topology

import "math"

// Tries is how often a radio sends a unicast frame before it gives up.
const Tries = 4

// Unicast returns the share of unicast frames that cross a link on which a
// single try succeeds with the probability delivery.
func Unicast(delivery float64) float64 {
	return 1 - math.Pow(1-delivery, Tries)
}

// BestEcho returns, for each node, the share of its echoes to the internet
// that are answered if both request and reply take the best possible path,
// through the same gateway. The two paths may differ.
func (t Topology) BestEcho() []float64 {
	best := make([]float64, len(t.Nodes))
	for _, g := range t.Gateways() {
		down := t.distances([]int{g}, func(l Link) float64 { return -math.Log(Unicast(l.Delivery)) })
		up := t.distances([]int{g}, func(l Link) float64 { return -math.Log(Unicast(l.ReverseDelivery)) })
		for i := range best {
			best[i] = max(best[i], math.Exp(-down[i]-up[i]))
		}
	}
	return best
}

// Hops returns each node's distance from the nearest of the given nodes, or
// -1 if no path leads there.
func (t Topology) Hops(from ...int) []int {
	hops := make([]int, len(t.Nodes))
	for i, d := range t.distances(from, func(Link) float64 { return 1 }) {
		hops[i] = -1
		if !math.IsInf(d, 1) {
			hops[i] = int(d)
		}
	}
	return hops
}

// Farthest returns the node with the most hops to its nearest gateway.
func (t Topology) Farthest() int {
	hops, farthest := t.Hops(t.Gateways()...), 0
	for i := range hops {
		if hops[i] > hops[farthest] {
			farthest = i
		}
	}
	return farthest
}

// distances is Dijkstra's algorithm. One-way links do not count, since a
// radio's unicast needs an acknowledgement.
func (t Topology) distances(from []int, cost func(Link) float64) []float64 {
	adjacent := t.Adjacent()
	distance, done := make([]float64, len(t.Nodes)), make([]bool, len(t.Nodes))
	for i := range distance {
		distance[i] = math.Inf(1)
	}
	for _, i := range from {
		distance[i] = 0
	}
	for {
		next, nearest := -1, math.Inf(1)
		for i, d := range distance {
			if !done[i] && d < nearest {
				next, nearest = i, d
			}
		}
		if next < 0 {
			return distance
		}
		done[next] = true
		for _, l := range adjacent[next] {
			if l.Delivery > 0 && l.ReverseDelivery > 0 {
				distance[l.B] = min(distance[l.B], nearest+cost(l))
			}
		}
	}
}
