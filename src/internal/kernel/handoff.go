package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"meshcluster/internal/kernel/conntrack"
	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/mesh"
)

// How a client's connections follow it from node to node.

// Pin gives connections that began at another node their gateways.
func (k *Kernel) Pin(pins []mesh.Pin) (err error) {
	var entries []conntrack.Entry
	for _, p := range pins {
		if m, ok := k.markOf(p.Gateway); ok {
			entries = append(entries, conntrack.Entry{Protocol: p.Protocol, From: p.Client, To: p.Remote, Mark: m.bits().Value})
		}
	}
	if len(entries) == 0 {
		return nil
	}
	// It stays open: closing a netfilter socket can wait for the last transaction.
	if k.pins.Conn == nil {
		if k.pins, err = conntrack.Dial(); err != nil {
			return err
		}
	}
	return k.pins.Put(entries, markMask)
}

// Carried lists a client's connections through this node's uplinks.
func (k *Kernel) Carried(client netip.Addr) []mesh.Connection {
	if k.mirror == nil {
		return nil
	}
	return k.mirror.Of(client)
}

// setMirror follows the connections while this node may be a gateway.
func (k *Kernel) setMirror() (err error) {
	var plan mesh.Plan
	if len(k.Uplinks) > 0 {
		plan = k.Plan
		// By default a connection that begins while no daemon runs ends in silence.
		k.sysctls.set("netfilter/nf_conntrack_events", "1")
	}
	if k.mirror != nil && plan != k.mirrored {
		err, k.mirror = k.mirror.Close(), nil
	}
	if k.mirror == nil && plan != (mesh.Plan{}) {
		var openErr error
		k.mirror, openErr = conntrack.NewMirror(leaving(plan, k.inside()))
		k.mirrored, err = plan, errors.Join(err, openErr)
	}
	return err
}

// leaving picks the clients' connections that pass through an uplink.
func leaving(plan mesh.Plan, inside []netip.Prefix) func(conntrack.Entry) (mesh.Connection, bool) {
	return func(e conntrack.Entry) (mesh.Connection, bool) {
		m := mark(e.Mark >> 24)
		if plan.Assignable(e.From.Addr()) {
			return mesh.Connection{Protocol: e.Protocol, Client: e.From, Remote: e.To}, m == exit
		}
		// It came from outside, perhaps to a forwarded port. One that is never
		// answered here was only passed on.
		fromInside := slices.ContainsFunc(inside, func(p netip.Prefix) bool { return p.Contains(e.From.Addr()) })
		return mesh.Connection{Protocol: e.Protocol, Client: e.Answerer, Remote: e.From},
			plan.Assignable(e.Answerer.Addr()) && e.Answered && e.To.Port() != 0 && !fromInside && (m == exit || m == unmarked)
	}
}

// holdUnsure keeps a TCP connection whose gateway has yet to speak from taking
// another, where it would draw a reset.
func (l *layout) holdUnsure() (r rules) {
	for _, f := range l.families() {
		if len(l.Access) > 0 {
			r.add(unmarked.bits().OnConnection(), nft.Not(nft.SYN), unsure(f).Has(), nft.Drop)
		}
	}
	return r
}

// passedBack drops what a client's old node passes on to the very gateway that
// sent it. NAT would take it for a second connection, and change its port.
func (l *layout) passedBack() (r rules) {
	for _, f := range l.families() {
		if len(l.Uplinks) > 0 {
			r.add(nft.New, nft.Translated, nft.In(anyTunnel), nft.To(f.clients), nft.Drop)
		}
	}
	return r
}
