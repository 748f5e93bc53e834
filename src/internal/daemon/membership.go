package daemon

import (
	"context"
	"errors"
	"time"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/ubus"
)

func (d *Daemon) create(context.Context, none) (any, error) {
	state, err := d.root.Create()
	if err != nil {
		return nil, err
	}
	g := state.Grant
	return d.takeUp(object{"mesh": g.Document.Settings.Name, "mesh_id": g.Mesh.Fingerprint().String(), "name": g.Certificate.Name}), nil
}

func (d *Daemon) invite(context.Context, none) (any, error) {
	invite, err := d.root.Store().Invite()
	if err != nil {
		return nil, err
	}
	return object{"invite": invite.String()}, nil
}

type joinArgs struct {
	Invite string `json:"invite"`
}

func (d *Daemon) join(_ context.Context, args joinArgs) (any, error) {
	invite, err := identity.ParseInvite(args.Invite)
	if err != nil {
		return nil, ubus.Error{Status: ubus.InvalidArgument, Err: err}
	}
	if err := d.root.Store().Join(invite); err != nil {
		return nil, err
	}
	return d.takeUp(object{"mesh_id": invite.Mesh.String()}), nil
}

// takeUp does not fail the call, whose work is done.
func (d *Daemon) takeUp(result object) object {
	if err := d.refresh(); err != nil {
		result["warning"] = "the running daemon has not taken this up: " + err.Error()
	}
	return result
}

// LeaveArgs are the arguments of the method leave.
type LeaveArgs struct {
	Force bool `json:"force"`
}

// leave does without a reload, which a faulty configuration would prevent.
func (d *Daemon) leave(_ context.Context, args LeaveArgs) (any, error) {
	d.platform.reloading.Lock()
	defer d.platform.reloading.Unlock()
	err := errors.New("the daemon is stopping")
	d.handle(func(time.Time) { // so that nobody enrols between the count and the deed
		if err = d.root.Leave(args.Force); err == nil && d.node != nil {
			d.log.Info("left the mesh")
			d.dropNode()
			d.membership = membership{}
		}
	})
	if err != nil {
		return nil, err
	}
	return none{}, d.root.Undo()
}
