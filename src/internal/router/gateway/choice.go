package gateway

import (
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

const (
	// A gateway that is out of reach keeps all its connections for grace. TCP
	// cannot move, so it waits for tcpGrace, and is then reset.
	grace    = 12 * time.Second
	tcpGrace = 20 * time.Second
	// blink is how long the last gateway stays preferred while out of reach. A
	// tree is repaired sooner, and a client that is told "unreachable" gives up.
	blink = time.Second
	// resume is how long a restarted daemon may take to find its gateway again.
	resume = 5 * time.Second
)

// Known is a gateway that may have connections.
type Known struct {
	Node mesh.NodeID
	// Lost is when it stopped being a gateway in reach, or zero.
	Lost time.Time
	// Dead is set if it has said itself that its uplink does not work.
	Dead bool
	// Draining is set once it keeps only its TCP connections.
	Draining bool
}

// choice is one family's gateways, and the home among them: the one that new
// connections take while it has room.
type choice struct {
	service backbone.Services
	known   []Known
	// usable is those that may take new connections, nearest first.
	usable []backbone.Root

	home      mesh.NodeID
	keepUntil time.Time // for a home that is out of reach
	inherited bool      // and was chosen by an earlier daemon
}

func newChoice(now time.Time, f mesh.Family, past Past) choice {
	c := choice{service: backbone.Gateway(f), home: past.Home, keepUntil: now.Add(resume), inherited: past.Home != 0}
	for _, node := range past.Gateways {
		c.known = append(c.known, Known{Node: node, Lost: now})
	}
	return c
}

// update takes the reachable roots, nearest first. It returns whether anything
// has changed, and when it should be called again at the latest.
func (c *choice) update(now time.Time, self mesh.NodeID, roots []backbone.Root) (changed bool, next time.Time) {
	before, home := slices.Clone(c.known), c.home
	c.usable = slices.DeleteFunc(append(c.usable[:0], roots...), func(r backbone.Root) bool { return !r.Services.Has(c.service) })
	for _, g := range c.usable {
		if !slices.ContainsFunc(c.known, func(k Known) bool { return k.Node == g.Node }) {
			c.known = append(c.known, Known{Node: g.Node})
		}
	}
	for i := range c.known {
		k := &c.known[i]
		if indexOf(c.usable, k.Node) >= 0 {
			*k = Known{Node: k.Node}
			continue
		}
		k.Lost = mesh.Earliest(k.Lost, now)
		k.Dead = k.Dead || k.Node == self || indexOf(roots, k.Node) >= 0
		if k.Draining = k.Dead || now.Sub(k.Lost) >= grace; !k.Draining {
			next = mesh.Earliest(next, k.Lost.Add(grace))
		}
		next = mesh.Earliest(next, k.Lost.Add(tcpGrace))
	}
	c.known = slices.DeleteFunc(c.known, func(k Known) bool { return !k.Lost.IsZero() && now.Sub(k.Lost) >= tcpGrace })

	if slices.ContainsFunc(c.usable, func(r backbone.Root) bool { return !r.Services.Has(backbone.Backup) }) {
		c.usable = slices.DeleteFunc(c.usable, func(r backbone.Root) bool { return r.Services.Has(backbone.Backup) })
	}
	next = mesh.Earliest(next, c.chooseHome(now))
	return c.home != home || !slices.Equal(before, c.known), next
}

func (c *choice) chooseHome(now time.Time) time.Time {
	if i := indexOf(c.usable, c.home); i >= 0 {
		c.keepUntil, c.inherited = time.Time{}, false
		// Sites dislike a changing address, so a small gain is not worth it.
		if best, current := c.usable[0], c.usable[i]; best.Cost < current.Cost-current.Cost/10 {
			c.home = best.Node
		}
		return time.Time{}
	}
	if c.keepUntil.IsZero() {
		c.keepUntil = now.Add(blink)
	}
	mayReturn := slices.ContainsFunc(c.known, func(k Known) bool { return k.Node == c.home && !k.Lost.IsZero() && !k.Dead })
	// A metered uplink is not worth waking for a blink.
	noOther := len(c.usable) == 0 || c.usable[0].Services.Has(backbone.Backup)
	if mayReturn && now.Before(c.keepUntil) && (c.inherited || noOther) {
		return c.keepUntil
	}
	c.home, c.keepUntil, c.inherited = 0, time.Time{}, false
	if len(c.usable) > 0 {
		c.home = c.usable[0].Node
	}
	return time.Time{}
}

func (c *choice) crowded() bool {
	i := indexOf(c.usable, c.home)
	return i >= 0 && len(c.usable) > 1 && c.usable[i].Services.Has(backbone.Crowded)
}

func indexOf(roots []backbone.Root, node mesh.NodeID) int {
	return slices.IndexFunc(roots, func(r backbone.Root) bool { return r.Node == node })
}
