package mdns

import (
	"bytes"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	maxNodes     = 1024
	maxInquiries = 1024
	filterLife   = 3*refreshInterval + time.Minute
	// Questions passed on in a second: for one node, and for all.
	askerQuota, indexQuota = 64, 256
)

// Index passes a question on to the nodes that may have an answer. It is the
// backbone.Service on backbone.PortNames, and holds nothing unless it is on a root.
type Index struct {
	backbone  backbone.Backbone
	nodes     []holder
	turn      int
	inquiries memory[inquiry]
	quota     quota[mesh.NodeID]
}

type holder struct {
	node    mesh.NodeID
	names   filter
	expires time.Time
}

// NewIndex makes an empty Index.
func NewIndex(b backbone.Backbone) *Index {
	return &Index{backbone: b, inquiries: memory[inquiry]{size: maxInquiries}, quota: quota[mesh.NodeID]{each: askerQuota, all: indexQuota}}
}

// Receive implements backbone.Service.
func (x *Index) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) == 0 {
		return errShort
	}
	x.nodes = slices.DeleteFunc(x.nodes, func(h holder) bool { return now.After(h.expires) })
	switch payload[0] {
	case kindFilter:
		x.store(now, from, bytes.Clone(payload[1:]))
	case kindQuestion:
		i, err := parseInquiry(payload)
		if err != nil {
			return err
		}
		x.inquiries.keep(i, now.Add(interestLife))
		x.route(now, i)
	}
	return nil
}

// Advance implements backbone.Service. Entries expire when a message comes.
func (x *Index) Advance(time.Time) time.Time { return time.Time{} }

// route begins where it was last cut short, so that repeated questions reach all.
func (x *Index) route(now time.Time, i inquiry) {
	topic := digestOf(i.name.topic())
	for n := range x.nodes {
		at := (x.turn + n) % len(x.nodes)
		if h := x.nodes[at]; h.names.has(topic) && !x.pass(now, i, h.node) {
			x.turn = at
			return
		}
	}
}

// pass reports false if the quota is used up.
func (x *Index) pass(now time.Time, i inquiry, to mesh.NodeID) bool {
	if to == i.asker {
		return true
	}
	allowed := x.quota.allow(now, i.asker)
	if allowed {
		x.backbone.Send(now, to, backbone.PortMDNS, i.message())
	}
	return allowed
}

// store repeats the questions that a node can newly answer: a client that has
// been looking for a while asks only once an hour.
func (x *Index) store(now time.Time, node mesh.NodeID, names filter) {
	var before filter
	if at := slices.IndexFunc(x.nodes, func(h holder) bool { return h.node == node }); at >= 0 {
		before = x.nodes[at].names
		x.nodes = slices.Delete(x.nodes, at, at+1)
	}
	if len(x.nodes) == maxNodes {
		return
	}
	x.nodes = append(x.nodes, holder{node, names, now.Add(filterLife)})
	stored := digestOf(names)
	x.backbone.Send(now, node, backbone.PortMDNS, append([]byte{kindStored}, stored[:]...))
	if bytes.Equal(names, before) {
		return
	}
	for _, i := range x.inquiries.order {
		if topic := digestOf(i.name.topic()); x.inquiries.has(now, i) && names.has(topic) && !before.has(topic) {
			x.pass(now, i, node)
		}
	}
}
