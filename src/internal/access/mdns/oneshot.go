package mdns

import (
	"slices"
	"time"

	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
)

const (
	maxOneShots = 64
	oneShotTTL  = 10 // seconds
)

// oneShot is a question from a plain resolver, which does not listen to the
// group and wants its answer as in ordinary DNS (RFC 6762, 6.7).
type oneShot struct {
	question
	id      uint16
	reply   lan.Datagram
	expires time.Time
}

func (p *Proxy) awaitOneShot(now time.Time, d lan.Datagram, id uint16, q question) {
	reply := lan.Datagram{Device: d.Device, MAC: d.MAC, From: p.source(mesh.FamilyOf(d.To.Addr())), To: d.From}
	p.oneShots = append(p.oneShots[max(len(p.oneShots)+1-maxOneShots, 0):], oneShot{q, id, reply, now.Add(answerTime)})
}

func (p *Proxy) answerOneShots(now time.Time, records []record) {
	p.oneShots = slices.DeleteFunc(p.oneShots, func(o oneShot) bool {
		if now.After(o.expires) {
			return true
		}
		m := packet{id: o.id, response: true, questions: []question{o.question}}
		for _, r := range records {
			if r.name.folded() == o.name.folded() && (r.kind == o.kind || o.kind == typeAny) && r.ttl > 0 {
				r.class, r.ttl = classInternet, min(r.ttl, oneShotTTL)
				m.records = append(m.records, r)
			}
		}
		if len(m.records) > 0 {
			o.reply.Payload = m.bytes()
			p.c.Send(o.reply)
		}
		return len(m.records) > 0
	})
}
