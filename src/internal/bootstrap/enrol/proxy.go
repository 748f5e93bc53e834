package enrol

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

const (
	// When a manager comes into reach a Proxy says so over about 6 s, often
	// enough that 99 in 100 links that deliver a tenth carry it once.
	announcements                          = 44
	firstAnnouncement, slowestAnnouncement = 20 * time.Millisecond, 250 * time.Millisecond
	// If the manager comes and goes within calmPeriod, fewer have to do.
	repeatAnnouncements = 3
	calmPeriod          = time.Minute

	maxNewcomers = 64
	newcomerLife = 30 * time.Second

	// Messages taken from one newcomer and from all, in a second and at once.
	newcomerRate, newcomerBurst = 20, 40
	proxyRate, proxyBurst       = 200, 400
)

// Proxy carries its neighbours' handshakes to the nearest manager. Every member
// runs one, as the backbone.Service on backbone.PortEnrolBack.
type Proxy struct {
	mesh     meshTag
	backbone backbone.Backbone
	send     func(to mesh.Peer, payload []byte)

	newcomers []*newcomer // the most recently heard last
	limit     *rate.Limiter
	connected bool
	announce  backoff
	remaining int // announcements
	calmAt    time.Time
}

type newcomer struct {
	peer    mesh.Peer
	heard   time.Time
	waiting bool // it was told that there is no manager
	limit   *rate.Limiter
}

// NewProxy makes the Proxy of a member of this mesh.
func NewProxy(key identity.MeshKey, b backbone.Backbone, send func(to mesh.Peer, payload []byte)) *Proxy {
	return &Proxy{
		mesh:     tagOf(key.Fingerprint()),
		backbone: b,
		send:     send,
		limit:    rate.NewLimiter(proxyRate, proxyBurst),
		announce: backoff{first: firstAnnouncement, longest: slowestAnnouncement},
	}
}

// ReceiveLink handles an unauthenticated payload from a neighbour.
func (p *Proxy) ReceiveLink(now time.Time, from mesh.Peer, payload []byte) error {
	m, err := parseMessage(payload)
	if err != nil || m.mesh != p.mesh || m.kind != kindSeek && !m.kind.toManager() {
		return err
	}
	if len(payload) > maxRequest || len(from.Device) > maxDevice {
		return errors.New("long enrolment message")
	}
	n := p.remember(now, from)
	if !n.limit.AllowN(now, 1) || !p.limit.AllowN(now, 1) {
		return nil
	}
	manager, ok := p.manager()
	n.waiting = !ok
	switch {
	case !ok:
		p.offer(from, unreachable)
	case m.kind == kindSeek:
		p.offer(from, min(manager.Cost, unreachable-1))
	default:
		p.backbone.Send(now, manager.Node, backbone.PortEnrol, envelope{from, m}.bytes())
	}
	return nil
}

// Receive implements backbone.Service.
func (p *Proxy) Receive(_ time.Time, _ mesh.NodeID, payload []byte) error {
	e, err := parseEnvelope(payload)
	if err != nil {
		return err
	}
	if e.newcomer.Device == "" || !e.newcomer.Addr.IsLinkLocalUnicast() {
		return errors.New("enrolment answer for no neighbour")
	}
	p.send(e.newcomer, e.append(nil))
	return nil
}

// Advance implements backbone.Service.
func (p *Proxy) Advance(now time.Time) time.Time {
	manager, ok := p.manager()
	if ok && !p.connected {
		p.announce.restart(now)
		p.remaining = max(p.remaining, repeatAnnouncements)
		if !now.Before(p.calmAt) {
			p.remaining, p.calmAt = announcements, now.Add(calmPeriod)
		}
	}
	p.connected = ok
	if !ok || p.remaining == 0 {
		p.announce.stop()
	}
	if p.announce.fire(now) {
		p.remaining--
		cost := min(manager.Cost, unreachable-1)
		p.offer(everyone, cost)
		// A radio retries unicast, so it reaches those that multicast misses.
		for _, n := range p.newcomers {
			if n.waiting && now.Sub(n.heard) < newcomerLife {
				p.offer(n.peer, cost)
			}
		}
	}
	return p.announce.next
}

func (p *Proxy) manager() (backbone.Root, bool) {
	for _, r := range p.backbone.Roots() {
		if r.Services.Has(backbone.Manager) {
			return r, true
		}
	}
	return backbone.Root{}, false
}

func (p *Proxy) offer(to mesh.Peer, cost backbone.Cost) {
	p.send(to, message{kind: kindOffer, mesh: p.mesh, body: be32(uint32(cost))}.append(nil))
}

func (p *Proxy) remember(now time.Time, peer mesh.Peer) *newcomer {
	var n *newcomer
	if i := slices.IndexFunc(p.newcomers, func(n *newcomer) bool { return n.peer == peer }); i >= 0 {
		n = p.newcomers[i]
		p.newcomers = slices.Delete(p.newcomers, i, i+1)
	} else {
		n = &newcomer{peer: peer, limit: rate.NewLimiter(newcomerRate, newcomerBurst)}
	}
	if len(p.newcomers) == maxNewcomers {
		p.newcomers = slices.Delete(p.newcomers, 0, 1)
	}
	n.heard = now
	p.newcomers = append(p.newcomers, n)
	return n
}
