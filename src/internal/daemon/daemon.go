// Package daemon runs a node.Node on real edges.
//
// Every event, from whichever goroutine, goes through handle: under one lock it
// reaches the node, and then what the node wants reaches the kernel and the
// sockets.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"meshcluster/internal/config"
	"meshcluster/internal/control"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/role"
	"meshcluster/internal/setup"
	"meshcluster/internal/ubus"
	"meshcluster/internal/version"
)

// Daemon is one running node.
type Daemon struct {
	root  setup.Root
	log   *slog.Logger
	level *slog.LevelVar

	mu      sync.Mutex
	stopped bool
	timer   *time.Timer
	wakeAt  time.Time

	config     *config.Config
	warnings   []string // about config, already logged
	membership membership
	node       *node.Node // nil until the node is in a mesh, or invited to one

	plane    plane
	devices  devices
	notes    notes
	events   events
	platform platform
}

// Run runs the daemon until ctx ends, and leaves the kernel forwarding. Each
// value from reload makes it read its files again.
func Run(ctx context.Context, root setup.Root, reload <-chan os.Signal, log *slog.Logger, level *slog.LevelVar) error {
	if err := role.Installed(string(root)).Runnable(); err != nil {
		return err
	}
	lock, err := control.Lock(root.RunDir())
	if errors.Is(err, control.ErrRunning) {
		return errors.New("another daemon is running already")
	} else if err != nil {
		return err
	}
	defer lock.Close()

	k, err := kernel.Open(log)
	if err != nil {
		return fmt.Errorf("cannot manage the network (is this root?): %w", err)
	}
	defer k.Close()
	listener, err := control.Listen(root.RunDir())
	if err != nil {
		return err
	}
	defer listener.Close()

	d := &Daemon{root: root, log: log, level: level, plane: plane{kernel: k, log: log}, notes: notes{dir: root.RunDir(), log: log}}
	d.devices = newDevices(d.handleNode, log)
	bus := &ubus.Object{Name: "meshcluster", Methods: d.methods(), Log: log}
	d.events.emit = bus.Emit
	d.timer = time.AfterFunc(time.Hour, func() { d.handle(d.woken) })
	defer d.stop()

	log.Info("starting", "version", version.Number)
	if err := d.refresh(); err != nil {
		return err
	}
	return d.serve(ctx, reload,
		func(ctx context.Context) { control.Serve(ctx, listener, dispatch(bus.Methods)) },
		func(ctx context.Context) { bus.Serve(ctx, root.Path(ubus.SocketPath)) })
}

func (d *Daemon) serve(ctx context.Context, reload <-chan os.Signal, servers ...func(context.Context)) error {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	for _, serve := range servers {
		running.Go(func() { serve(ctx) })
	}
	failed := make(chan error, 1)
	running.Go(func() { failed <- d.plane.kernel.Watch(ctx, d.kernelEvent) })
	for {
		select {
		case <-reload:
			if err := d.refresh(); err != nil {
				d.log.Error("reload refused; the running configuration stays", "error", err)
			}
		case err := <-failed:
			if err == nil {
				d.log.Info("stopping; the kernel goes on forwarding")
			}
			return err
		}
	}
}

// refresh reloads, and logs what in the configuration has no effect.
func (d *Daemon) refresh() error {
	if err := d.Reload(); err != nil {
		return err
	}
	warnings, _ := d.root.Check() // a file that has broken since is the next reload's to report
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, w := range warnings {
		if !slices.Contains(d.warnings, w) {
			d.log.Warn(w)
		}
	}
	d.warnings = warnings
	return nil
}

func (d *Daemon) stop() {
	d.mu.Lock()
	d.stopped = true
	d.timer.Stop()
	d.devices.close()
	d.mu.Unlock()
	d.devices.readers.Wait()
}

// handle runs one event, and then all that follows from it.
func (d *Daemon) handle(event func(now time.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped {
		return
	}
	now := time.Now()
	event(now)
	if d.node != nil {
		d.wake(now, d.settle(now))
	}
	d.events.update(now, d.member())
}

// member is nil if the node is none.
func (d *Daemon) member() *node.Member {
	if d.node == nil {
		return nil
	}
	return d.node.Member
}

// handleNode is for events that mean nothing without a node.
func (d *Daemon) handleNode(event func(now time.Time, n *node.Node)) {
	d.handle(func(now time.Time) {
		if d.node != nil {
			event(now, d.node)
		}
	})
}

// settle returns when there is more to do.
func (d *Daemon) settle(now time.Time) time.Time {
	next := d.node.Advance(now)
	d.plane.pin(d.node.Member)
	if d.plane.update(now, d.config, d.node.Member) {
		if err := d.devices.sync(now, d.config, d.plane.kernel, d.node); err != nil {
			d.plane.failed(now, err)
		}
		next = now // the node has news
	}
	d.notes.save(now, d.node)
	d.devices.send(d.node, d.plane.kernel)
	next = mesh.Earliest(next, d.devices.servePresence(now, d.node.Member))
	d.notes.saveClients(now, d.node.Member)
	return mesh.Earliest(next, d.plane.repairAt, d.devices.pollRates(now, d.node))
}

func (d *Daemon) woken(now time.Time) {
	d.wakeAt = time.Time{}
	d.devices.drainProbes(now, d.member())
}

func (d *Daemon) wake(now, when time.Time) {
	if !when.IsZero() && !when.Equal(d.wakeAt) {
		d.wakeAt = when
		d.timer.Reset(when.Sub(now))
	}
}

func (d *Daemon) kernelEvent(event kernel.Event) {
	d.handleNode(func(now time.Time, n *node.Node) {
		if _, disturbed := event.(kernel.Disturbed); disturbed {
			d.plane.disturbed(now)
		} else if n.Member != nil {
			n.Member.Traffic(now, event)
		}
	})
}
