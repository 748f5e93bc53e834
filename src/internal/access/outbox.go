package access

import (
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	firstRetry, slowestRetry = 40 * time.Millisecond, 5 * time.Second
	// window bounds the claims on their way to one judge.
	window = 64
)

// outbox is the claims that one judge has yet to answer.
type outbox struct {
	node mesh.NodeID
	port backbone.Port
	life uint16    // of a gateway
	ends time.Time // when a node that clients came from is given up

	queued, sent map[mesh.MAC]*client
	retry        time.Time
	interval     time.Duration
	// received are the connections that have come ahead of a verdict.
	received map[mesh.MAC]map[mesh.Connection]bool
}

func newOutbox(node mesh.NodeID, port backbone.Port) *outbox {
	return &outbox{
		node: node, port: port,
		queued: map[mesh.MAC]*client{}, sent: map[mesh.MAC]*client{}, received: map[mesh.MAC]map[mesh.Connection]bool{},
	}
}

func (o *outbox) add(cl *client) {
	delete(o.sent, cl.mac)
	o.queued[cl.mac] = cl
}

func (o *outbox) remove(mac mesh.MAC) {
	delete(o.sent, mac)
	delete(o.queued, mac)
	delete(o.received, mac)
}

func (o *outbox) has(mac mesh.MAC) bool { return o.queued[mac] != nil || o.sent[mac] != nil }

// due returns the clients whose claims are to be sent now.
func (o *outbox) due(now time.Time) (list []*client) {
	if len(o.sent) == 0 {
		o.retry = time.Time{}
	} else if mesh.Due(o.retry, now) {
		list = sorted(o.sent)
		o.interval = min(o.interval*5/4, slowestRetry)
		o.retry = now.Add(o.interval)
	}
	if room := min(len(o.queued), window-len(o.sent)); room > 0 {
		for _, cl := range sorted(o.queued)[:room] {
			delete(o.queued, cl.mac)
			o.sent[cl.mac] = cl
			list = append(list, cl)
		}
		o.interval = firstRetry
		o.retry = mesh.Earliest(o.retry, now.Add(firstRetry))
	}
	return list
}
