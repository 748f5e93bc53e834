package access

import (
	"time"

	"meshcluster/internal/mesh"
)

const (
	firstRetry, slowestRetry = 40 * time.Millisecond, 5 * time.Second
	// window bounds the claims on their way to one gateway.
	window = 4 * maxBatch
)

// outbox is the claims that one life of one gateway has yet to answer.
type outbox struct {
	gateway mesh.NodeID
	life    uint16

	queued, sent map[mesh.MAC]struct{}
	retry        time.Time
	interval     time.Duration
}

func newOutbox(gateway mesh.NodeID, life uint16) *outbox {
	return &outbox{gateway: gateway, life: life, queued: map[mesh.MAC]struct{}{}, sent: map[mesh.MAC]struct{}{}}
}

func (o *outbox) add(mac mesh.MAC) {
	delete(o.sent, mac)
	o.queued[mac] = struct{}{}
}

func (o *outbox) remove(mac mesh.MAC) {
	delete(o.sent, mac)
	delete(o.queued, mac)
}

func (o *outbox) has(mac mesh.MAC) bool {
	_, queued := o.queued[mac]
	_, sent := o.sent[mac]
	return queued || sent
}

// due returns the clients whose claims are to be sent now.
func (o *outbox) due(now time.Time) []mesh.MAC {
	var macs []mesh.MAC
	if len(o.sent) == 0 {
		o.retry = time.Time{}
	} else if mesh.Due(o.retry, now) {
		macs = sortedMACs(o.sent)
		o.interval = min(o.interval*5/4, slowestRetry)
		o.retry = now.Add(o.interval)
	}
	if room := min(len(o.queued), window-len(o.sent)); room > 0 {
		for _, mac := range sortedMACs(o.queued)[:room] {
			delete(o.queued, mac)
			o.sent[mac] = struct{}{}
			macs = append(macs, mac)
		}
		o.interval = firstRetry
		o.retry = mesh.Earliest(o.retry, now.Add(firstRetry))
	}
	return macs
}
