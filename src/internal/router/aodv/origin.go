package aodv

import (
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/wire"
)

// origin is this node as a destination. A root spreads its sequence numbers
// down its tree; any other node registers them with every root.
type origin struct {
	seqno     seqno
	born      time.Time
	skip      seqno // numbers that the next issue passes over
	nextIssue time.Time

	root     bool
	services backbone.Services
	retireAt time.Time // when a root with no services stops being one
	life     uint16
	waiting  []solicitation
}

func newOrigin(config Config) origin {
	o := origin{seqno: seqno(config.Random.Uint32()), life: uint16(config.Random.Uint32())}
	if config.Past.Seqno != nil {
		o.seqno = seqno(*config.Past.Seqno)
	}
	return o
}

// Seqno is the last sequence number issued, for the next daemon's Past.
func (r *Router) Seqno() uint16 { return uint16(r.origin.seqno) }

// Offer makes this node a root while it has services to offer.
func (r *Router) Offer(now time.Time, services backbone.Services) {
	o := &r.origin
	if services == o.services {
		return
	}
	o.root, o.services, o.retireAt = true, services, time.Time{}
	if services == 0 {
		o.retireAt = now.Add(rootLinger)
	}
	o.issue(now)
	o.nextIssue = now.Add(rootRefresh)
	r.announceOwnTree(now)
}

// NewLife changes this root's Life, so that members ask it again.
func (r *Router) NewLife(now time.Time) {
	if r.origin.life++; r.origin.root {
		r.origin.issue(now)
		r.announceOwnTree(now)
	}
}

func (r *Router) announceOwnTree(now time.Time) {
	r.links.HelloSoon(now)
	for _, n := range r.links.Neighbors() {
		n.Mail(now, treeUpdate(r.ownTreeRow(now)))
	}
}

func (r *Router) ownTreeRow(now time.Time) wire.Row {
	o := &r.origin
	if !o.root {
		return announcement{distance: retraction}.row(now, r.config.Self)
	}
	return announcement{o.distance(), traits{o.services, o.life}}.row(now, r.config.Self)
}

func (o *origin) distance() distance { return distance{seqno: o.seqno, born: o.born} }

func (o *origin) issue(now time.Time) { o.seqno, o.born, o.skip = o.seqno+o.skip+1, now, 0 }

// issueSoon asks for a new sequence number to be issued and spread.
func (o *origin) issueSoon() { o.nextIssue = o.born.Add(issueGap) }

// overtake makes sure that the next sequence number is at least the wanted one.
// This is also how a rebooted node learns where its numbers had got to.
func (o *origin) overtake(wanted seqno) {
	if wanted.after(o.seqno) {
		o.skip = max(o.skip, wanted-o.seqno-1)
		o.issueSoon()
	}
}

func (r *Router) advanceOrigin(now time.Time) time.Time {
	o := &r.origin
	if mesh.Due(o.retireAt, now) {
		o.root, o.retireAt, o.waiting = false, time.Time{}, nil
		o.issueSoon()
		r.announceOwnTree(now)
	}
	if mesh.Due(o.nextIssue, now) {
		o.issue(now)
		if o.root {
			o.nextIssue = now.Add(rootRefresh)
		} else {
			o.nextIssue = now.Add(r.between(registerRefresh*3/4, registerRefresh))
			r.registerSelf(now)
		}
	}
	if len(o.waiting) > 0 {
		o.waiting = answer(now, o.waiting, o.seqno, func() wire.Row { return r.ownTreeRow(now) })
	}
	return mesh.Earliest(o.nextIssue, o.retireAt)
}

func (r *Router) solicitedSelf(from *link.Neighbor, wanted seqno) {
	r.origin.overtake(wanted)
	if r.origin.root {
		r.origin.waiting = enqueue(r.origin.waiting, solicitation{from, wanted})
	}
}
