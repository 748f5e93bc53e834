package daemon

import (
	"context"
	"time"

	"meshcluster/internal/access/census"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/router/survey"
	"meshcluster/internal/view"
)

func (d *Daemon) clients(ctx context.Context, args view.ClientsQuery) (any, error) {
	return d.await(ctx, func(now time.Time, m *node.Member, done func(any, error)) {
		show := func(r census.Result) { done(view.ClientsOf(m, r), nil) }
		switch {
		case m == nil:
			show(census.Result{})
		case args.All:
			m.Survey.Crawl(now, func(reports []survey.Report) {
				var nodes []mesh.NodeID
				for _, r := range reports {
					nodes = append(nodes, r.Node)
				}
				m.Census.Count(time.Now(), nodes, show)
			})
		default:
			own := m.Census.Own(now)
			var formerNodes []mesh.NodeID
			for _, c := range own {
				if c.From != 0 {
					formerNodes = append(formerNodes, c.From)
				}
			}
			m.Survey.Resolve(now, formerNodes, func() { show(census.Result{Clients: own}) })
		}
	})
}
