package daemon

import (
	"context"
	"time"

	"meshcluster/internal/node"
	"meshcluster/internal/view"
)

func (d *Daemon) gateways(ctx context.Context, _ none) (any, error) {
	connections, err := d.plane.kernel.Connections() // slow, so outside the lock
	if err != nil {
		d.log.Debug("cannot count connections", "error", err)
	}
	return d.await(ctx, func(now time.Time, m *node.Member, done func(any, error)) {
		answers := 0
		answered := func() {
			if answers++; answers == 2 || m == nil {
				done(view.GatewaysOf(time.Now(), m, connections), nil)
			}
		}
		if m == nil {
			answered()
			return
		}
		m.Survey.Resolve(now, roots(m), answered)
		m.Gateways.Refresh(now, answered)
	})
}
