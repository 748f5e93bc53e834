package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshcluster/internal/control"
	"meshcluster/internal/doctor"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router/survey"
	"meshcluster/internal/ubus"
	"meshcluster/internal/version"
	"meshcluster/internal/view"
)

var errNoMember = errors.New("this node is not a member of a mesh yet: see 'meshcluster status'")

// methods is all that can be asked of the daemon, on the control socket and on
// ubus alike.
func (d *Daemon) methods() map[string]ubus.Method {
	return map[string]ubus.Method{
		"status":    d.viewMethod(preferredGateway, func(*node.Member) any { return d.status() }),
		"neighbors": d.viewMethod(nobody, func(m *node.Member) any { return view.NeighborsOf(m) }),
		"routes":    d.viewMethod(destinations, func(m *node.Member) any { return view.RoutesOf(m) }),
		"gateways":  ubus.NewMethod(d.gateways),
		"clients":   ubus.NewMethod(d.clients),
		"topology":  ubus.NewMethod(d.topology),
		"doctor":    ubus.NewMethod(d.doctor),
		"check":     ubus.NewMethod(d.check),
		"create":    ubus.NewMethod(d.create),
		"invite":    ubus.NewMethod(d.invite),
		"join":      ubus.NewMethod(d.join),
		"leave":     ubus.NewMethod(d.leave),
		"reload":    ubus.NewMethod(func(context.Context, none) (any, error) { return none{}, d.refresh() }),
		"version":   ubus.NewMethod(func(context.Context, none) (any, error) { return object{"version": version.Number}, nil }),
	}
}

type (
	none   struct{}       // no arguments, or no result
	object map[string]any // a result that has no view
)

func dispatch(methods map[string]ubus.Method) control.Handler {
	return func(ctx context.Context, name string, args json.RawMessage) (any, error) {
		if method, known := methods[name]; known {
			return method.Call(ctx, args)
		}
		return nil, fmt.Errorf("the running daemon, version %s, does not know %q", version.Number, name)
	}
}

func (d *Daemon) topology(ctx context.Context, _ none) (any, error) {
	return d.await(ctx, func(now time.Time, m *node.Member, done func(any, error)) {
		if m == nil {
			done(nil, errNoMember)
			return
		}
		m.Survey.Crawl(now, func(reports []survey.Report) { done(view.TopologyOf(m, reports), nil) })
	})
}

func (d *Daemon) doctor(ctx context.Context, _ none) (any, error) {
	status, err := d.await(ctx, func(_ time.Time, _ *node.Member, done func(any, error)) { done(new(d.status()), nil) })
	if err != nil {
		return nil, err
	}
	return doctor.Examine(d.root, status.(*view.Status)), nil
}

func (d *Daemon) check(context.Context, none) (any, error) {
	warnings, err := d.root.Check()
	return object{"valid": true, "warnings": append([]string{}, warnings...)}, err
}

// await starts a piece of work under the lock, and waits until it calls done.
// The member is nil if the node is none.
func (d *Daemon) await(ctx context.Context, start func(now time.Time, m *node.Member, done func(any, error))) (any, error) {
	var result any
	finished := make(chan error, 1)
	d.handle(func(now time.Time) {
		start(now, d.member(), func(v any, err error) {
			result = v
			finished <- err
		})
	})
	select {
	case err := <-finished:
		return result, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// viewMethod builds a view once the nodes in it have been asked for their names.
func (d *Daemon) viewMethod(named func(*node.Member) []mesh.NodeID, build func(*node.Member) any) ubus.Method {
	return ubus.NewMethod(func(ctx context.Context, _ none) (any, error) {
		return d.await(ctx, func(now time.Time, m *node.Member, done func(any, error)) {
			if m == nil {
				done(build(nil), nil)
				return
			}
			m.Survey.Resolve(now, named(m), func() { done(build(m), nil) })
		})
	})
}

func nobody(*node.Member) []mesh.NodeID { return nil }

func preferredGateway(m *node.Member) []mesh.NodeID {
	return slices.DeleteFunc(roots(m), func(id mesh.NodeID) bool { return id != m.Home() })
}

func roots(m *node.Member) (nodes []mesh.NodeID) {
	for _, r := range m.Router.Backbone().Roots() {
		nodes = append(nodes, r.Node)
	}
	return nodes
}

func destinations(m *node.Member) (nodes []mesh.NodeID) {
	for _, r := range m.Router.Routing.Routes() {
		nodes = append(nodes, r.Node)
	}
	return nodes
}
