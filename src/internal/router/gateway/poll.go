package gateway

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

// Announcements say only that a gateway is crowded. A node that has traffic asks
// for the figures, and times the answer, so an idle mesh pays nothing for them.
const (
	activeTime     = 10 * time.Second
	sharingPoll    = time.Second
	activePoll     = 30 * time.Second
	reportLifetime = time.Minute
	refreshTimeout = 600 * time.Millisecond
	maxRefreshes   = 16
)

// Measured is a gateway's report, and how long it took to get.
type Measured struct {
	Report
	Backbone time.Duration
}

// RoundTrip is from this node through the gateway to the internet, and back.
func (m Measured) RoundTrip() time.Duration { return m.Backbone + m.Delay }

type poller struct {
	self     mesh.NodeID
	backbone backbone.Backbone
	health   *Health

	polled      map[mesh.NodeID]*polled // reachable roots only
	activeUntil time.Time
	refreshes   []refresh
}

type polled struct {
	Measured
	life            uint16
	number          uint8 // of the last query
	asked, answered time.Time
}

type refresh struct {
	since time.Time
	done  func()
}

func newPoller(config Config) poller {
	return poller{self: config.Self, backbone: config.Backbone, health: config.Health, polled: map[mesh.NodeID]*polled{}}
}

// Outbound notes that there is traffic for the internet.
func (p *poller) Outbound(now time.Time) { p.activeUntil = now.Add(activeTime) }

// Refresh asks every gateway now, and calls done when they have had time to answer.
func (p *poller) Refresh(now time.Time, done func()) {
	if len(p.refreshes) == maxRefreshes {
		done()
		return
	}
	p.refreshes = append(p.refreshes, refresh{now, done})
}

// Measured returns a gateway's figures, if they are recent.
func (p *poller) Measured(now time.Time, node mesh.NodeID) (Measured, bool) {
	if node == p.self {
		return Measured{Report: p.health.report()}, true
	}
	if g := p.polled[node]; g != nil && !g.answered.IsZero() && now.Sub(g.answered) < reportLifetime {
		return g.Measured, true
	}
	return Measured{}, false
}

// networksOf reports false until the root has said which they are.
func (p *poller) networksOf(root backbone.Root) ([]netip.Prefix, bool) {
	switch g := p.polled[root.Node]; {
	case !root.Services.Has(backbone.Networks):
		return nil, true
	case root.Node == p.self:
		return p.health.Networks(), true
	case g == nil || g.answered.IsZero():
		return nil, false
	default:
		return g.Networks, true
	}
}

func (p *poller) poll(now time.Time, roots, sharing []backbone.Root) time.Time {
	maps.DeleteFunc(p.polled, func(node mesh.NodeID, _ *polled) bool { return indexOf(roots, node) < 0 })
	var next time.Time
	oldestAnswer := now
	for _, root := range roots {
		if root.Node == p.self || !root.Services.Has(backbone.Gateway4|backbone.Gateway6|backbone.Networks) {
			continue
		}
		g := p.polled[root.Node]
		if g == nil || g.life != root.Life {
			g = &polled{life: root.Life}
			p.polled[root.Node] = g
		}
		if due := p.due(now, root, g, indexOf(sharing, root.Node) >= 0); mesh.Due(due, now) {
			g.number++
			g.asked = now
			p.backbone.Send(now, root.Node, backbone.PortGateway, []byte{kindQuery, g.number})
			next = mesh.Earliest(next, now.Add(sharingPoll))
		} else {
			next = mesh.Earliest(next, due)
		}
		if g.answered.Before(oldestAnswer) {
			oldestAnswer = g.answered
		}
	}
	p.refreshes = slices.DeleteFunc(p.refreshes, func(r refresh) bool {
		if timeout := r.since.Add(refreshTimeout); oldestAnswer.Before(r.since) && now.Before(timeout) {
			next = mesh.Earliest(next, timeout)
			return false
		}
		r.done()
		return true
	})
	return next
}

// due is when to ask a gateway next, or zero.
func (p *poller) due(now time.Time, root backbone.Root, g *polled, sharing bool) time.Time {
	active := now.Before(p.activeUntil)
	switch {
	case len(p.refreshes) > 0 && g.asked.Before(p.refreshes[len(p.refreshes)-1].since):
		return now
	case active && sharing, root.Services.Has(backbone.Networks) && g.answered.IsZero():
		return g.asked.Add(sharingPoll)
	case active:
		return g.asked.Add(activePoll)
	default:
		return time.Time{}
	}
}

// Receive implements backbone.Service.
func (p *poller) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) < 2 {
		return wire.ErrMalformed
	}
	switch kind, number := payload[0], payload[1]; kind {
	case kindQuery:
		p.backbone.Send(now, from, backbone.PortGateway, p.health.report().append(wire.Fields{kindReport, number}))
	case kindReport:
		report, err := decodeReport(payload[2:])
		g := p.polled[from]
		if err != nil || g == nil {
			return err
		}
		// The answer to an earlier query has taken at least the time between two.
		rtt := now.Sub(g.asked)
		if number != g.number {
			rtt += sharingPoll
		}
		if now.Sub(g.answered) < 3*sharingPoll {
			rtt = (3*g.Backbone + rtt) / 4
		}
		g.Measured, g.answered = Measured{report, rtt}, now
	}
	return nil
}
