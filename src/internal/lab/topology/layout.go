package topology

import (
	"math"
	"slices"
)

// A Point is a place on a drawing, in units of about one hop.
type Point struct{ X, Y float64 }

// Layout places the nodes so that their distances resemble their distances in
// hops (stress majorization). The places lie between the origin and size.
func (t Topology) Layout() (places []Point, size Point) {
	const rounds = 200
	hops, apart := make([][]int, len(t.Nodes)), 0
	for i := range hops {
		hops[i] = t.Hops(i)
		apart = max(apart, slices.Max(hops[i])+1)
	}
	distance := func(i, j int) float64 {
		if hops[i][j] < 0 {
			return float64(apart)
		}
		return float64(hops[i][j])
	}
	places = sketch(len(t.Nodes), distance)
	for range rounds {
		for i := range places {
			places[i] = relaxed(places, i, distance)
		}
	}
	low := places[0]
	for _, p := range places {
		low = Point{min(low.X, p.X), min(low.Y, p.Y)}
	}
	for i, p := range places {
		places[i] = Point{p.X - low.X, p.Y - low.Y}
		size = Point{max(size.X, places[i].X), max(size.Y, places[i].Y)}
	}
	return places, size
}

// sketch finds a start without folds: each axis runs between two nodes that are
// far from each other and from those chosen before.
func sketch(n int, distance func(i, j int) float64) []Point {
	farthest := func(from ...int) int {
		best, most := 0, 0.0
		for i := range n {
			product := 1.0
			for _, j := range from {
				product *= distance(i, j)
			}
			if product > most {
				best, most = i, product
			}
		}
		return best
	}
	east := farthest(0)
	west := farthest(east)
	south := farthest(east, west)
	north := farthest(east, west, south)
	places := make([]Point, n)
	for i := range places {
		sin, cos := math.Sincos(float64(i)) // parts nodes that would coincide
		places[i] = Point{distance(i, west) - distance(i, east) + cos/10, distance(i, north) - distance(i, south) + sin/10}
	}
	return places
}

// relaxed returns the weighted mean of where each other node would have node i.
func relaxed(places []Point, i int, distance func(i, j int) float64) Point {
	var sum Point
	total := 0.0
	for j, other := range places {
		dx, dy := places[i].X-other.X, places[i].Y-other.Y
		if now := math.Hypot(dx, dy); now > 0 {
			want := distance(i, j)
			weight := 1 / (want * want)
			sum.X += weight * (other.X + dx*want/now)
			sum.Y += weight * (other.Y + dy*want/now)
			total += weight
		}
	}
	if total == 0 {
		return places[i]
	}
	return Point{sum.X / total, sum.Y / total}
}
