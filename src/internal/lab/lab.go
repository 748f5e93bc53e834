// Package lab runs a mesh on one machine: real daemons and real forwarding in
// network namespaces, joined by a medium that loses frames as radios do.
//
// A program first calls Isolate, and may then run any number of labs at once.
// What changes a lab is for one goroutine at a time; what only runs programs
// or sends traffic in its hosts is safe for many.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"time"

	"meshcluster/internal/lab/topology"
)

// MaxNodes bounds a lab. Larger meshes are for the simulator.
const MaxNodes = 1000

// A Lab is a running topology.
type Lab struct {
	Topology topology.Topology // as it is now: SetLink changes it
	Nodes    []*Node           // in the topology's order
	Clients  []*Client
	Internet *Host
	Dir      string // for scratch files; it goes with the lab

	executable string
	medium     *Host
	cut        map[[2]int]bool
	server     *http.Server
	listeners  []io.Closer
	hosts      []*Host

	mu        sync.Mutex
	processes []*Process
}

// New builds the hosts and links of a topology and configures each node for
// the given meshcluster executable. It starts no daemon.
func New(t topology.Topology, executable string) (*Lab, error) {
	if !Isolated() {
		return nil, errors.New("a lab runs only inside Isolate")
	}
	if len(t.Nodes) > MaxNodes || len(t.Gateways()) > maxGateways {
		return nil, fmt.Errorf("a lab holds at most %d nodes, %d of them gateways", MaxNodes, maxGateways)
	}
	for _, tool := range [][2]string{{"ip", "iproute2"}, {"tc", "iproute2"}, {"nft", "nftables"}, {"busybox", "busybox"}} {
		if _, err := exec.LookPath(tool[0]); err != nil {
			return nil, fmt.Errorf("%s is missing: install the package %s", tool[0], tool[1])
		}
	}
	dir, err := os.MkdirTemp("/run", "lab")
	if err != nil {
		return nil, err
	}
	t.Links = slices.Clone(t.Links)
	l := &Lab{Topology: t, Dir: dir, executable: executable, cut: map[[2]int]bool{}}
	for _, step := range []func() error{l.addInternet, l.addMedium, l.addNodes, l.startMedium} {
		if err := step(); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

// Close ends the lab's processes and removes its hosts and files.
func (l *Lab) Close() error {
	var errs []error
	for _, p := range l.processes {
		_ = p.Kill() // all at once, which is quicker; Stop then waits
	}
	for _, p := range l.processes {
		errs = append(errs, p.Stop(syscall.SIGKILL))
	}
	if l.server != nil {
		errs = append(errs, l.server.Close())
	}
	for _, listener := range l.listeners {
		errs = append(errs, listener.Close())
	}
	for _, h := range l.hosts {
		errs = append(errs, h.close())
	}
	return errors.Join(append(errs, os.RemoveAll(l.Dir))...)
}

// Node returns the node with this name, or nil.
func (l *Lab) Node(name string) *Node {
	if i := l.Topology.Index(name); i >= 0 {
		return l.Nodes[i]
	}
	return nil
}

// Each calls f for all nodes at once, and returns their errors.
func Each(nodes []*Node, f func(*Node) error) error {
	var wg sync.WaitGroup
	errs := make([]error, len(nodes))
	for i, n := range nodes {
		wg.Go(func() { errs[i] = f(n) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// Await calls check until it succeeds or ctx ends. The pauses between calls
// grow with the wait, so that they stay a small part of it.
func Await(ctx context.Context, check func() error) error {
	start := time.Now()
	for {
		err := check()
		if err == nil {
			return nil
		}
		if Sleep(ctx, 10*time.Millisecond+time.Since(start)/50) != nil {
			return fmt.Errorf("%w after %v: %w", ctx.Err(), time.Since(start).Round(time.Second), err)
		}
	}
}

// Sleep waits for d, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
