package daemon

import (
	"errors"
	"time"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/kernel"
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
// nothing changes.
func (d *Daemon) Reload() error {
	err := errors.New("the daemon is stopping")
	d.handle(func(now time.Time) { err = d.reload(now) })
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
	if d.node != nil && d.node.Member != nil {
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

	if d.config != nil {
		d.log.Info("configuration reloaded")
	}
	d.config = c
	if d.node == nil {
		d.log.Info("this node is in no mesh: run 'meshcluster create', or 'meshcluster join' with an invite")
	} else {
		d.configureNode(now)
	}
	return d.level.UnmarshalText([]byte(c.Node.LogLevel))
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
