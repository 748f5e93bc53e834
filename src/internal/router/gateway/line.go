package gateway

import (
	"net/netip"
	"slices"
	"time"
)

const (
	busyPings    = 250 * time.Millisecond
	idlePings    = time.Second
	meteredPings = 5 * time.Second
	// While an answer is overdue, every target is tried in turn, and so often
	// that some ping gets through a full queue.
	urgentPings = 100 * time.Millisecond
	maxPings    = 3 * time.Second // on an uplink that has long been dead

	// minMissed keeps a stall of this process from looking like silence.
	minMissed = 8
	// A dead uplink must work for a while before it counts again, and for twice
	// as long each time that it dies within flapMemory.
	minDamping = 2 * time.Second
	maxDamping = 2 * time.Minute
	flapMemory = 10 * time.Minute

	// minQueue is the least delay that is taken for a queue rather than jitter.
	minQueue = 8 * time.Millisecond
)

// line is one family on one uplink.
type line struct {
	targets []netip.Addr
	healthy bool

	seq     uint16
	sent    [128]time.Time // by sequence number
	next    time.Time
	waiting time.Time // since the first ping after the last answer
	missed  int

	changed time.Time // when it last died, or was first aimed
	working time.Time // since when a dead line has been answering
	damping time.Duration

	// The primary target is the one that is timed.
	primary     int
	primarySeen time.Time
	rtt, base   time.Duration
	recent      [3]time.Duration
}

func (l *line) aim(now time.Time, targets []netip.Addr, healthy bool) {
	if slices.Equal(targets, l.targets) {
		return
	}
	if *l = (line{healthy: l.healthy || healthy, targets: targets, changed: now, next: now}); len(targets) == 0 {
		*l = line{}
	}
}

// dies reports whether a healthy line has just been given up.
func (l *line) dies(now time.Time, patience time.Duration) bool {
	if l.missed < minMissed || now.Sub(l.waiting) < patience+2*l.rtt {
		return false
	}
	if l.working = (time.Time{}); !l.healthy {
		return false
	}
	if now.Sub(l.changed) > flapMemory {
		l.damping = 0
	}
	l.healthy, l.changed, l.damping = false, now, min(max(2*l.damping, minDamping), maxDamping)
	return true
}

func (l *line) ping(now time.Time, interval time.Duration) (netip.Addr, uint16) {
	l.seq++
	l.sent[int(l.seq)%len(l.sent)] = now
	target := l.targets[(l.primary+l.missed)%len(l.targets)]
	if l.missed++; l.missed == 1 {
		l.waiting = now
	}
	switch {
	case !l.healthy && l.working.IsZero():
		interval = min(max(now.Sub(l.changed)/10, urgentPings), maxPings)
	case l.missed > 1:
		interval = urgentPings
	case !l.healthy:
		interval = busyPings
	}
	l.next = now.Add(interval)
	return target, l.seq
}

// answered reports whether the line has just become healthy.
func (l *line) answered(now time.Time, p Ping, busy bool) bool {
	target := slices.Index(l.targets, p.Target)
	sent := l.sent[int(p.Seq)%len(l.sent)]
	if target < 0 || int(l.seq-p.Seq) >= len(l.sent) || sent.IsZero() {
		return false
	}
	l.missed = 0
	if target != l.primary && now.Sub(l.primarySeen) > 2*meteredPings {
		l.primary, l.rtt, l.base, l.recent = target, 0, 0, [3]time.Duration{}
	}
	if target == l.primary {
		l.primarySeen = now
		l.time(now.Sub(sent), busy)
	}
	if l.healthy {
		return false
	}
	if l.working.IsZero() {
		l.working, l.next = now, now.Add(busyPings)
	}
	l.healthy = now.Sub(l.working) >= l.damping
	return l.healthy
}

func (l *line) time(rtt time.Duration, busy bool) {
	if l.rtt == 0 {
		l.rtt, l.base = rtt, rtt
	}
	l.rtt += (rtt - l.rtt) / 4
	// Only an idle line can show that the path has become longer.
	if l.base = min(l.base, rtt); !busy {
		l.base += (rtt - l.base) / 16
	}
	copy(l.recent[1:], l.recent[:])
	l.recent[0] = rtt
}

// queued reports whether packets stand in a queue somewhere on the way.
func (l *line) queued() bool {
	return l.healthy && slices.Min(l.recent[:])-l.base > max(minQueue, l.base/2)
}
