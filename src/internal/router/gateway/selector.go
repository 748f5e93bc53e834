package gateway

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// Past is what an earlier daemon had chosen in one family.
type Past struct {
	Gateways []mesh.NodeID
	Home     mesh.NodeID
}

// Config is what a Selector needs from the start.
type Config struct {
	Self     mesh.NodeID
	Backbone backbone.Backbone
	Health   *Health
	Past     [2]Past
	Networks map[netip.Prefix]mesh.NodeID // that an earlier daemon knew
}

// Selector chooses the gateways for a node's connections. It is the
// backbone.Service on backbone.PortGateway.
type Selector struct {
	poller
	choices  [2]choice
	shares   [2][]Share
	networks map[netip.Prefix]network
	revision int
}

type network struct {
	gateway mesh.NodeID
	seen    time.Time
}

// NewSelector carries on from what an earlier daemon chose, if there was one.
func NewSelector(now time.Time, config Config) *Selector {
	s := &Selector{poller: newPoller(config), networks: map[netip.Prefix]network{}}
	for _, f := range mesh.Families {
		s.choices[f] = newChoice(now, f, config.Past[f])
	}
	for p, gateway := range config.Networks {
		s.networks[p] = network{gateway, now}
	}
	return s
}

// Home is the gateway that new connections take while it has room, or zero.
func (s *Selector) Home(f mesh.Family) mesh.NodeID { return s.choices[f].home }

// Known lists the gateways that may have connections.
func (s *Selector) Known(f mesh.Family) []Known { return s.choices[f].known }

// Shares is empty while the home gateway takes all new connections.
func (s *Selector) Shares(f mesh.Family) []Share { return s.shares[f] }

// Networks maps the announced prefixes to their nearest gateways.
func (s *Selector) Networks() map[netip.Prefix]mesh.NodeID {
	networks := map[netip.Prefix]mesh.NodeID{}
	for p, n := range s.networks {
		networks[p] = n.gateway
	}
	return networks
}

// Revision changes whenever any of those does.
func (s *Selector) Revision() int { return s.revision }

// Advance implements backbone.Service.
func (s *Selector) Advance(now time.Time) time.Time {
	roots := s.backbone.Roots()
	var next time.Time
	var sharing []backbone.Root
	for _, f := range mesh.Families {
		c := &s.choices[f]
		changed, due := c.update(now, s.self, roots)
		next = mesh.Earliest(next, due)

		var shares []Share
		if c.crowded() {
			nearest := c.usable[:max(min(len(c.usable), maxShared), indexOf(c.usable, c.home)+1)]
			sharing, shares = append(sharing, nearest...), s.share(now, c.home, nearest)
		}
		if changed || !alike(shares, s.shares[f]) {
			s.shares[f] = shares
			s.revision++
		}
	}
	s.updateNetworks(now, roots)
	return mesh.Earliest(next, s.poll(now, roots, sharing))
}

func (s *Selector) share(now time.Time, home mesh.NodeID, gateways []backbone.Root) []Share {
	var all []candidate
	for _, g := range gateways {
		if m, ok := s.Measured(now, g.Node); ok {
			all = append(all, candidate{g.Node, m})
		}
	}
	i := slices.IndexFunc(all, func(c candidate) bool { return c.node == home })
	if i < 0 {
		return nil
	}
	return split(all[i], all)
}

func (s *Selector) updateNetworks(now time.Time, roots []backbone.Root) {
	var current map[netip.Prefix]network
	told := map[mesh.NodeID]bool{}
	for _, root := range slices.Backward(roots) {
		prefixes, known := s.networksOf(root)
		told[root.Node] = known
		for _, p := range prefixes {
			if current == nil {
				current = map[netip.Prefix]network{}
			}
			current[p] = network{root.Node, now}
		}
	}
	// A network outlasts its gateway's silence, as connections do.
	maps.DeleteFunc(s.networks, func(p netip.Prefix, n network) bool {
		gone := current[p].gateway == 0 && (told[n.gateway] || now.Sub(n.seen) > grace)
		if gone {
			s.revision++
		}
		return gone
	})
	for p, n := range current {
		if s.networks[p].gateway != n.gateway {
			s.revision++
		}
		s.networks[p] = n
	}
}
