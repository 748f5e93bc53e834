// Package gateway decides whether this node is a gateway, and which gateway its
// connections use.
//
// It is pure, and is used by one goroutine.
package gateway

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	pingInterval = 500 * time.Millisecond
	// deadAfter pings in a row must be lost before an uplink counts as dead.
	deadAfter = 4
	// revivedAfter answers are needed for one that has died to count again.
	revivedAfter = 4
)

// Uplink is a device that may lead to the internet.
type Uplink struct {
	Device  string
	Targets []netip.Addr
}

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

	uplinks []*uplink
	next    time.Time
	log     *slog.Logger
}

type uplink struct {
	Uplink
	healthy bool
	seq     uint16
	missed  int // pings since an answer
	owed    int // answers until it is healthy
}

// NewHealth starts with no uplinks. One that was the exit of an earlier daemon
// is healthy until it is shown not to be.
func NewHealth(inheritedExit string, log *slog.Logger) *Health {
	h := &Health{log: log}
	if inheritedExit != "" {
		h.uplinks = []*uplink{{Uplink: Uplink{Device: inheritedExit}, healthy: true}}
	}
	return h
}

// SetUplinks replaces the uplinks, which are in order of preference.
func (h *Health) SetUplinks(now time.Time, uplinks []Uplink) {
	var kept []*uplink
	for _, wanted := range uplinks {
		u := h.find(wanted.Device)
		if u == nil {
			u = &uplink{}
		}
		u.Uplink = wanted
		kept = append(kept, u)
	}
	h.uplinks, h.next = kept, now
}

// Exit is the first healthy uplink, or empty.
func (h *Health) Exit() string {
	if i := slices.IndexFunc(h.uplinks, func(u *uplink) bool { return u.healthy }); i >= 0 {
		return h.uplinks[i].Device
	}
	return ""
}

// Healthy reports whether pings through a device are answered.
func (h *Health) Healthy(device string) bool {
	u := h.find(device)
	return u != nil && u.healthy
}

// Answered notes an echo reply.
func (h *Health) Answered(p Ping) {
	u := h.find(p.Device)
	if u == nil || u.missed == 0 || u.seq-p.Seq > deadAfter || !slices.Contains(u.Targets, p.Target) {
		return
	}
	// The target that answers is the one to go on with.
	i := slices.Index(u.Targets, p.Target)
	u.Targets = slices.Concat(u.Targets[i:], u.Targets[:i])
	u.missed = 0
	if u.owed = max(u.owed-1, 0); u.owed == 0 && !u.healthy {
		u.healthy = true
		h.log.Info("uplink works", "device", u.Device)
	}
}

// Advance sends the pings that are due, and returns when the next ones are.
func (h *Health) Advance(now time.Time) time.Time {
	if len(h.uplinks) == 0 {
		return time.Time{}
	}
	if !mesh.Due(h.next, now) {
		return h.next
	}
	h.next = now.Add(pingInterval)
	for _, u := range h.uplinks {
		if u.missed >= deadAfter && (u.healthy || u.owed > 0) {
			if u.healthy {
				h.log.Warn("uplink is dead: no probe target answers", "device", u.Device)
			}
			u.healthy, u.owed = false, revivedAfter
		}
		// One target is enough while it answers.
		targets := u.Targets
		if u.missed == 0 && u.healthy {
			targets = targets[:1]
		}
		u.seq++
		u.missed++
		for _, target := range targets {
			h.Pings = append(h.Pings, Ping{u.Device, target, u.seq})
		}
	}
	return h.next
}

func (h *Health) find(device string) *uplink {
	for _, u := range h.uplinks {
		if u.Device == device {
			return u
		}
	}
	return nil
}
