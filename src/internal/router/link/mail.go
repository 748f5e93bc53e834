package link

import (
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	batchBody = 4 + 2 // number, time waited
	ackBody   = 4
	// batchRoom is what a packet holds after its Batch message.
	batchRoom = wire.MaxMessages - 15

	// maxQueued bounds the bytes that wait for one neighbour.
	maxQueued = 64 << 10
	minResend = 20 * time.Millisecond
	maxResend = 250 * time.Millisecond
	// mailLifetime is how long a neighbour may take to acknowledge a batch.
	mailLifetime = 3 * time.Second
)

// mailbox delivers messages to a neighbour once and in order. One batch is
// under way at a time, so whatever is queued meanwhile shares the next packet.
type mailbox struct {
	queue  []letter
	queued int // bytes

	number    uint32
	inFlight  int // letters at the head of the queue
	firstSent time.Time
	resendAt  time.Time
	tries     int
	deaf      bool // mail was dropped, and no hello has come since

	received uint32
}

type letter struct {
	encoded []byte
	written time.Time
}

// Mail queues a message for a usable neighbour. If it is not delivered, Above
// gets a LinkDown, or a LinkUp once the neighbour is heard again.
func (n *Neighbor) Mail(now time.Time, m wire.Message) {
	if !n.Usable() {
		return
	}
	box, encoded := &n.mail, wire.Encode(m)
	if box.queued+len(encoded) > maxQueued {
		box.deaf = true
		return
	}
	box.queue = append(box.queue, letter{encoded, now})
	box.queued += len(encoded)
}

// Congested reports whether mail that can be spared should be.
func (n *Neighbor) Congested() bool { return n.mail.queued > maxQueued/2 }

func (box *mailbox) discard() { box.queue, box.queued, box.inFlight = nil, 0, 0 }

func (t *Table) advanceMail(now time.Time, n *Neighbor) time.Time {
	box := &n.mail
	switch {
	case len(box.queue) == 0:
		return time.Time{}
	case box.inFlight == 0:
		t.batches++
		box.startBatch(now, t.batches)
	case !mesh.Due(box.resendAt, now):
		return box.resendAt
	case now.Sub(box.firstSent) > mailLifetime:
		box.discard()
		box.deaf = true
		return now // for Advance to assess the link
	case box.tries == minPatience:
		n.watch.overdue, n.watch.nextProbe = now, now // it may be the link that has failed
	}

	header := wire.Fields{}.Put32(box.number).PutDuration(now.Sub(box.queue[0].written))
	packet := wire.Encode(wire.Message{Type: wire.Batch, Body: header})
	for _, l := range box.queue[:box.inFlight] {
		packet = append(packet, l.encoded...)
	}
	t.config.Below.Transmit(n.Peer, packet)
	box.tries++
	box.resendAt = now.Add(2*n.watch.rtt + min(minResend*time.Duration(box.tries), maxResend))
	return box.resendAt
}

func (box *mailbox) startBatch(now time.Time, number uint32) {
	box.number, box.firstSent, box.tries = number, now, 0
	size := 0
	for _, l := range box.queue {
		if size += len(l.encoded); size > batchRoom && box.inFlight > 0 {
			break
		}
		box.inFlight++
	}
}

func (n *Neighbor) receiveAck(now time.Time, m wire.Message) error {
	if !m.Has(ackBody, 0) {
		return wire.ErrMalformed
	}
	box, body := &n.mail, wire.Fields(m.Body)
	if box.inFlight == 0 || body.Uint32() != box.number {
		return nil
	}
	if box.tries == 1 || n.watch.rtt == 0 {
		n.watch.sampleRTT(now.Sub(box.firstSent) / time.Duration(box.tries))
	}
	for _, l := range box.queue[:box.inFlight] {
		box.queued -= len(l.encoded)
	}
	box.queue, box.inFlight = box.queue[box.inFlight:], 0
	if len(box.queue) == 0 {
		box.discard()
	}
	return nil
}

// receiveBatch reports whether the messages that follow are new, and how long
// the oldest of them waited at the sender.
func (t *Table) receiveBatch(now time.Time, n *Neighbor, m wire.Message) (waited time.Duration, fresh bool, err error) {
	if !m.Has(batchBody, 0) {
		return 0, false, wire.ErrMalformed
	}
	// No route can be made of it yet. It will be sent again.
	if !n.Usable() {
		if n.watch.suspect() {
			n.watch.nextProbe = now
		}
		return 0, false, nil
	}
	body := wire.Fields(m.Body)
	number, waited := body.Uint32(), body.Duration()
	t.config.Below.Transmit(n.Peer, wire.Encode(wire.Message{Type: wire.Ack, Body: wire.Fields{}.Put32(number)}))
	if n.mail.received != 0 && int32(number-n.mail.received) <= 0 {
		return 0, false, nil
	}
	n.mail.received = number
	return waited, true, nil
}
