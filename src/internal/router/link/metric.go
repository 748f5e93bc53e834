package link

import (
	"math"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// Unreachable is the cost of a link or path that must not be used.
const Unreachable backbone.Cost = math.MaxUint32

const (
	// testFrameBits is the frame that both ETT and IEEE 802.11s price.
	testFrameBits = 8192
	// airtimeOverhead is 802.11a's channel access and protocol time, in µs.
	airtimeOverhead = 75 + 110
	// transmission is the cost of one, where the metric counts them.
	transmission = 100
	// unknownKbit is low, so that a measurement lowers a cost: a cost that rises
	// makes routes infeasible.
	unknownKbit = 6000
	// deafPenalty leads routes away from a neighbour that forwards but takes no
	// mail, as when its daemon is stopped, without cutting off what lies behind.
	deafPenalty = 4
	// maxLinkCost lets the longest path add up without overflow.
	maxLinkCost = 1<<24 - 1
)

// price is the cost of a usable link: microseconds for ETT and airtime.
func (n *Neighbor) price(metric mesh.Metric) backbone.Cost {
	etx := 1 / (n.in.delivery() * n.out)
	kbit := n.Kbit()
	if kbit == 0 {
		kbit = unknownKbit
	}
	frame := testFrameBits * 1000 / float64(kbit)

	var cost float64
	switch metric {
	case mesh.Hops:
		cost = transmission
	case mesh.ETX:
		cost = etx * transmission
	case mesh.Airtime:
		cost = etx * (airtimeOverhead + frame)
	default:
		cost = etx * frame
	}
	if n.mail.deaf {
		cost *= deafPenalty
	}
	return backbone.Cost(min(max(cost+0.5, 1), maxLinkCost))
}

func usesRate(metric mesh.Metric) bool { return metric != mesh.Hops && metric != mesh.ETX }
