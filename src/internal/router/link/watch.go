package link

import (
	"time"

	"meshcluster/internal/mesh"
)

const (
	// A busy link is probed when nothing has arrived for probeDelay, and again
	// every probeInterval until something does.
	probeDelay    = 120 * time.Millisecond
	probeInterval = 30 * time.Millisecond
	// Arriving data shows that one direction works, and puts probes off. They
	// are still needed for the other.
	maxProbeDelay = time.Second
	// A suspect is probed ever more slowly, up to this interval.
	maxProbeInterval = 10 * time.Second
	// busyTime is how long a link is watched after it has carried data.
	busyTime = 2 * time.Second

	falseAlarmOdds = 1e-5
	minPatience    = 4
	maxPatience    = 100
	// oneWayPatience multiplies the patience while packets still arrive: a full
	// queue drops most probes.
	oneWayPatience = 5
	// lossMemory is the number of probes over which their loss is averaged.
	lossMemory = 48
	// An outage shorter than this was a false alarm, and counts as loss.
	falseAlarmTime = time.Second
)

// watch finds out quickly when a link in use has failed. It counts probes and
// not time, so that a stall of this process does not look like silence.
type watch struct {
	busyUntil time.Time
	overdue   time.Time // when to check on a neighbour that sends no hellos
	suspected time.Time // zero unless it is

	seq, answered uint16
	lastProbe     time.Time
	nextProbe     time.Time
	unanswered    int // probes since a reply
	quiet         int // probes since anything arrived

	probes int     // counted in loss, up to lossMemory
	lost   float64 // a decaying count of them
	rtt    time.Duration
}

func (w *watch) suspect() bool { return !w.suspected.IsZero() }

// DataSent notes that the kernel forwarded data to a neighbour.
func (t *Table) DataSent(now time.Time, to mesh.Peer) {
	if n := t.Find(to); n != nil {
		n.watch.busyUntil = now.Add(busyTime)
	}
}

// DataHeard notes that data arrived from a neighbour.
func (t *Table) DataHeard(now time.Time, from mesh.Peer) {
	n := t.Find(from)
	if n == nil {
		return
	}
	w := &n.watch
	w.busyUntil, w.quiet = now.Add(busyTime), 0
	limit := maxProbeDelay
	if w.unanswered > 0 {
		limit = probeDelay
	}
	w.nextProbe = mesh.Earliest(now.Add(probeDelay), w.lastProbe.Add(limit))
}

// ProbeAnswered notes an echo reply.
func (t *Table) ProbeAnswered(now time.Time, from mesh.Peer, seq uint16) {
	n := t.Find(from)
	if n == nil {
		return
	}
	w := &n.watch
	if seq-w.answered == 0 || seq-w.answered > w.seq-w.answered {
		return // not one that is outstanding
	}
	if seq == w.seq {
		w.sampleRTT(now.Sub(w.lastProbe))
	}
	if !w.suspect() || now.Sub(w.suspected) < falseAlarmTime {
		for range min(seq-w.answered-1, maxPatience) {
			w.sampleLoss(1)
		}
		w.sampleLoss(0)
	} else {
		t.pace.hurry(now, 10) // it may have to be listed again
		t.HelloSoon(now)
	}
	w.answered, w.unanswered, w.quiet = seq, 0, 0
	w.suspected, w.overdue = time.Time{}, now.Add(n.overdueAfter())
	w.nextProbe = now.Add(probeDelay)
	t.assess(now, n)
}

func (w *watch) helloHeard(now time.Time, overdueAfter time.Duration) {
	w.overdue = now.Add(overdueAfter)
	if w.suspect() {
		w.nextProbe = now
	}
}

func (t *Table) advanceWatch(now time.Time, n *Neighbor) time.Time {
	w := &n.watch
	if n.state != Up && n.state != Suspect {
		return time.Time{}
	}
	// Once begun, probing goes on until there is an answer.
	if w.unanswered == 0 && !now.Before(w.busyUntil) && !mesh.Due(w.overdue, now) {
		return w.overdue
	}
	if now.Before(w.nextProbe) {
		return w.nextProbe
	}

	if patience := n.patience(now); !w.suspect() && (w.quiet >= patience || w.unanswered >= oneWayPatience*patience) {
		w.suspected = now
	}
	interval := probeInterval
	if w.suspect() {
		interval = min(max(now.Sub(w.suspected)/4, interval), maxProbeInterval)
	}
	w.seq++
	w.unanswered++
	w.quiet++
	w.lastProbe, w.nextProbe = now, now.Add(interval)
	t.config.Below.Probe(n.Peer, w.seq)
	return w.nextProbe
}

// patience is the number of probes that must vanish before a link is suspected.
func (n *Neighbor) patience(now time.Time) int {
	w := &n.watch
	// Hellos stand in for the probes that have not been sent yet. They overstate
	// the loss, because radios repeat only unicast.
	in, out := n.Delivery()
	loss := (w.lost + float64(lossMemory-w.probes)*(1-in*out)) / lossMemory

	delay := 2 * w.rtt
	if now.Sub(n.rate.trainSent) < 2*n.trainTime() {
		delay += n.trainTime() // probes queue behind it
	}
	return min(max(improbableRun(loss, falseAlarmOdds), minPatience)+int(delay/probeInterval), maxPatience)
}

func (w *watch) sampleLoss(lost float64) {
	if w.probes < lossMemory {
		w.probes++
	} else {
		w.lost -= w.lost / lossMemory
	}
	w.lost += lost
}

func (w *watch) sampleRTT(rtt time.Duration) {
	if w.rtt == 0 {
		w.rtt = rtt
	}
	w.rtt += (rtt - w.rtt) / 8
}
