package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// Configure writes the node's configuration: its name and devices, then extra.
func (n *Node) Configure(extra string) error {
	text := fmt.Sprintf("config node 'node'\n\toption name '%s'\n\n"+
		"config backbone\n\toption device '%s'\n\toption medium 'wireless'\n\n"+
		"config access\n\toption device '%s'\n\n", n.Name, Backbone, Access)
	if n.Public.IsValid() {
		text += fmt.Sprintf("config uplink\n\toption device '%s'\n\tlist probe '%s'\n%s\n", Uplink, Server, n.UplinkOptions)
	}
	if n.Public6.IsValid() {
		text += fmt.Sprintf("\tlist probe '%s'\n\n", Server6)
	}
	path := filepath.Join(n.Root, "etc/config/meshcluster")
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text+extra), 0o600)
}

// MetricSetting is the configuration with which a manager chooses a metric.
func MetricSetting(metric string) string {
	return "config mesh 'mesh'\n\toption metric '" + metric + "'\n"
}

// Manager returns the node that founds the mesh: the first gateway, if any.
func (l *Lab) Manager() *Node { return l.Nodes[append(l.Topology.Gateways(), 0)[0]] }

// Found creates a mesh on the manager and hands its invite to the other nodes.
func Found(manager *Node, nodes []*Node) error {
	if _, err := manager.Meshcluster("create"); err != nil {
		return err
	}
	invite, err := manager.Meshcluster("invite")
	if err != nil {
		return err
	}
	return Each(nodes, func(n *Node) (err error) {
		if n != manager {
			_, err = n.Meshcluster("join", strings.TrimSpace(invite))
		}
		return err
	})
}

// Start founds one mesh of all nodes and starts their daemons.
func (l *Lab) Start() error {
	if err := Found(l.Manager(), l.Nodes); err != nil {
		return err
	}
	return Each(l.Nodes, (*Node).Start)
}

// AwaitOnline waits until each of the nodes has had an echo from the internet.
func AwaitOnline(ctx context.Context, nodes ...*Node) error {
	return Each(nodes, func(n *Node) error { return n.AwaitEcho(ctx, Server) })
}

// Start starts the node's daemon, unless it is running.
func (n *Node) Start() (err error) {
	if n.Daemon == nil || !n.Daemon.Running() {
		n.Daemon, err = n.lab.Spawn(n.Host, n.LogFile(), n.CommandLine("run")...)
	}
	return err
}

// Stop ends the node's daemon, if it was started. Its routes stay.
func (n *Node) Stop(signal syscall.Signal) error {
	daemon := n.Daemon
	if daemon == nil {
		return nil
	}
	n.Daemon = nil
	if err := daemon.Stop(signal); err != nil {
		return fmt.Errorf("%s: daemon: %w", n.Name, err)
	}
	return nil
}

// LogFile is where all of the node's daemons write, one after the other.
func (n *Node) LogFile() string { return n.Root + ".log" }

// CommandLine returns the words of a meshcluster command for this node.
func (n *Node) CommandLine(args ...string) []string {
	return append([]string{n.lab.executable, "--root", n.Root}, args...)
}

// Meshcluster runs a command on the node and returns its output.
func (n *Node) Meshcluster(args ...string) (string, error) { return n.Run(n.CommandLine(args...)...) }

// Query runs a command with --json and decodes its output into v.
func (n *Node) Query(command string, v any) error {
	out, err := n.Meshcluster(command, "--json")
	if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(out), v); err != nil {
		return fmt.Errorf("%s: %s: %w", n.Name, command, err)
	}
	return nil
}

// The types below are declared apart from the daemon's own on purpose: the lab
// is an outside user of its JSON, and notices when that changes.

// Status is what "meshcluster status" says.
type Status struct {
	Name, State, Gateway string
	ID                   int
	IPv4, IPv6, Locator  netip.Addr
	Online               bool
	Counters             map[string]uint64
}

// A Neighbor is a line of "meshcluster neighbors".
type Neighbor struct {
	Name, Device, State string
	Address             netip.Addr
}

// A Route is a line of "meshcluster routes" or "meshcluster gateways".
type Route struct {
	Name, Kind, Via, Device string
	Hops                    int
	Chosen                  bool
}

// Status asks the daemon about itself.
func (n *Node) Status() (Status, error) {
	var s Status
	err := n.Query("status", &s)
	return s, err
}

// Neighbors asks the daemon whom it hears.
func (n *Node) Neighbors() ([]Neighbor, error) {
	var v struct{ Neighbors []Neighbor }
	err := n.Query("neighbors", &v)
	return v.Neighbors, err
}

// Routes asks the daemon for its routes to other nodes.
func (n *Node) Routes() ([]Route, error) {
	var v struct{ Routes []Route }
	err := n.Query("routes", &v)
	return v.Routes, err
}

// Gateway asks the daemon for its way to the gateway that it has chosen.
func (n *Node) Gateway() (Route, error) {
	var v struct{ Gateways []Route }
	if err := n.Query("gateways", &v); err != nil {
		return Route{}, err
	}
	for _, g := range v.Gateways {
		if g.Chosen {
			return g, nil
		}
	}
	return Route{}, fmt.Errorf("%s has no gateway", n.Name)
}
