package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router/survey"
	"meshcluster/internal/version"
	"meshcluster/internal/view"
)

var errNoMember = errors.New("this node is not a member of a mesh yet: see 'meshcluster status'")

// Call answers a request from the control socket.
func (d *Daemon) Call(ctx context.Context, method string, _ json.RawMessage) (any, error) {
	switch method {
	case "reload":
		return struct{}{}, d.Reload()
	case "status":
		return d.show(ctx, preferredGateway, func(*node.Member) any { return d.status() })
	case "neighbors":
		return d.show(ctx, nobody, func(m *node.Member) any { return view.NeighborsOf(m) })
	case "routes":
		return d.show(ctx, destinations, func(m *node.Member) any { return view.RoutesOf(m) })
	case "gateways":
		return d.show(ctx, roots, func(m *node.Member) any { return view.GatewaysOf(m) })
	case "topology":
		return d.await(ctx, func(now time.Time, m *node.Member, done func(any, error)) {
			if m == nil {
				done(nil, errNoMember)
				return
			}
			m.Survey.Crawl(now, func(reports []survey.Report) { done(view.TopologyOf(m, reports), nil) })
		})
	default:
		return nil, fmt.Errorf("the running daemon, version %s, does not know %q", version.Number, method)
	}
}

// await starts a piece of work under the lock, and waits until it calls done.
// The member is nil if the node is none.
func (d *Daemon) await(ctx context.Context, start func(now time.Time, m *node.Member, done func(any, error))) (any, error) {
	var result any
	finished := make(chan error, 1)
	d.handle(func(now time.Time) {
		var m *node.Member
		if d.node != nil {
			m = d.node.Member
		}
		start(now, m, func(v any, err error) {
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

// show builds a view once the nodes in it have been asked for their names.
func (d *Daemon) show(ctx context.Context, named func(*node.Member) []mesh.NodeID, build func(*node.Member) any) (any, error) {
	return d.await(ctx, func(now time.Time, m *node.Member, done func(any, error)) {
		if m == nil {
			done(build(nil), nil)
			return
		}
		m.Survey.Resolve(now, named(m), func() { done(build(m), nil) })
	})
}

func nobody(*node.Member) []mesh.NodeID { return nil }

func preferredGateway(m *node.Member) []mesh.NodeID {
	return slices.DeleteFunc(roots(m), func(id mesh.NodeID) bool { return id != m.Gateways.Preferred() })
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
