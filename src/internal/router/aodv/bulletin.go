package aodv

import (
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

const (
	bulletinHeader = floodIDSize + 1
	// maxBulletins in floodMemory bounds the rate that a whole mesh can cause.
	maxBulletins = 256
)

// bulletin is the memory of a datagram for everyone, which is passed on once.
type bulletin struct {
	floodID
	expires time.Time
}

// Flood implements backbone.Flooder.
func (r *Router) Flood(now time.Time, port backbone.Port, payload []byte) {
	id := floodID{r.config.Self, r.config.Random.Uint32()}
	r.publish(now, wire.Message{Type: wire.Bulletin, Body: append(id.encode().Put8(uint8(port)), payload...)}, nil)
}

func (r *Router) receiveBulletin(now time.Time, from *link.Neighbor, m wire.Message) error {
	if !m.Has(bulletinHeader, 0) || len(m.Body) > bulletinHeader+backbone.MaxPayload {
		return wire.ErrMalformed
	}
	f := wire.Fields(m.Body)
	id, port := floodID{f.Node(), f.Uint32()}, backbone.Port(f.Uint8())
	r.bulletins = slices.DeleteFunc(r.bulletins, func(b bulletin) bool { return now.After(b.expires) })
	if id.origin == r.config.Self || len(r.bulletins) == maxBulletins ||
		slices.ContainsFunc(r.bulletins, func(b bulletin) bool { return b.floodID == id }) {
		return nil
	}
	r.bulletins = append(r.bulletins, bulletin{id, now.Add(floodMemory)})
	r.publish(now, wire.Message{Type: wire.Bulletin, Body: m.Body}, from)
	r.config.Deliver(now, id.origin, port, f)
	return nil
}

func (r *Router) publish(now time.Time, m wire.Message, back *link.Neighbor) {
	r.links.Broadcast(m)
	for _, n := range r.links.Neighbors() {
		if _, out := n.Delivery(); out < goodDelivery && n != back && !n.Congested() {
			n.Mail(now, m)
		}
	}
}
