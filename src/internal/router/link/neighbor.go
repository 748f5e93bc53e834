package link

import (
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/seal"
)

const (
	// MaxTransit is the longest that a packet is assumed to spend on a link.
	MaxTransit = 50 * time.Millisecond
	// memory is how long a silent neighbour's history is kept, so that a
	// marginal link is not measured afresh each time that it is heard.
	memory = 10 * time.Minute
)

// State says whether a link is usable, and if not, why.
type State string

// The states of a link.
const (
	Up      State = "up"
	OneWay  State = "one-way" // not yet known to work in both directions
	Suspect State = "suspect" // probes go unanswered
	Lost    State = "lost"    // no hellos for a long time
)

// Neighbor is a member at the other end of one link. A member that is heard on
// two devices is two neighbours.
type Neighbor struct {
	seal.Sender
	Peer mesh.Peer

	device *device
	state  State
	cost   backbone.Cost

	heard     time.Time     // its last hello
	interval  time.Duration // until its next one
	in        history       // of its hellos
	out       float64       // its report on ours; zero if it gives none
	restarted bool          // and has sent no hello since
	outOfStep bool          // Above is owed a LinkUp
	forgotten bool

	rate  rate
	watch watch
	mail  mailbox
}

func newNeighbor(now time.Time, peer mesh.Peer, sender seal.Sender, d *device) *Neighbor {
	return &Neighbor{Sender: sender, Peer: peer, device: d, state: OneWay, cost: Unreachable, heard: now}
}

// State is the link's state.
func (n *Neighbor) State() State { return n.state }

// Usable reports whether routes may use the link.
func (n *Neighbor) Usable() bool { return n.state == Up }

// Forgotten reports whether the neighbour has left the table for good.
func (n *Neighbor) Forgotten() bool { return n.forgotten }

// Cost is the same in both directions, and Unreachable unless the link is usable.
func (n *Neighbor) Cost() backbone.Cost { return n.cost }

// Delivery is the share of broadcasts that arrive here, and there.
func (n *Neighbor) Delivery() (in, out float64) { return n.in.delivery(), n.out }

// Kbit is the rate of the link's slower direction, or zero if not known.
func (n *Neighbor) Kbit() uint32 {
	ours, theirs := n.rate.kbit(n.device), n.rate.reported
	if ours == 0 || theirs == 0 {
		return max(ours, theirs)
	}
	return min(ours, theirs)
}

// restart keeps the link's measurements, which a new daemon does not change.
func (n *Neighbor) restart(sender seal.Sender) {
	n.Sender, n.restarted = sender, true
	n.in.unsync()
	n.mail.received = 0
}

func (n *Neighbor) judge(now time.Time) State {
	switch {
	case n.forgotten || now.Sub(n.heard) > n.holdTime():
		return Lost
	case n.watch.suspect():
		return Suspect
	case n.out == 0 || n.in.length == 0:
		return OneWay
	default:
		return Up
	}
}

// assess brings a link's state and cost up to date, and tells Above.
func (t *Table) assess(now time.Time, n *Neighbor) {
	was, cost := n.state, n.cost
	n.state, n.cost = n.judge(now), Unreachable
	if n.Usable() {
		n.cost = n.price(t.config.Metric)
	}
	if n.state != was {
		t.transitions++
	}
	switch {
	case n.Usable() && (was != Up || n.outOfStep):
		if was != Up {
			t.config.Log.Info("link up", "neighbor", n.Name, "device", n.Peer.Device)
		}
		n.outOfStep = false
		n.rate.linkUp(now)
		t.config.Above.LinkUp(now, n)
	case !n.Usable() && was == Up:
		t.config.Log.Info("link down", "neighbor", n.Name, "device", n.Peer.Device, "state", string(n.state))
		n.mail.discard()
		t.config.Above.LinkDown(now, n)
	case n.cost != cost:
		t.config.Above.CostChanged(now)
	}
}
