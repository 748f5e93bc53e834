package aodv

import (
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// A request floods the mesh and leaves no routes, only a note of the cheapest
// way back. The reply follows those notes. So nodes off the path keep no state,
// and the target finds its own way back if it has anything to send.

const (
	floodIDSize = 2 + 4
	requestBody = floodIDSize + 2 + 4 + 4

	// maxRepeats bounds how often cheaper copies of a request are passed on.
	maxRepeats = 4
	// Neighbours that hear fewer broadcasts than this also get requests by mail.
	goodDelivery = 0.9
)

type floodID struct {
	origin mesh.NodeID
	number uint32
}

func (id floodID) encode() wire.Fields { return wire.Fields{}.PutNode(id.origin).Put32(id.number) }

type request struct {
	floodID
	target mesh.NodeID
	cost   backbone.Cost // from the origin to here
	limit  backbone.Cost
}

// flood is the cheapest copy of a request so far.
type flood struct {
	request
	back    *link.Neighbor
	repeats int
	passAt  time.Time
	expires time.Time
}

func (r *Router) findFlood(id floodID) *flood {
	if i := slices.IndexFunc(r.floods, func(f *flood) bool { return f.floodID == id }); i >= 0 {
		return r.floods[i]
	}
	return nil
}

func (r *Router) spread(now time.Time, q request, back *link.Neighbor) {
	m := wire.Message{Type: wire.Request, Body: q.encode().PutNode(q.target).Put32(uint32(q.cost)).Put32(uint32(q.limit))}
	r.links.Broadcast(m)
	for _, n := range r.links.Neighbors() {
		if _, out := n.Delivery(); out < goodDelivery && n != back && add(q.cost, n.Cost()) <= q.limit && !n.Congested() {
			n.Mail(now, m)
		}
	}
}

func (r *Router) receiveRequest(now time.Time, from *link.Neighbor, m wire.Message) error {
	if !m.Has(requestBody, 0) {
		return wire.ErrMalformed
	}
	b := wire.Fields(m.Body)
	q := request{floodID{b.Node(), b.Uint32()}, b.Node(), add(backbone.Cost(b.Uint32()), from.Cost()), backbone.Cost(b.Uint32())}
	if q.origin == r.config.Self || q.cost > q.limit {
		return nil
	}

	f := r.findFlood(q.floodID)
	switch {
	case f == nil && len(r.floods) < maxFloods:
		f = &flood{request: q, back: from, expires: now.Add(floodMemory)}
		r.floods = append(r.floods, f)
	case f == nil || q.cost >= f.cost:
		return nil
	default:
		worthRepeating := f.cost-q.cost > from.Cost()/4
		f.cost, f.back = q.cost, from
		if !worthRepeating {
			return nil
		}
	}
	if f.passAt.IsZero() && f.repeats < maxRepeats {
		f.passAt = now.Add(r.between(minHold, maxHold))
		if f.target == r.config.Self {
			f.passAt = now.Add(replyHold)
		}
	}
	return nil
}

func (r *Router) advanceFloods(now time.Time) time.Time {
	var next time.Time
	r.floods = slices.DeleteFunc(r.floods, func(f *flood) bool { return now.After(f.expires) })
	for _, f := range r.floods {
		if mesh.Due(f.passAt, now) {
			f.passAt = time.Time{}
			f.repeats++
			if f.target == r.config.Self {
				r.reply(now, f)
			} else {
				r.spread(now, f.request, f.back)
			}
		}
		next = mesh.Earliest(next, f.passAt)
	}
	return next
}

func (r *Router) reply(now time.Time, f *flood) {
	if r.origin.root {
		return // its tree is the answer
	}
	r.origin.issue(now)
	f.passBack(now, r.origin.distance())
	// The reply displaces routes that the roots count on with short-lived ones.
	r.origin.issueSoon()
}

func (f *flood) passBack(now time.Time, own distance) {
	f.back.Mail(now, wire.Message{Type: wire.Reply, Body: f.encode(), Rows: []wire.Row{{Node: f.target, Record: own.encode(now)}}})
}

func (r *Router) receiveReply(now, sent time.Time, from *link.Neighbor, m wire.Message) error {
	if !m.Has(floodIDSize, distanceSize) || len(m.Rows) != 1 {
		return wire.ErrMalformed
	}
	body, record := wire.Fields(m.Body), wire.Fields(m.Rows[0].Record)
	f := r.findFlood(floodID{body.Node(), body.Uint32()})
	d := r.learn(now, m.Rows[0].Node, from, decodeDistance(sent, &record), OnDemand)
	if d != nil && f != nil && f.target == d.node {
		f.passBack(now, d.tell(now, f.back, OnDemand))
	}
	return nil
}
