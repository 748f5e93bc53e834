package link

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	helloBody    = 2 + 2 + 1 // sequence number, interval, flags
	helloRecord  = 1 + 1 + 1 // tag, delivery, rate
	flagResuming = 1

	// A link whose far kernel still answers outlives its hellos for this long,
	// which is time enough to upgrade a package.
	minHoldTime = 90 * time.Second
	maxHoldTime = 5 * time.Minute
	// unlistAfter keeps a brief suspicion from spreading to the other end.
	unlistAfter = 3 * time.Second
)

// TagOf tells apart, in a hello, a node's devices that share one medium.
func TagOf(linkLocal netip.Addr) uint8 {
	var tag uint8
	for _, b := range linkLocal.As16() {
		tag = tag*31 + b
	}
	return tag
}

// HelloSoon brings the next hello forward, because it has news.
func (t *Table) HelloSoon(now time.Time) { t.pace.soon(now, t.config.Random) }

func (t *Table) advanceHello(now time.Time) time.Time {
	if len(t.devices) == 0 {
		return time.Time{}
	}
	if !mesh.Due(t.pace.next, now) {
		return t.pace.next
	}
	busy := slices.ContainsFunc(t.neighbors, func(n *Neighbor) bool { return now.Before(n.watch.busyUntil) })
	interval := t.pace.sent(now, busy, t.config.Random)
	var flags uint8
	if now.Before(t.config.ResumeUntil) {
		flags = flagResuming
	}
	announcements := wire.Encode(t.config.Above.Announcements(now)...)
	for _, d := range t.devices {
		d.helloSeq++
		hello := wire.Message{Type: wire.Hello, Body: wire.Fields{}.Put16(d.helloSeq).PutDuration(interval).Put8(flags)}
		for _, n := range t.neighbors {
			if n.device == d && n.listed(now) {
				delivery := uint8(math.Ceil(n.in.delivery() * 255))
				record := wire.Fields{TagOf(n.Peer.Addr), delivery, encodeRate(n.rate.kbit(d))}
				hello.Rows = append(hello.Rows, wire.Row{Node: n.Node, Record: record})
			}
		}
		t.config.Below.Transmit(mesh.Peer{Device: d.Name, Addr: mesh.AllNeighbors}, append(wire.Encode(hello), announcements...))
	}
	return t.pace.next
}

// listed reports whether our hellos say that we hear the neighbour.
func (n *Neighbor) listed(now time.Time) bool {
	return n.in.length > 0 && n.state != Lost && (!n.watch.suspect() || now.Sub(n.watch.suspected) < unlistAfter)
}

// receiveHello reports whether the messages that follow are the latest.
func (t *Table) receiveHello(now time.Time, n *Neighbor, m wire.Message) (fresh bool, err error) {
	if !m.Has(helloBody, helloRecord) {
		return false, wire.ErrMalformed
	}
	body := wire.Fields(m.Body)
	seq, interval, resuming := body.Uint16(), body.Duration(), body.Uint8()&flagResuming != 0

	// An outage says nothing about how well the link works when it does.
	maxMissed := historyLength
	if n.state == Suspect || n.state == Lost {
		maxMissed = int(1 / n.in.delivery())
	}
	if n.in.length == 0 {
		t.HelloSoon(now) // it waits to be listed
	}
	if !n.in.record(seq, maxMissed) {
		return false, nil
	}
	n.heard, n.interval = now, interval
	n.watch.helloHeard(now, n.overdueAfter())

	if n.restarted && !resuming {
		n.out = 0 // it has rebooted, and the routes through it are gone
		t.assess(now, n)
	}
	n.outOfStep = n.outOfStep || n.restarted || n.mail.deaf
	n.restarted, n.mail.deaf = false, false
	// A resuming daemon knows less about the link than its last report did.
	if !resuming || n.out == 0 {
		n.takeReport(t.config.Self, m.Rows)
	}
	t.assess(now, n)
	return true, nil
}

func (n *Neighbor) takeReport(self mesh.NodeID, rows []wire.Row) {
	n.out = 0
	for _, row := range rows {
		if row.Node == self && row.Record[0] == n.device.Tag {
			n.out, n.rate.reported = float64(row.Record[1])/255, decodeRate(row.Record[2])
		}
	}
}

// overdueAfter is the silence after which it is worth asking the far kernel.
func (n *Neighbor) overdueAfter() time.Duration {
	run := max(improbableRun(1-n.in.delivery(), 0.02), 2)
	return max(time.Duration(run)*n.interval, time.Second) + MaxTransit
}

// holdTime is the silence after which a link is lost, whatever probes say.
func (n *Neighbor) holdTime() time.Duration {
	// Twelve times the mean gap between hellos is exceeded once in 100,000.
	gaps := 12 * (n.in.length + 2) / (n.in.arrived() + 1)
	return min(max(time.Duration(gaps)*idleInterval, minHoldTime), maxHoldTime)
}
