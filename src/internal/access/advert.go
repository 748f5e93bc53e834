package access

import (
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/mesh"
)

const (
	advertInterval = 3 * time.Minute
	// News is advertised newsRepeats times, newsGap apart (RFC 4861, 6.2.4).
	newsRepeats = 3
	newsGap     = 3 * time.Second
	// retirement is the least that a host keeps a prefix for (RFC 4862, 5.5.3).
	retirement = 2 * time.Hour
)

// adverts is what was last said to IPv6 clients, and when to say it again.
type adverts struct {
	frame.Advert
	retiredUntil time.Time
	last, next   time.Time
	repeats      int
}

func (a *adverts) hurry(now time.Time) {
	a.next, a.repeats = now, newsRepeats
	if soonest := a.last.Add(time.Second); soonest.After(now) {
		a.next = soonest
	}
}

func (p *Point) advertise(now time.Time) time.Time {
	if len(p.links) == 0 {
		return time.Time{}
	}
	a, prefix, managed := &p.adverts, p.plan().Clients6(), p.Lessors[mesh.IPv6] != nil
	online, resolvers := p.config.Online6(), p.config.Settings.Resolvers(mesh.IPv6, p.config.ServesDNS)
	if prefix != a.Prefix || online != a.Default || managed != a.Managed || !slices.Equal(resolvers, a.Resolvers) {
		if prefix != a.Prefix {
			a.Retired, a.retiredUntil = a.Prefix, now.Add(retirement)
		}
		a.Prefix, a.Default, a.Managed, a.Resolvers, a.Route = prefix, online, managed, resolvers, p.plan().ULA
		a.hurry(now)
	}
	if mesh.Due(a.next, now) {
		if mesh.Due(a.retiredUntil, now) {
			a.Retired = netip.Prefix{}
		}
		for _, l := range p.links {
			p.advertiseTo(l.Device, frame.Broadcast)
		}
		a.last, a.next = now, now.Add(advertInterval)
		if a.repeats = max(a.repeats-1, 0); a.repeats > 0 {
			a.next = now.Add(newsGap)
		}
	}
	return a.next
}

func (p *Point) advertiseTo(device string, mac mesh.MAC) {
	if p.adverts.Prefix.IsValid() {
		p.transmit(device, p.router().Advertise(mac, p.adverts.Advert))
	}
}
