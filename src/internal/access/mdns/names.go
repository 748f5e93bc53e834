package mdns

import (
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	maxHosts     = 1024
	maxNames     = 1024
	maxHostNames = 64
	maxListeners = 32 // for one name

	// pollPause lets a client that has just got an address start its responder.
	pollPause = time.Second
	maxPolls  = 32 // at once
)

// serviceTypes is the name under which a host lists its types (RFC 6763, 9).
var serviceTypes = nameOf("_services._dns-sd._udp.local")

// names is what this node's clients have answered to. A name stays as long as
// its client does: one that is stale costs only a question with no answer.
type names struct {
	hosts   map[mesh.MAC]*host
	topics  map[name]*topic
	changed bool
}

type host struct {
	topics []name // the oldest first
	polled [2]bool
}

type topic struct {
	hosts     int
	listeners []listener // the last to ask last
}

type listener struct {
	node   mesh.NodeID
	family mesh.Family
	asked  time.Time
}

// host is nil if there is no room for it.
func (ns *names) host(mac mesh.MAC) *host {
	if ns.hosts[mac] == nil && len(ns.hosts) < maxHosts {
		ns.hosts[mac] = &host{}
	}
	return ns.hosts[mac]
}

// add reports whether the name is new for the host.
func (ns *names) add(h *host, n name) bool {
	if n = n.topic(); n == "" || slices.Contains(h.topics, n) {
		return false
	}
	if len(h.topics) == maxHostNames {
		ns.release(h.topics[0])
		h.topics = h.topics[1:]
	}
	if ns.topics[n] == nil {
		if len(ns.topics) == maxNames {
			return false
		}
		ns.topics[n], ns.changed = &topic{}, true
	}
	ns.topics[n].hosts++
	h.topics = append(h.topics, n)
	return true
}

func (ns *names) release(n name) {
	if ns.topics[n].hosts--; ns.topics[n].hosts == 0 {
		delete(ns.topics, n)
		ns.changed = true
	}
}

func (t *topic) listen(l listener) {
	t.listeners = slices.DeleteFunc(t.listeners, func(old listener) bool { return old.node == l.node && old.family == l.family })
	t.listeners = append(t.listeners[max(len(t.listeners)+1-maxListeners, 0):], l)
}

// learn asks a host for the services of each type that it lists, and so gets
// their names too.
func (p *Proxy) learn(now time.Time, mac mesh.MAC, f mesh.Family, records []record) {
	if p.names.hosts[mac] == nil {
		p.reviewSoon(now) // it may be no client of this node's
	}
	h := p.names.host(mac)
	if h == nil {
		return
	}
	var types []question
	for _, r := range records {
		if r.ttl == 0 {
			continue
		}
		p.names.add(h, r.name)
		if r.kind != typePTR {
			continue
		}
		if target, ok := parseName(r.data); ok && p.names.add(h, target) && r.name.folded() == serviceTypes {
			types = append(types, question{target, typePTR})
		}
	}
	for questions := range slices.Chunk(types, maxPacket/(maxName+4)) {
		p.toLink(mac, f, packet{questions: questions})
	}
}

func (p *Proxy) reviewSoon(now time.Time) { p.reviewAt = mesh.Earliest(p.reviewAt, now.Add(pollPause)) }

// review forgets the clients that have left, and polls those that have come:
// one that moves here, or was here before this daemon, announces nothing.
func (p *Proxy) review(now time.Time) {
	present, polls := map[mesh.MAC]bool{}, 0
	for _, c := range p.c.Clients() {
		present[c.MAC] = true
		for _, addr := range c.Addresses {
			switch h, f := p.names.host(c.MAC), mesh.FamilyOf(addr); {
			case h == nil || h.polled[f]:
			case polls == maxPolls:
				p.reviewSoon(now)
			default:
				h.polled[f], polls = true, polls+1
				p.poll(c.MAC, addr)
			}
		}
	}
	p.names.keep(present)
}

func (p *Proxy) poll(mac mesh.MAC, addr netip.Addr) {
	p.toLink(mac, mesh.FamilyOf(addr), packet{questions: []question{{serviceTypes, typePTR}, {reverseName(addr), typePTR}}})
}

func (ns *names) keep(present map[mesh.MAC]bool) {
	for mac, h := range ns.hosts {
		if !present[mac] {
			for _, n := range h.topics {
				ns.release(n)
			}
			delete(ns.hosts, mac)
		}
	}
}
