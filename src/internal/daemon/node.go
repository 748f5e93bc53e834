package daemon

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"time"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/config"
	"meshcluster/internal/node"
	"meshcluster/internal/openwrt"
)

func (d *Daemon) configureNode(now time.Time) {
	d.node.Health.SetUplinks(now, d.config.Uplinks)
	d.plane.stale = true
	if len(d.config.Backbones) == 0 {
		d.log.Warn("no backbone section is configured, so this node has no neighbours")
	}
}

func (d *Daemon) newNode(now time.Time, c *config.Config, state identity.State) *node.Node {
	var past node.Past
	self, forwarding, err := d.plane.kernel.Inherited()
	if err != nil {
		d.log.Warn("cannot read what an earlier daemon left in the kernel", "error", err)
	} else if state.Grant != nil && self == state.Grant.Certificate.Node {
		past.Forwarding = forwarding
		d.notes.load(&past)
		d.log.Info("carrying on from an earlier daemon", "routes", len(past.Routes))
	}
	var seed [32]byte
	rand.Read(seed[:])
	return node.New(now, node.Config{
		State:   state,
		Name:    c.Node.Name,
		Store:   d.root.Store(),
		Past:    past,
		Carried: d.plane.kernel.Carried,
		Random:  mathrand.NewChaCha8(seed),
		Log:     d.log,

		ServesDNS: openwrt.Platform(string(d.root)) == config.OpenWrt,
	})
}
