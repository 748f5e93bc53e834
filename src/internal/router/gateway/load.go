package gateway

import "time"

const (
	minSample = 200 * time.Millisecond
	busyTime  = 5 * time.Second
	pingBytes = 80 // at most, with all headers

	// An uplink that carries less than this is not what fills a queue.
	minFullKbit = 200
	// Pressure rises while the uplink is full, and falls only once it has clear
	// room. In between it rests, so the split comes to rest too.
	fullShare    = 0.9
	roomyShare   = 0.7
	pressureRise = time.Second
	pressureFall = 20 * time.Second
	// loadMemory is as long as many connections last. Steering by a quicker
	// figure would overshoot.
	loadMemory = 4 * time.Second

	// How long pings may go unanswered. A full queue delays and drops them, and
	// is what heavy traffic in either direction suggests.
	quietPatience     = 1200 * time.Millisecond
	sendingPatience   = 2200 * time.Millisecond
	receivingPatience = 10 * time.Second
)

// load is how full an uplink is. Rates are in kbit/s.
type load struct {
	sampled        time.Time
	received, sent uint64
	pings          int // since the sample
	busyUntil      time.Time

	down, up   float64 // in the last sample
	smoothDown float64
	learnt     float64 // downstream capacity; zero until the uplink has been full
	// pressure is the part of its own nodes' new connections that the gateway
	// asks them to share out. It is the arbitration: one figure that moves slowly
	// moves a part of every node's traffic, not all of some nodes' at once.
	pressure float64
}

func (l *load) count(now time.Time, received, sent uint64, configured uint32, queued bool) {
	elapsed := now.Sub(l.sampled)
	if elapsed < minSample {
		return
	}
	if !l.sampled.IsZero() && received >= l.received && sent >= l.sent { // or the device is new
		if sent-l.sent > uint64(l.pings+1)*pingBytes {
			l.busyUntil = now.Add(busyTime)
		}
		l.down, l.up = float64(received-l.received)/125/elapsed.Seconds(), float64(sent-l.sent)/125/elapsed.Seconds()
		l.judge(elapsed, configured, queued)
	}
	l.sampled, l.received, l.sent, l.pings = now, received, sent, 0
}

func (l *load) judge(elapsed time.Duration, configured uint32, queued bool) {
	part := func(of time.Duration) float64 { return min(elapsed.Seconds()/of.Seconds(), 1) }
	l.smoothDown += (l.down - l.smoothDown) * part(loadMemory)

	queued = queued && max(l.down, l.up) >= minFullKbit
	if queued && l.down >= l.up && l.learnt == 0 {
		l.learnt = l.down
	} else if queued && l.down >= l.up || l.learnt > 0 && l.down > l.learnt {
		l.learnt += (l.down - l.learnt) * part(loadMemory/2)
	}

	switch {
	case queued || configured > 0 && l.down >= fullShare*float64(configured):
		l.pressure = min(l.pressure+part(pressureRise), 1)
	case l.capacity(configured) == 0 || l.room(configured) > 1-roomyShare:
		l.pressure = max(l.pressure-part(pressureFall), 0)
	}
}

func (l *load) capacity(configured uint32) float64 {
	if configured > 0 {
		return float64(configured)
	}
	return l.learnt
}

// room is the part of the capacity that is not in use.
func (l *load) room(configured uint32) float64 {
	if capacity := l.capacity(configured); capacity > 0 {
		return max(1-l.smoothDown/capacity, 0)
	}
	return 1
}

func (l *load) busy(now time.Time) bool { return now.Before(l.busyUntil) }

func (l *load) patience() time.Duration {
	switch {
	case l.down >= minFullKbit:
		return receivingPatience
	case l.up >= minFullKbit:
		return sendingPatience
	default:
		return quietPatience
	}
}
