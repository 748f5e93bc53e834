// Package keys trades certificates with the nodes that encrypted tunnels lead
// to: every root, and any node that there is traffic for.
//
// It is pure, and is used by one goroutine.
package keys

import (
	"errors"
	"maps"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/mesh"
)

const (
	kindOffer  = 1 // asks for an answer
	kindAnswer = 2

	minRetry = 250 * time.Millisecond
	maxRetry = 8 * time.Second
	// refresh is for a node in use that is no root, and may have rebooted unseen.
	refresh = 10 * time.Second
	maxKeys = identity.MaxMembers
)

// Service is the backbone.Service on backbone.PortKeys.
type Service struct {
	// Enabled makes the node ask. It answers in any case.
	Enabled bool

	backbone backbone.Backbone
	mesh     identity.MeshKey
	self     mesh.NodeID
	own      []byte

	keys     map[mesh.NodeID]identity.Key
	peers    map[mesh.NodeID]*peer
	revision int
}

type peer struct {
	life     uint16 // of a root, when it was last asked
	answered bool
	retry    time.Duration
	next     time.Time
}

// New starts with the keys that an earlier daemon left in the kernel.
func New(grant *identity.Grant, b backbone.Backbone, inherited map[mesh.NodeID]identity.Key) *Service {
	own, _ := grant.Certificate.MarshalText() // it was read from text
	s := &Service{backbone: b, mesh: grant.Mesh, self: grant.Certificate.Node, own: own, keys: map[mesh.NodeID]identity.Key{}, peers: map[mesh.NodeID]*peer{}}
	maps.Copy(s.keys, inherited)
	return s
}

// Keys maps nodes to their public keys. The caller must not change it.
func (s *Service) Keys() map[mesh.NodeID]identity.Key { return s.keys }

// Revision changes whenever Keys does.
func (s *Service) Revision() int { return s.revision }

// Want notes that there is traffic for a node.
func (s *Service) Want(now time.Time, node mesh.NodeID) {
	if p := s.peer(node); s.Enabled && p != nil && !now.Before(p.next) {
		s.offer(now, node, p)
	}
}

// Advance implements backbone.Service.
func (s *Service) Advance(now time.Time) time.Time {
	if !s.Enabled {
		return time.Time{}
	}
	var next time.Time
	for _, root := range s.backbone.Roots() {
		p := s.peer(root.Node)
		if p == nil {
			continue
		}
		if p.life != root.Life {
			*p = peer{life: root.Life}
		}
		if p.answered {
			continue
		}
		if !now.Before(p.next) {
			s.offer(now, root.Node, p)
		}
		next = mesh.Earliest(next, p.next)
	}
	return next
}

func (s *Service) offer(now time.Time, node mesh.NodeID, p *peer) {
	p.retry = min(max(2*p.retry, minRetry), maxRetry)
	p.next = now.Add(p.retry)
	s.backbone.Send(now, node, backbone.PortKeys, slices.Concat([]byte{kindOffer}, s.own))
}

// Receive implements backbone.Service.
func (s *Service) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) == 0 || payload[0] != kindOffer && payload[0] != kindAnswer {
		return nil
	}
	var certificate identity.Certificate
	if err := certificate.UnmarshalText(payload[1:]); err != nil {
		return err
	}
	p := s.peer(from)
	if p == nil || certificate.Node != from {
		return errors.New("unwanted certificate")
	}
	if s.keys[from] != certificate.Key { // checking is slow on a router
		if err := certificate.Verify(s.mesh); err != nil {
			return err
		}
		s.keys[from] = certificate.Key
		s.revision++
	}
	if payload[0] == kindOffer {
		s.backbone.Send(now, from, backbone.PortKeys, slices.Concat([]byte{kindAnswer}, s.own))
	} else {
		p.answered, p.retry, p.next = true, 0, now.Add(refresh)
	}
	return nil
}

// peer finds or makes a node's entry, or returns nil if there is no room.
func (s *Service) peer(node mesh.NodeID) *peer {
	if s.peers[node] == nil && node != s.self && len(s.peers) < maxKeys {
		s.peers[node] = &peer{}
	}
	return s.peers[node]
}
