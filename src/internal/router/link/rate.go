package link

import (
	"math"
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	// A train is a run of packet pairs. Only its second half is timed: shapers
	// and aggregating radios let the first packets through in a burst.
	trainLength = 16
	trainBody   = 1150
	// trainFrameBits includes the headers, from RFC 5444's down to Ethernet's.
	trainFrameBits = 8 * (trainBody + 10 + 34 + 8 + 40 + 14)

	// Shorter gaps than at maxMeasuredKbit time the CPU and not the link, and
	// their noise would choose the paths.
	maxMeasuredKbit = 54_000
	maxDriverKbit   = 1_000_000
	minKbit         = 16

	// Queues only ever lengthen gaps, so the best of a few trains counts.
	trainsKept  = 3
	trainTries  = 8
	trainPause  = 150 * time.Millisecond
	busyRefresh = 20 * time.Second
	upRefresh   = 10 * time.Minute
	idleRefresh = 6 * time.Hour
)

// rate is how fast a link is. A node asks its neighbour for trains and times
// them, unless the driver knows.
type rate struct {
	driver   uint32
	reported uint32 // by the neighbour
	samples  [trainsKept]uint32

	wanted, tries int
	asked         time.Time
	trainSent     time.Time

	lastCar   uint8
	lastStamp time.Time
	timedAt   time.Time
	gaps      []time.Duration
}

// DriverRate notes the rate at which a radio sends to a neighbour.
func (t *Table) DriverRate(now time.Time, peer mesh.Peer, kbit uint32) {
	n := t.Find(peer)
	if n == nil {
		return
	}
	// Rate control tries other rates all the time.
	kbit = min(max(kbit, minKbit), maxDriverKbit)
	if n.rate.driver != 0 {
		kbit = (3*n.rate.driver + kbit) / 4
	}
	n.rate.driver = kbit
	t.assess(now, n)
}

// kbit is this end's figure, or zero.
func (r *rate) kbit(d *device) uint32 {
	if r.driver != 0 {
		return r.driver
	}
	// A cable's speed counts only if nothing slower is found behind it.
	measured := slices.Max(r.samples[:])
	if measured == maxMeasuredKbit {
		return min(max(d.WiredKbit, measured), maxDriverKbit)
	}
	return measured
}

func (r *rate) linkUp(now time.Time) {
	if r.samples[0] == 0 || now.Sub(r.asked) > upRefresh {
		r.want(trainsKept)
	}
}

func (r *rate) want(trains int) { r.wanted, r.tries = trains, 0 }

func (t *Table) advanceRate(now time.Time, n *Neighbor) time.Time {
	r := &n.rate
	if !n.Usable() || r.driver != 0 || !usesRate(t.config.Metric) {
		return time.Time{}
	}
	refresh := idleRefresh
	if now.Before(n.watch.busyUntil) {
		refresh = busyRefresh
	}
	if r.wanted == 0 && now.Sub(r.asked) >= refresh {
		r.want(1)
	}
	if r.wanted == 0 {
		return time.Time{} // the next hello or probe is soon enough to look again
	}

	// Wait for the last train to pass, however slow it is.
	pause := trainPause * time.Duration(r.tries+1)
	if now.Sub(r.asked) < pause || now.Sub(r.timedAt) < pause {
		return now.Add(trainPause)
	}
	r.conclude()
	if r.wanted == 0 || r.tries == trainTries {
		r.wanted = 0
		return time.Time{}
	}
	r.tries++
	r.asked, r.lastCar = now, 0
	t.config.Below.Transmit(n.Peer, wire.Encode(wire.Message{Type: wire.TrainRequest}))
	return now.Add(trainPause)
}

func (t *Table) sendTrain(now time.Time, n *Neighbor) {
	if now.Sub(n.rate.trainSent) < trainPause/2 {
		return
	}
	n.rate.trainSent = now
	body := make([]byte, trainBody)
	for car := range uint8(trainLength) {
		body[0] = car
		t.config.Below.Transmit(n.Peer, wire.Encode(wire.Message{Type: wire.Train, Body: body}))
	}
}

// trainTime is how long a train occupies the link.
func (n *Neighbor) trainTime() time.Duration {
	kbit := n.Kbit()
	if kbit == 0 {
		kbit = 1000
	}
	return trainLength * trainFrameBits * time.Millisecond / time.Duration(kbit)
}

func (r *rate) receive(now, stamp time.Time, m wire.Message) error {
	if !m.Has(trainBody, 0) {
		return wire.ErrMalformed
	}
	car := m.Body[0]
	if r.wanted == 0 {
		return nil
	}
	// Across a lost packet there is no telling whether it took its airtime.
	if car == r.lastCar+1 && car > trainLength/2 && len(r.gaps) < trainLength {
		r.gaps = append(r.gaps, stamp.Sub(r.lastStamp))
	}
	r.lastCar, r.lastStamp, r.timedAt = car, stamp, now
	if car == trainLength-1 {
		r.conclude()
	}
	return nil
}

// conclude turns the gaps of a train into a sample.
func (r *rate) conclude() {
	if len(r.gaps) < 2 {
		return // the next train adds to them
	}
	slices.Sort(r.gaps)
	gap := max(r.gaps[len(r.gaps)/2], 1)
	kbit := uint32(min(max(trainFrameBits*time.Millisecond/gap, minKbit), maxMeasuredKbit))
	r.gaps = nil

	r.wanted--
	if best := slices.Max(r.samples[:]); kbit < best/2 && r.samples[0] >= best/2 {
		r.want(trainsKept - 1) // find out now whether the link has slowed
	}
	copy(r.samples[1:], r.samples[:])
	r.samples[0] = kbit
}

// Rates travel as ten times the binary logarithm of kbit/s; zero is unknown.
func encodeRate(kbit uint32) uint8 { return uint8(math.Ceil(10 * math.Log2(float64(max(kbit, 1))))) }

func decodeRate(code uint8) uint32 {
	if code == 0 {
		return 0
	}
	return uint32(math.Exp2(float64(code) / 10))
}
