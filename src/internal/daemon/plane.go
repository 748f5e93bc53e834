package daemon

import (
	"log/slog"
	"time"

	"meshcluster/internal/config"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
)

const (
	// repairDelay lets a burst of changes, such as a firewall reload, end first.
	repairDelay = 30 * time.Millisecond
	// After a failure, repairs are tried ever more slowly.
	minRetry = 250 * time.Millisecond
	maxRetry = 30 * time.Second
)

// plane keeps the kernel's forwarding in step with the node.
type plane struct {
	kernel *kernel.Kernel
	log    *slog.Logger

	stale    bool // the configuration has changed
	self     mesh.NodeID
	revision node.Revision

	repairAt  time.Time
	retry     time.Duration
	fault     error // of the last attempt
	lastError string
	lastFault time.Time
}

// update reports whether the kernel's devices may have changed.
func (p *plane) update(now time.Time, c *config.Config, m *node.Member) (devicesChanged bool) {
	if m != nil && m.Node != p.self {
		p.self, p.stale = m.Node, true
	}
	if p.stale || m != nil && m.Revision() != p.revision {
		devicesChanged, p.stale = p.stale, false
		p.failed(now, p.kernel.Set(p.state(c, m)))
	}
	if mesh.Due(p.repairAt, now) {
		devicesChanged, p.repairAt = true, time.Time{}
		p.failed(now, p.kernel.Repair())
	}
	return devicesChanged
}

func (p *plane) state(c *config.Config, m *node.Member) kernel.State {
	s := kernel.State{Uplinks: c.Uplinks}
	for _, b := range c.Backbones {
		s.Backbone = append(s.Backbone, b.Device)
	}
	for _, a := range c.Access {
		s.Access = append(s.Access, a.Device)
	}
	if p.self = 0; m != nil {
		m.Describe(&s)
		p.self, p.revision = m.Node, m.Revision()
	}
	return s
}

func (p *plane) disturbed(now time.Time) {
	p.repairAt = mesh.Earliest(p.repairAt, now.Add(repairDelay))
}

// failed logs an error, if there is one, unless it only repeats the last.
func (p *plane) failed(now time.Time, err error) {
	if p.fault = err; err == nil {
		return
	}
	if now.Sub(p.lastFault) > 2*maxRetry {
		p.retry, p.lastError = 0, ""
	}
	if err.Error() != p.lastError {
		p.log.Warn("cannot set the network up; trying again", "error", err)
	}
	p.retry, p.lastError, p.lastFault = min(max(2*p.retry, minRetry), maxRetry), err.Error(), now
	p.repairAt = mesh.Earliest(p.repairAt, now.Add(p.retry))
}
