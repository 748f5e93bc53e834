// Package gateway decides whether this node is a gateway, and which gateways its
// connections use.
//
// A Health watches the node's own uplinks. A Selector learns about the others
// from their announcements and reports, and spreads new connections over them.
//
// The package is pure, and is used by one goroutine.
package gateway

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// Ping is an echo request to send through an uplink.
type Ping struct {
	Device string
	Target netip.Addr
	Seq    uint16
}

// Health watches a node's uplinks.
type Health struct {
	// Pings collects what is to be sent.
	Pings []Ping

	uplinks []*uplink // the regular ones first
	resumed [2]string
	log     *slog.Logger
}

type uplink struct {
	mesh.Uplink
	lines [2]line // by family
	load  load
}

// NewHealth starts with no uplinks. The exits of an earlier daemon will count as
// healthy until they are shown not to be.
func NewHealth(resumed [2]string, log *slog.Logger) *Health {
	return &Health{resumed: resumed, log: log}
}

// SetUplinks replaces the uplinks, which are in order of preference.
func (h *Health) SetUplinks(now time.Time, uplinks []mesh.Uplink) {
	var regular, backup []*uplink
	for _, wanted := range uplinks {
		u := h.find(wanted.Device)
		if u == nil {
			u = &uplink{}
		}
		u.Uplink = wanted
		for _, f := range mesh.Families {
			targets := slices.DeleteFunc(slices.Clone(u.Probes), func(a netip.Addr) bool { return mesh.FamilyOf(a) != f })
			u.lines[f].aim(now, targets, h.resumed[f] == u.Device)
		}
		if u.Backup {
			backup = append(backup, u)
		} else {
			regular = append(regular, u)
		}
	}
	h.uplinks, h.resumed = slices.Concat(regular, backup), [2]string{}
}

// Exits names the first healthy uplink of each family, if there is one.
func (h *Health) Exits() (exits [2]string) {
	for _, f := range mesh.Families {
		if u := h.exit(f); u != nil {
			exits[f] = u.Device
		}
	}
	return exits
}

// Healthy reports whether pings of a family through a device are answered.
func (h *Health) Healthy(device string, f mesh.Family) bool {
	u := h.find(device)
	return u != nil && u.lines[f].healthy
}

// Networks lists the prefixes that the uplinks announce.
func (h *Health) Networks() (list []netip.Prefix) {
	for _, u := range h.uplinks {
		list = append(list, u.Networks...)
	}
	return list[:min(len(list), mesh.MaxNetworks)]
}

// Services is what the node has to announce as a gateway.
func (h *Health) Services() (s backbone.Services) {
	for _, f := range mesh.Families {
		if h.exit(f) != nil {
			s |= backbone.Gateway(f)
		}
	}
	if u := h.main(); u != nil && u.Backup {
		s |= backbone.Backup
	}
	if u := h.main(); u != nil && u.load.pressure > 0 {
		s |= backbone.Crowded
	}
	if slices.ContainsFunc(h.uplinks, func(u *uplink) bool { return len(u.Networks) > 0 }) {
		s |= backbone.Networks
	}
	return s
}

func (h *Health) report() Report {
	r := Report{Networks: h.Networks()}
	if u := h.main(); u != nil {
		r.Weight, r.Pressure, r.Room = max(u.Weight, 1), u.load.pressure, u.load.room(u.CapacityKbit)
		r.CapacityKbit, r.LoadKbit = uint32(u.load.capacity(u.CapacityKbit)), uint32(max(u.load.down, u.load.up))
		for _, f := range mesh.Families {
			if u.lines[f].healthy {
				r.Delay = max(r.Delay, u.lines[f].rtt)
			}
		}
	}
	return r
}

// Answered notes an echo reply.
func (h *Health) Answered(now time.Time, p Ping) {
	f := mesh.FamilyOf(p.Target)
	if u := h.find(p.Device); u != nil && u.lines[f].answered(now, p, u.load.busy(now)) {
		h.log.Info("uplink works", "device", u.Device, "family", f)
	}
}

// Counted notes a device's byte counters. The edge reads them when it pings.
func (h *Health) Counted(now time.Time, device string, received, sent uint64) {
	if u := h.find(device); u != nil {
		u.load.count(now, received, sent, u.CapacityKbit, u.lines[mesh.IPv4].queued() || u.lines[mesh.IPv6].queued())
	}
}

// Advance sends the pings that are due, and returns when the next ones are.
func (h *Health) Advance(now time.Time) time.Time {
	var next time.Time
	for _, u := range h.uplinks {
		for _, f := range mesh.Families {
			l := &u.lines[f]
			if mesh.Due(l.next, now) {
				if l.dies(now, u.load.patience()) {
					h.log.Warn("uplink is dead: no probe target answers", "device", u.Device, "family", f)
				}
				target, seq := l.ping(now, u.interval(now))
				h.Pings = append(h.Pings, Ping{u.Device, target, seq})
				u.load.pings++
			}
			next = mesh.Earliest(next, l.next)
		}
	}
	return next
}

func (u *uplink) interval(now time.Time) time.Duration {
	switch {
	case u.load.busy(now):
		return busyPings
	case u.Backup:
		return meteredPings
	default:
		return idlePings
	}
}

func (h *Health) exit(f mesh.Family) *uplink {
	if i := slices.IndexFunc(h.uplinks, func(u *uplink) bool { return u.lines[f].healthy }); i >= 0 {
		return h.uplinks[i]
	}
	return nil
}

// main is the uplink that speaks for the gateway.
func (h *Health) main() *uplink { return cmp.Or(h.exit(mesh.IPv4), h.exit(mesh.IPv6)) }

func (h *Health) find(device string) *uplink {
	if i := slices.IndexFunc(h.uplinks, func(u *uplink) bool { return u.Device == device }); i >= 0 {
		return h.uplinks[i]
	}
	return nil
}
