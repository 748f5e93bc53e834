// Package mdns lets multicast DNS (RFC 6762) cross nodes without flooding.
//
// Each access node's Proxy tells the roots which names its clients answer to. A
// client's question goes to the Index at the nearest root, and from there only
// to the nodes that have its name. They ask their clients, and send the answers
// straight back. No node keeps a record, so none can go stale.
//
// The package is pure, and one goroutine calls it.
package mdns

import (
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/backbone"
	"meshcluster/internal/lan"
	"meshcluster/internal/mesh"
)

// Groups is where clients send, by family.
var Groups = [...]netip.AddrPort{netip.MustParseAddrPort("224.0.0.251:5353"), netip.MustParseAddrPort("[ff02::fb]:5353")}

const (
	// repeatPause is just short of the second after which a client first asks again.
	repeatPause = 900 * time.Millisecond
	// For answerTime after its question a node gets every response, and for
	// interestLife those with news. Clients ask again at least hourly.
	answerTime   = 3 * time.Second
	interestLife = 70 * time.Minute

	// In a second: for one client or other node, and for all.
	clientPackets, allPackets     = 30, 300 // read
	clientQuestions, allQuestions = 16, 64  // sent to a root
	clientAnswers, allAnswers     = 32, 128 // sent to other nodes
	nodePackets, linkPackets      = 32, 128 // sent to clients

	maxRecords = 2048 // whose digests tell news from repeats
)

// Config is what a Proxy needs.
type Config struct {
	Self     mesh.NodeID
	Settings mesh.Settings
	Backbone backbone.Backbone
	// Clients lists this node's. Generation changes when that list does.
	Clients    func() []access.Client
	Generation func() uint64
	Send       func(lan.Datagram)
}

// Proxy is the backbone.Service on backbone.PortMDNS.
type Proxy struct {
	c Config

	names      names
	generation uint64
	reviewAt   time.Time

	filter        filter
	digest        digest
	registrations []*registration

	asked    memory[inquiry]
	seen     memory[digest]
	oneShots []oneShot

	packets, questions, answers quota[mesh.MAC]
	link                        quota[mesh.NodeID]
}

// NewProxy makes a Proxy that knows no name.
func NewProxy(c Config) *Proxy {
	return &Proxy{
		c:         c,
		names:     names{hosts: map[mesh.MAC]*host{}, topics: map[name]*topic{}},
		asked:     memory[inquiry]{size: 2 * allQuestions},
		seen:      memory[digest]{size: maxRecords},
		packets:   quota[mesh.MAC]{each: clientPackets, all: allPackets},
		questions: quota[mesh.MAC]{each: clientQuestions, all: allQuestions},
		answers:   quota[mesh.MAC]{each: clientAnswers, all: allAnswers},
		link:      quota[mesh.NodeID]{each: nodePackets, all: linkPackets},
	}
}

// Configure applies new settings.
func (p *Proxy) Configure(now time.Time, settings mesh.Settings) {
	if p.c.Settings = settings; settings.Isolate {
		p.names.keep(nil)
	}
	p.reviewSoon(now)
}

// FromClient handles a datagram from an access device. Malformed ones are
// dropped, since they were not meant for this node.
func (p *Proxy) FromClient(now time.Time, d lan.Datagram) {
	f := mesh.FamilyOf(d.To.Addr())
	// The router's address is that of another node on the same link.
	if p.c.Settings.Isolate || d.To != Groups[f] || d.From == p.source(f) || !p.packets.allow(now, d.MAC) {
		return
	}
	switch m, err := parsePacket(d.Payload); {
	case err != nil:
	case !m.response:
		for _, q := range m.questions {
			p.ask(now, d, m.id, q)
		}
	case d.From.Port() == d.To.Port():
		p.learn(now, d.MAC, f, m.records)
		p.answer(now, d.MAC, f, slices.DeleteFunc(m.records, func(r record) bool { return !r.travels() }))
	}
}

func (p *Proxy) ask(now time.Time, d lan.Datagram, id uint16, q question) {
	i := inquiry{p.c.Self, mesh.FamilyOf(d.To.Addr()), question{q.name.folded(), q.kind}}
	roots := p.c.Backbone.Roots()
	nearest := slices.IndexFunc(roots, func(r backbone.Root) bool { return r.Services != 0 })
	if q.name.topic() == "" || nearest < 0 {
		return
	}
	if d.From.Port() != d.To.Port() {
		p.awaitOneShot(now, d, id, q)
	}
	if !p.asked.has(now, i) && p.questions.allow(now, d.MAC) {
		p.asked.keep(i, now.Add(repeatPause))
		p.c.Backbone.Send(now, roots[nearest].Node, backbone.PortNames, i.message())
	}
}

// answer sends a client's response to the nodes that have asked for a name in it.
func (p *Proxy) answer(now time.Time, mac mesh.MAC, f mesh.Family, records []record) {
	var askers []mesh.NodeID
	for _, r := range records {
		within := answerTime
		if p.isNews(now, f, r) {
			within = interestLife
		}
		if t := p.names.topics[r.name.topic()]; t != nil {
			for _, l := range t.listeners {
				if l.family == f && now.Sub(l.asked) < within && !slices.Contains(askers, l.node) {
					askers = append(askers, l.node)
				}
			}
		}
	}
	packets := responses(records)
	for _, node := range askers {
		for _, m := range packets {
			if p.answers.allow(now, mac) {
				p.c.Backbone.Send(now, node, backbone.PortMDNS, parcel{node, f, m}.message(kindRecords))
			}
		}
	}
}

// isNews holds for a goodbye, and for a record that was not there before.
func (p *Proxy) isNews(now time.Time, f mesh.Family, r record) bool {
	d := digestOf(record{question: r.question, data: r.data}.append([]byte{byte(f)}))
	news := r.ttl == 0 || !p.seen.has(now, d)
	p.seen.keep(d, now.Add(time.Duration(r.ttl)*time.Second))
	return news
}

// Receive implements backbone.Service.
func (p *Proxy) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) == 0 {
		return errShort
	}
	switch payload[0] {
	case kindStored:
		return p.receiveStored(from, payload[1:])
	case kindQuestion:
		return p.receiveQuestion(now, payload)
	case kindRecords:
		return p.receiveRecords(now, from, payload)
	}
	return nil
}

func (p *Proxy) receiveQuestion(now time.Time, payload []byte) error {
	i, err := parseInquiry(payload)
	if err != nil {
		return err
	}
	if t := p.names.topics[i.name.topic()]; t != nil && p.link.allow(now, i.asker) {
		t.listen(listener{i.asker, i.family, now})
		p.toLink(lan.GroupMAC(Groups[i.family].Addr()), i.family, packet{questions: []question{i.question}})
	}
	return nil
}

func (p *Proxy) receiveRecords(now time.Time, from mesh.NodeID, payload []byte) error {
	m, err := parseParcel(payload)
	if err == nil && len(m.records) > 0 && !p.c.Settings.Isolate && p.link.allow(now, from) {
		p.toLink(lan.GroupMAC(Groups[m.family].Addr()), m.family, m.packet)
		p.answerOneShots(now, m.records)
	}
	return err
}

// toLink sends to the group, in a frame for all of it or for one member.
func (p *Proxy) toLink(mac mesh.MAC, f mesh.Family, m packet) {
	p.c.Send(lan.Datagram{MAC: mac, From: p.source(f), To: Groups[f], Payload: m.bytes()})
}

func (p *Proxy) source(f mesh.Family) netip.AddrPort {
	return netip.AddrPortFrom([...]netip.Addr{p.c.Settings.Plan.Router(), mesh.RouterLinkLocal}[f], Groups[f].Port())
}

// Advance implements backbone.Service.
func (p *Proxy) Advance(now time.Time) time.Time {
	if g := p.c.Generation(); g != p.generation {
		p.generation = g
		p.reviewSoon(now)
	}
	if mesh.Due(p.reviewAt, now) {
		if p.reviewAt = (time.Time{}); !p.c.Settings.Isolate {
			p.review(now)
		}
	}
	return mesh.Earliest(p.reviewAt, p.register(now))
}
