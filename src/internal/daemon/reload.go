package daemon

import (
	"errors"
	"reflect"
	"time"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/config"
	"meshcluster/internal/kernel"
	"meshcluster/internal/openwrt"
)

// membership is what a running node cannot take up without starting afresh.
type membership struct {
	key    identity.Key
	mesh   identity.Fingerprint
	invite identity.Invite // while it is still needed
}

func membershipOf(state identity.State) membership {
	switch {
	case state.Grant != nil:
		return membership{key: state.Key, mesh: state.Grant.Mesh.Fingerprint()}
	case state.Invite != nil:
		return membership{state.Key, state.Invite.Mesh, *state.Invite}
	default:
		return membership{}
	}
}

// Reload reads the configuration and the identity. If either cannot be used,
// nothing changes but what wan stands for.
func (d *Daemon) Reload() error {
	p := &d.platform
	p.reloading.Lock()
	defer p.reloading.Unlock()
	onOpenWrt := openwrt.Platform(string(d.root)) == config.OpenWrt
	if onOpenWrt {
		d.findWAN()
	}
	err := errors.New("the daemon is stopping")
	d.handle(func(now time.Time) {
		p.stale = true
		if err = d.reload(now); err != nil && p.config != nil {
			d.adopt(now, p.config)
		}
	})
	if onOpenWrt && err == nil {
		p.start.Do(func() { go d.fitIn() })
	}
	return err
}

func (d *Daemon) reload(now time.Time) error {
	c, err := d.root.Config()
	if err != nil {
		return err
	}
	state, err := d.root.Store().Load()
	if err != nil {
		return err
	}
	hadNode := d.node != nil
	if hadNode && d.node.Member != nil {
		d.membership.invite = identity.Invite{}
	}
	if wanted := membershipOf(state); wanted != d.membership {
		d.dropNode()
		if d.membership = wanted; wanted != (membership{}) {
			d.node = d.newNode(now, c, state)
		}
	}
	if state.Manager != nil {
		// At the start there is no running configuration to keep, and a mesh
		// is better off with a manager whose settings are old than with none.
		if err := d.node.Member.Settings.Publish(now, c.Mesh); err != nil && d.config != nil {
			return err
		} else if err != nil {
			d.log.Error("the mesh keeps its settings", "error", err)
		}
	}

	if d.node == nil && (d.config == nil || hadNode) {
		d.log.Info("this node is in no mesh: run 'meshcluster create', or 'meshcluster join' with an invite")
	}
	// On OpenWrt, every event of an interface brings a reload.
	if d.config != nil && !reflect.DeepEqual(c, d.platform.config) {
		d.log.Info("configuration reloaded")
	}
	d.adopt(now, c)
	return d.level.UnmarshalText([]byte(c.Node.LogLevel))
}

func (d *Daemon) adopt(now time.Time, c *config.Config) {
	d.platform.config, d.config = c, openwrt.WithWAN(c, d.platform.wan)
	if d.node != nil {
		d.configureNode(now)
	}
}

// dropNode is for a node that has left its mesh, or taken another invite.
func (d *Daemon) dropNode() {
	if d.node == nil {
		return
	}
	d.node = nil
	d.devices.close()
	d.notes.clear()
	if err := kernel.Cleanup(); err != nil {
		d.log.Error("cannot clean the kernel up", "error", err)
	}
	d.plane.disturbed(time.Now())
}
