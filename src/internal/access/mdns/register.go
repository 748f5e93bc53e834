package mdns

import (
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	refreshInterval = 5 * time.Minute
	// registerPause is the least between two filters for a root. It doubles
	// while they go unanswered.
	registerPause = time.Second
)

// registration is what one root has been told.
type registration struct {
	root    mesh.NodeID
	life    uint16
	stored  digest
	sent    time.Time
	retries int
}

// register keeps every root told of this node's names, if it ever had any.
func (p *Proxy) register(now time.Time) (next time.Time) {
	if p.names.changed {
		p.filter, p.names.changed = filterOf(p.names.topics), false
		p.digest = digestOf(p.filter)
	}
	if p.filter == nil && len(p.registrations) == 0 {
		return next
	}
	roots := p.c.Backbone.Roots()
	for _, root := range roots {
		if p.filter != nil && root.Services != 0 && !slices.ContainsFunc(p.registrations, func(r *registration) bool { return r.with(root) }) {
			p.registrations = append(p.registrations, &registration{root: root.Node, life: root.Life})
		}
	}
	p.registrations = slices.DeleteFunc(p.registrations, func(r *registration) bool {
		return !slices.ContainsFunc(roots, r.with) || p.filter == nil && r.stored == p.digest
	})
	for _, r := range p.registrations {
		if !now.Before(r.due(p.digest)) {
			r.stored, r.sent, r.retries = digest{}, now, min(r.retries+1, 10)
			p.c.Backbone.Send(now, r.root, backbone.PortNames, append([]byte{kindFilter}, p.filter...))
		}
		next = mesh.Earliest(next, r.due(p.digest))
	}
	return next
}

func (r *registration) with(root backbone.Root) bool {
	return root.Node == r.root && root.Life == r.life && root.Services != 0
}

func (r *registration) due(wanted digest) time.Time {
	if r.stored == wanted {
		return r.sent.Add(refreshInterval)
	}
	return r.sent.Add(min(registerPause<<r.retries, refreshInterval))
}

func (p *Proxy) receiveStored(from mesh.NodeID, body []byte) error {
	if len(body) < len(digest{}) {
		return errShort
	}
	for _, r := range p.registrations {
		if r.root == from {
			r.stored, r.retries = digest(body), 0
		}
	}
	return nil
}
