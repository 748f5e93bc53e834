package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshcluster/internal/control"
	"meshcluster/internal/lab"
	"meshcluster/internal/lab/topology"
	"meshcluster/internal/unixsock"
)

// says runs a command that must succeed.
func (w *world) says(n *lab.Node, line, want string) {
	w.Helper()
	if out, err := n.Meshcluster(strings.Fields(line)...); err != nil || !strings.Contains(out, want) {
		w.Errorf("%s on %s: want %q, got %q, %v", line, n.Name, want, out, err)
	}
}

// refuses runs a command that must fail.
func (w *world) refuses(n *lab.Node, line, want string) {
	w.Helper()
	if out, err := n.Meshcluster(strings.Fields(line)...); err == nil || !strings.Contains(out+err.Error(), want) {
		w.Errorf("%s on %s: want a failure with %q, got %q, %v", line, n.Name, want, out, err)
	}
}

func TestLeave(t *testing.T) {
	w := online(t, topology.Line(3))
	manager, stopped, running := w.lab.Nodes[0], w.lab.Nodes[1], w.lab.Nodes[2]
	w.says(running, "doctor --json", `"healthy": true`)
	w.refuses(manager, "leave", "--force")
	before := w.status(running)

	w.check(running.Configure("config broken\n"))
	w.says(running, "leave", "in no mesh")
	w.expectClean(running)
	w.says(running, "status", "unconfigured")

	w.check(running.Configure(""))
	w.says(running, "join "+w.run(manager.Host, strings.Join(manager.CommandLine("invite"), " ")), "Stored")
	w.check(lab.AwaitOnline(w.ctx, running))
	if after := w.status(running); after.ID != before.ID {
		t.Errorf("node %d came back as %d", before.ID, after.ID)
	}

	w.check(stopped.Stop(syscall.SIGKILL))
	w.says(stopped, "leave", "in no mesh")
	w.expectClean(stopped)
	w.says(manager, "leave --force", "in no mesh")
	w.expectClean(manager)
	w.refuses(manager, "invite", "in no mesh")
}

func (w *world) expectClean(n *lab.Node) {
	w.Helper()
	if left := w.run(n.Host, "ip link") + w.run(n.Host, "nft list tables"); strings.Contains(left, "mctun") || strings.Contains(left, "meshcluster") {
		w.Errorf("%s still has:\n%s", n.Name, left)
	}
}

func TestBadFlashLeavesTheOldStateWhole(t *testing.T) {
	w := newWorld(t, topology.Line(1))
	n := w.lab.Nodes[0]
	etc := filepath.Join(n.Root, "etc")
	stateFile := filepath.Join(etc, "meshcluster/state.json")
	w.check(syscall.Mount("flash", etc, "tmpfs", 0, "size=256k"))
	t.Cleanup(func() { w.check(syscall.Unmount(etc, syscall.MNT_DETACH)) })
	w.check(n.Configure(""))
	fill := func() {
		if err := os.WriteFile(etc+"/filler", make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the flash: %v", err)
		}
	}

	fill()
	w.refuses(n, "create", "no space left")
	w.refuses(n, "invite", "in no mesh")
	w.check(os.Remove(etc + "/filler"))
	w.says(n, "create", "Created")
	state, err := os.ReadFile(stateFile)
	w.check(err)

	fill()
	w.refuses(n, "leave", "no space left")
	w.refuses(n, "doctor", "is full")
	w.check(syscall.Mount("", etc, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	w.refuses(n, "leave", "read-only")

	w.check(n.Start())
	w.awaitLog(n, "starting")
	w.refuses(n, "leave", "read-only")
	w.says(n, "doctor", "is read-only")
	w.says(n, "status", "manager")
	if now, err := os.ReadFile(stateFile); !bytes.Equal(now, state) {
		t.Errorf("the state has become %q, %v", now, err)
	}
}

func TestLeaveWaitsForADaemonThatDoesNotListenYet(t *testing.T) {
	w := newWorld(t, topology.Line(1))
	n := w.lab.Nodes[0]
	w.says(n, "create", "Created")
	lock, err := control.Lock(filepath.Join(n.Root, "var/run/meshcluster"))
	w.check(err)
	time.AfterFunc(time.Second, func() { lock.Close() })
	w.says(n, "leave", "in no mesh")
}

func TestDamagedStateIsNeverReplaced(t *testing.T) {
	w := newWorld(t, topology.Line(1))
	n := w.lab.Nodes[0]
	stateFile := filepath.Join(n.Root, "etc/meshcluster/state.json")
	w.says(n, "create", "Created")
	invite, err := n.Meshcluster("invite")
	w.check(err)
	const left = 100
	w.check(os.Truncate(stateFile, left))
	for _, line := range []string{"run", "create", "invite", "join " + invite, "check", "doctor"} {
		w.refuses(n, line, "is damaged")
	}
	w.says(n, "leave", "state.json.damaged")
	if kept, err := os.ReadFile(stateFile + ".damaged"); len(kept) != left {
		t.Errorf("what was set aside is %q, %v", kept, err)
	}
	w.says(n, "create", "Created")
}

// The test is as much of a ubusd as lets an object in, and keeps what it hears.
// The codec meets the real one in its own package.
func TestClientsAndEvents(t *testing.T) {
	w := newWorld(t, topology.Line(2))
	gateway, n := w.lab.Nodes[0], w.lab.Nodes[1]
	dir := filepath.Join(n.Root, "var/run/ubus")
	w.check(os.MkdirAll(dir, 0o755))
	l, err := unixsock.Listen(dir + "/ubus.sock")
	w.check(err)
	defer l.Close()
	deadline, _ := w.ctx.Deadline()
	w.check(errors.Join(l.SetDeadline(deadline), n.Start()))
	bus, err := l.Accept()
	w.check(err)
	defer bus.Close()
	const hello, accepted = "\x00\x00\x00\x00\x00\x00\x10\x00\x00\x00\x00\x04", "\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x0c\x01\x00\x00\x08\x00\x00\x00\x00"
	_, err = io.WriteString(bus, hello+accepted)
	w.check(errors.Join(err, bus.SetDeadline(deadline)))

	var heard string
	hear := func(topic, event string) {
		t.Helper()
		for chunk := make([]byte, 4096); !hasEvent(heard, topic, event); {
			size, err := bus.Read(chunk)
			if heard += string(chunk[:size]); err != nil {
				t.Fatalf("no event %s %s: %v, after %q", topic, event, err, heard)
			}
		}
	}
	w.start()
	hear("neighbor", "up")
	hear("gateway", "up")
	hear("gateway", "chosen")

	client, err := w.lab.AddClient(n)
	w.check(err)
	address, err := client.Lease(w.ctx)
	w.check(err)
	hear("client", "joined")
	var listed struct {
		Clients []struct {
			Addresses []netip.Addr
			Node      string
		}
	}
	prefix := w.status(n).IPv6.As16()
	slaac := netip.AddrFrom16([16]byte(append(prefix[:6], 0, 2, 0, 0, 0, 0xff, 0xfe, 3, 0, 1)))
	w.await(func() error {
		err := n.Query("clients", &listed)
		if got, want := fmt.Sprint(listed.Clients), fmt.Sprintf("[{[%v %v] %s}]", address, slaac, n.Name); got != want {
			return errors.Join(err, fmt.Errorf("the clients are %s, want %s", got, want))
		}
		return nil
	})
	w.says(n, "clients", address.String())

	heard = ""
	w.ping(client.Host, lab.Server) // so that the link is watched
	w.check(w.lab.Silence(gateway, true))
	hear("neighbor", "down")
	hear("gateway", "down")
	w.says(n, "leave", "in no mesh")
	hear("client", "left")
}

func hasEvent(heard, topic, event string) bool {
	for _, message := range strings.Split(heard, "meshcluster.") {
		if strings.HasPrefix(message, topic+"\x00") && strings.Contains(message, "event\x00"+event+"\x00") {
			return true
		}
	}
	return false
}
