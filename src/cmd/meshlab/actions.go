package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"meshcluster/internal/lab"
)

// An action is a command that a running lab carries out.
type action struct {
	name, arguments, summary string
	do                       func(l *lab.Lab, args []string) (reply, error)
}

var actions = []action{
	{"nodes", "", "list the nodes and their ways to the internet", listNodes},
	{"shell", "HOST [COMMAND...]", "open a shell in a node, a client or \"internet\"", enterHost},
	{"client", "NODE", "plug a DHCP client into a node", addClient},
	{"move", "CLIENT NODE", "take a client to another node", moveClient},
	{"silence", "NODE", "drop all frames to and from a node, with no carrier loss", silence(true)},
	{"wake", "NODE", "undo silence", silence(false)},
	{"cut", "NODE NODE", "drop all frames between two nodes", cut(true)},
	{"mend", "NODE NODE", "undo cut", cut(false)},
	{"stop", "NODE", "stop a node's daemon", onNode(stop)},
	{"start", "NODE", "start it again", onNode((*lab.Node).Start)},
	{"reboot", "NODE", "cut a node's power and restore it", onNode(reboot)},
	{"log", "NODE", "print a node's log", printLog},
	{"picture", "FILE", "draw the mesh and the paths in use as SVG", draw},
}

func findAction(name string) (action, bool) {
	i := slices.IndexFunc(actions, func(a action) bool { return a.name == name })
	if i < 0 {
		return action{}, false
	}
	return actions[i], true
}

// takesCommand reports whether any number of words may follow the arguments.
func (a action) takesCommand() bool { return strings.HasSuffix(a.arguments, "...]") }

func (a action) accepts(args []string) bool {
	want := len(strings.Fields(a.arguments))
	return len(args) == want || a.takesCommand() && len(args) >= want-1
}

func findNode(l *lab.Lab, name string) (*lab.Node, error) {
	if n := l.Node(name); n != nil {
		return n, nil
	}
	return nil, fmt.Errorf("no node %q; see meshlab nodes", name)
}

func onNode(f func(*lab.Node) error) func(*lab.Lab, []string) (reply, error) {
	return func(l *lab.Lab, args []string) (reply, error) {
		n, err := findNode(l, args[0])
		if err != nil {
			return reply{}, err
		}
		return reply{}, f(n)
	}
}

func stop(n *lab.Node) error { return n.Stop(syscall.SIGTERM) }

func reboot(n *lab.Node) error {
	if err := n.Reboot(); err != nil {
		return err
	}
	return n.Start()
}

func silence(on bool) func(*lab.Lab, []string) (reply, error) {
	return func(l *lab.Lab, args []string) (reply, error) {
		return onNode(func(n *lab.Node) error { return l.Silence(n, on) })(l, args)
	}
}

func cut(on bool) func(*lab.Lab, []string) (reply, error) {
	return func(l *lab.Lab, args []string) (reply, error) {
		a, errA := findNode(l, args[0])
		b, errB := findNode(l, args[1])
		if err := cmp.Or(errA, errB); err != nil {
			return reply{}, err
		}
		return reply{}, l.Cut(a, b, on)
	}
}

func listNodes(l *lab.Lab, _ []string) (reply, error) {
	rows := make([]string, len(l.Nodes))
	_ = lab.Each(l.Nodes, func(n *lab.Node) error { // the row says what went wrong
		state, address, gateway, via, hops := "stopped", "-", "-", "-", "-"
		if s, err := n.Status(); err == nil {
			state = s.State
			if s.IPv4.IsValid() {
				address = s.IPv4.String()
			}
		}
		if r, err := n.Gateway(); err == nil {
			gateway, via, hops = r.Name, cmp.Or(r.Via, "-"), strconv.Itoa(r.Hops)
		}
		rows[n.Index] = strings.Join([]string{n.Name, state, address, gateway, via, hops}, "\t")
		return nil
	})
	var out bytes.Buffer
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "NODE\tSTATE\tADDRESS\tGATEWAY\tVIA\tHOPS\n%s\n", strings.Join(rows, "\n"))
	err := table.Flush()
	return reply{Output: out.String()}, err
}

func addClient(l *lab.Lab, args []string) (reply, error) {
	n, err := findNode(l, args[0])
	if err != nil {
		return reply{}, err
	}
	c, err := l.AddClient(n)
	if err != nil {
		return reply{}, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Second)
	defer cancel()
	address, err := c.Lease(ctx)
	if err != nil {
		return reply{}, fmt.Errorf("%w; it keeps asking", err)
	}
	return reply{Output: fmt.Sprintf("%s has the address %s. Try: meshlab shell %[1]s busybox wget -qO- http://%[3]s/\n",
		c.Name, address, lab.Server)}, nil
}

func moveClient(l *lab.Lab, args []string) (reply, error) {
	i := slices.IndexFunc(l.Clients, func(c *lab.Client) bool { return c.Name == args[0] })
	if i < 0 {
		return reply{}, fmt.Errorf("no client %q; see meshlab client", args[0])
	}
	return onNode(l.Clients[i].Move)(l, args[1:])
}

func printLog(l *lab.Lab, args []string) (reply, error) {
	n, err := findNode(l, args[0])
	if err != nil {
		return reply{}, err
	}
	log, err := os.ReadFile(n.LogFile())
	return reply{Output: string(log)}, err
}

func draw(l *lab.Lab, args []string) (reply, error) {
	return reply{Output: string(l.Picture()), File: args[0]}, nil
}

func enterHost(l *lab.Lab, args []string) (reply, error) {
	if n := l.Node(args[0]); n != nil {
		return enterNode(n)
	}
	if args[0] == l.Internet.Name {
		return reply{Enter: l.Internet.Command().Args}, nil
	}
	for _, c := range l.Clients {
		if c.Name == args[0] {
			return reply{Enter: c.Command().Args}, nil
		}
	}
	return reply{}, fmt.Errorf("no node or client %q; see meshlab nodes", args[0])
}

// enterNode provides a "meshcluster" that needs no --root.
func enterNode(n *lab.Node) (reply, error) {
	script := "#!/bin/sh\nexec"
	for _, word := range n.CommandLine() {
		script += " '" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	bin := filepath.Join(n.Root, "bin")
	_, err := n.Feed(script+` "$@"`+"\n", "install", "-D", "/dev/stdin", filepath.Join(bin, "meshcluster"))
	return reply{Enter: n.Command().Args, Path: bin, Root: n.Root}, err
}
