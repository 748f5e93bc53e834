package gateway

import (
	"cmp"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// maxShared is how many of the nearest gateways share connections.
	maxShared = 4
	// A gateway with a round trip of halfDelay counts half.
	halfDelay = 400 * time.Millisecond
	// An empty gateway counts 1 + 1/baseRoom times as much as a full one of its
	// size. A higher gain would make the split swing.
	baseRoom = 0.5
	// minShift keeps the firewall, and clients, from following every ripple.
	minShift = 5
)

// Share is a gateway's part of the new connections.
type Share struct {
	Gateway mesh.NodeID
	Percent uint8
}

type candidate struct {
	node mesh.NodeID
	Measured
}

// split gives the home gateway what it does not ask to be rid of, and divides the
// rest by capacity, weight, room and round trip. When all are full it follows
// their capacities, which do not move, so the split settles. The result is in
// order of node, so that a small change moves few clients.
func split(home candidate, all []candidate) []Share {
	var largest uint32
	for _, c := range all {
		largest = max(largest, c.CapacityKbit, c.LoadKbit, 1)
	}
	worth := func(c candidate) float64 {
		// One that has never been full is taken to be as large as any.
		size := float64(cmp.Or(c.CapacityKbit, largest)) * float64(max(c.Weight, 1))
		return size * (baseRoom + c.Room) / (1 + c.RoundTrip().Seconds()/halfDelay.Seconds())
	}
	var total float64
	for _, c := range all {
		total += worth(c)
	}

	shares := []Share{{home.node, 100}}
	for _, c := range all {
		if percent := uint8(100 * home.Pressure * worth(c) / total); c.node != home.node && percent > 0 {
			shares[0].Percent -= percent
			shares = append(shares, Share{c.node, percent})
		}
	}
	if len(shares) == 1 {
		return nil
	}
	slices.SortFunc(shares, func(a, b Share) int { return cmp.Compare(a.Gateway, b.Gateway) })
	return shares
}

func alike(a, b []Share) bool {
	return slices.EqualFunc(a, b, func(a, b Share) bool {
		return a.Gateway == b.Gateway && max(a.Percent, b.Percent)-min(a.Percent, b.Percent) < minShift
	})
}
