package access

import (
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// A client is probed every probeInterval. It is away once maxMisses
	// probes, probeGap apart, have had no answer.
	probeInterval = time.Minute
	probeGap      = 200 * time.Millisecond
	maxMisses     = 3
	// A client that is away keeps its addresses for this long, or for its lease.
	keepAddress = time.Hour
	// A client that is away with traffic waiting is sought at the other nodes,
	// maxPages times at most.
	maxPages = 3
	// lately is how recent a sign of life makes a probe needless.
	lately = time.Second
)

// presence is what is known of whether a client is still here.
type presence struct {
	heard      time.Time // zero if before this daemon started
	associated bool
	asleep     time.Time // when it was last left in peace, being associated
	signal     int
	away       bool

	visit         time.Time
	misses, pages int
	wanted        netip.Addr // by traffic that it has not answered
}

// Stranger takes a packet whose MAC and source address the kernel has no binding for.
func (p *Point) Stranger(now time.Time, device string, mac mesh.MAC, source netip.Addr) {
	if !mac.Unicast() || mac == p.plan().RouterMAC() || !p.frames.allow(now, mac) {
		return
	}
	if cl := p.meet(now, mac, device); cl != nil {
		p.use(now, cl, source)
	}
}

// Associated says that a station has just joined an access point.
func (p *Point) Associated(now time.Time, device string, mac mesh.MAC) {
	known := p.clients[mac] != nil
	if cl := p.meet(now, mac, device); cl != nil {
		if cl.associated = true; known && p.requests.allow(now, mac) {
			p.arrive(now, cl) // it may have been elsewhere meanwhile
		}
	}
}

// Disassociated says that a station has left. It may be on another radio here.
func (p *Point) Disassociated(now time.Time, mac mesh.MAC) {
	if cl := p.clients[mac]; cl != nil {
		cl.associated, cl.signal, cl.misses = false, 0, maxMisses-1
		p.visitAt(cl, now)
	}
}

// Stations takes the signal of all associated stations. It is no news of an
// arrival: an access point keeps a station for minutes after it has walked off.
func (p *Point) Stations(signals map[mesh.MAC]int) {
	for mac, cl := range p.clients {
		cl.signal, cl.associated = signals[mac]
	}
}

// Unanswered says that traffic goes to an address that has been silent a while.
// Its client may have moved with nothing to say, as in a download.
func (p *Point) Unanswered(now time.Time, addr netip.Addr) {
	if cl := p.holders[addr]; cl != nil && !cl.associated && !cl.wanted.IsValid() && cl.pages < maxPages && now.Sub(cl.heard) >= lately {
		cl.wanted, cl.misses = addr, 0
		p.visitAt(cl, now)
	}
}

// meet notes a sign of life. It returns nil if there is no room for the client.
func (p *Point) meet(now time.Time, mac mesh.MAC, device string) *client {
	cl := p.clients[mac]
	if cl == nil {
		if !p.strangers.allow(now, mac) || !p.makeRoomForClient(now) {
			return nil
		}
		cl = &client{mac: mac, device: device, arrived: now}
		p.clients[mac] = cl
		p.arrive(now, cl)
	}
	if cl.away {
		p.arrive(now, cl)
	}
	if cl.away || cl.device != device {
		p.generation++
	}
	if cl.misses > 0 || cl.visit.IsZero() {
		p.visitAt(cl, now.Add(probeInterval))
	}
	cl.device, cl.heard, cl.away = device, now, false
	cl.misses, cl.pages, cl.wanted = 0, 0, netip.Addr{}
	return cl
}

// makeRoomForClient gives up, if need be, the longest silent of those that are
// away or have no address.
func (p *Point) makeRoomForClient(now time.Time) bool {
	if len(p.clients) < MaxClients {
		return true
	}
	spare := slices.DeleteFunc(sorted(p.clients), func(cl *client) bool { return !cl.away && len(cl.usable()) > 0 })
	if len(spare) == 0 {
		p.complain(now, "this node has as many clients as it can serve", "limit", MaxClients)
		return false
	}
	p.drop(now, slices.MinFunc(spare, func(a, b *client) int { return a.heard.Compare(b.heard) }))
	return true
}

func (p *Point) visitAt(cl *client, when time.Time) {
	cl.visit, p.patrolAt = when, mesh.Earliest(p.patrolAt, when)
}

func (p *Point) patrol(now time.Time) {
	if !mesh.Due(p.patrolAt, now) {
		return
	}
	due := map[mesh.MAC]*client{}
	p.patrolAt = time.Time{}
	for mac, cl := range p.clients {
		if mesh.Due(cl.visit, now.Add(probeGap/2)) { // so that many share one patrol
			due[mac] = cl
		} else {
			p.patrolAt = mesh.Earliest(p.patrolAt, cl.visit)
		}
	}
	for _, cl := range sorted(due) {
		p.visit(now, cl)
	}
}

func (p *Point) visit(now time.Time, cl *client) {
	keep := max(keepAddress, time.Duration(p.config.Settings.LeaseSeconds)*time.Second)
	for _, a := range slices.Clone(cl.addresses) {
		if !cl.associated && now.Sub(a.heard) > keep && now.Sub(cl.asleep) > keep {
			p.Withdraw(now, cl.mac, a.addr)
		}
	}
	switch {
	case cl.associated: // and so here, however deeply it sleeps
		cl.asleep = now
		p.visitAt(cl, now.Add(probeInterval))
	case len(cl.addresses) == 0 && cl.away:
		p.drop(now, cl)
	case cl.misses < maxMisses:
		cl.misses++
		for _, a := range cl.addresses {
			p.transmit(cl.device, p.router().Ask(cl.mac, a.addr))
		}
		p.visitAt(cl, now.Add(probeGap))
	default:
		if !cl.away {
			p.generation++
		}
		if cl.wanted.IsValid() {
			cl.pages++
			p.search(now, cl.mac, cl.wanted)
		}
		cl.away, cl.wanted, cl.misses = true, netip.Addr{}, maxMisses-1
		p.visitAt(cl, now.Add(probeInterval))
	}
}
