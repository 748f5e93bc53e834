//go:build openwrt

package openwrt

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A host is a network namespace, by its name for "ip netns". Like every process
// here, it ends with the test: see lab.Isolate.
type host string

func newHost(t *testing.T, name string) host {
	t.Helper()
	ip(t, "netns add "+name)
	ip(t, "-n "+name+" link set lo up")
	return host(name)
}

func ip(t *testing.T, args string) {
	t.Helper()
	_, err := output(exec.Command("ip", strings.Fields(args)...))
	must(t, err)
}

func output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, 5*time.Second
	err := cmd.Start()
	if err == nil {
		defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
		err = cmd.Wait()
	}
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd.Args[len(cmd.Args)-1], err, &stdout, &stderr)
	}
	return strings.TrimSpace(stdout.String()), err
}

// netifd takes the index of a veth's peer for that of a parent device, so each
// end gets an index that is not used anywhere else.
var nextIndex = 1000

func cable(t *testing.T, a host, deviceA string, b host, deviceB string) {
	t.Helper()
	nextIndex += 100
	ip(t, fmt.Sprintf("-n %s link add %s index %d type veth peer name %s index %d netns %s", a, deviceA, nextIndex, deviceB, nextIndex+50, b))
}

func (h host) command(args ...string) *exec.Cmd {
	return exec.Command("ip", append([]string{"netns", "exec", string(h)}, args...)...)
}

// do calls f on a thread inside the host. Sockets that f opens stay there.
func (h host) do(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with f
		namespace, err := os.Open("/run/netns/" + string(h))
		if err == nil {
			defer namespace.Close()
			err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
		}
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return <-done
}

func (h host) dial(network, address string) (conn net.Conn, err error) {
	err = h.do(func() error {
		conn, err = net.DialTimeout(network, address, 3*time.Second)
		return err
	})
	return conn, err
}

func (h host) listen(address string) (l net.Listener, err error) {
	err = h.do(func() error {
		l, err = net.Listen("tcp4", address)
		return err
	})
	return l, err
}

func (h host) connect(address string) error {
	conn, err := h.dial("tcp", address)
	if err != nil {
		return fmt.Errorf("%s: %w", h, err)
	}
	return conn.Close()
}

func (h host) ping(address string) error {
	_, err := output(h.command("busybox", "ping", "-c1", "-W1", address))
	return err
}

// resolve asks one resolver for the server's name.
func (h host) resolve(resolver string) error {
	r := net.Resolver{PreferGo: true, Dial: func(_ context.Context, network, _ string) (net.Conn, error) {
		return h.dial(network, net.JoinHostPort(resolver, "53"))
	}}
	addrs, err := r.LookupNetIP(context.Background(), "ip4", serverName+".")
	if err != nil || addrs[0].String() != server {
		return fmt.Errorf("%s asks %s: %v, %w", h, resolver, addrs, err)
	}
	return nil
}

// leaseScript stands in for udhcpc's own, which would rewrite /etc/resolv.conf.
const leaseScript = `#!/bin/sh
[ "$1" = bound ] || exit 0
ip address replace "$ip/$mask" dev eth0 && ip route replace default via "$router"
[ "$dns" = "$router" ] || echo "other resolver $dns"
`

// newComputer plugs an ordinary host into a router's port.
func newComputer(t *testing.T, name string, r *router, port string) host {
	t.Helper()
	h := newHost(t, name)
	cable(t, h, "eth0", r.host, port)
	ip(t, "-n "+name+" link set eth0 up")
	return h
}

func (h host) lease() error {
	out, err := output(h.command("busybox", "udhcpc", "-fqn", "-t2", "-T1", "-s", "/run/lease"))
	if err == nil && strings.Contains(out, "other resolver") {
		return fmt.Errorf("%s is not sent to the router for DNS: %s", h, out)
	}
	return err
}
