package lab

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// namespaceDir is where "ip netns" looks. It is in the lab's private /run.
const namespaceDir = "/run/netns"

// A Host is a network namespace: a node, a client or the internet.
type Host struct {
	Name      string
	namespace *os.File
}

func (l *Lab) newHost(name string) (*Host, error) {
	h := &Host{Name: name}
	l.hosts = append(l.hosts, h)
	return h, h.renew()
}

// renew gives the host a fresh namespace. The caller disposes of the old one.
func (h *Host) renew() error {
	file, err := os.CreateTemp(namespaceDir, h.Name+".")
	if err != nil {
		return err
	}
	file.Close()
	err = elsewhere(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() error {
		if err := unix.Mount("/proc/thread-self/ns/net", file.Name(), "", unix.MS_BIND, ""); err != nil {
			return err
		}
		return setUp("lo")
	})
	if err != nil {
		return fmt.Errorf("make a network namespace for %s: %w", h.Name, err)
	}
	h.namespace, err = os.Open(file.Name())
	return err
}

func (h *Host) close() error {
	if h.namespace == nil {
		return nil
	}
	path := h.namespace.Name()
	return errors.Join(h.namespace.Close(), unix.Unmount(path, unix.MNT_DETACH), os.Remove(path))
}

// Do calls f inside the host. Sockets that f opens stay there; goroutines that
// it starts do not.
func (h *Host) Do(f func() error) error {
	return elsewhere(func() error { return unix.Setns(int(h.namespace.Fd()), unix.CLONE_NEWNET) }, f)
}

// elsewhere calls f on a thread that enter has moved to another namespace.
func elsewhere(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		return err
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic("lab: a thread is stranded in a namespace: " + err.Error())
		}
	}()
	return f()
}

// Namespace is the host's name for "ip netns".
func (h *Host) Namespace() string { return filepath.Base(h.namespace.Name()) }

// Command prepares a program to run inside the host.
func (h *Host) Command(args ...string) *exec.Cmd {
	return exec.Command("ip", append([]string{"netns", "exec", h.Namespace()}, args...)...)
}

// Run runs a program inside the host and returns its standard output.
func (h *Host) Run(args ...string) (string, error) { return h.Feed("", args...) }

// Feed is Run with standard input.
func (h *Host) Feed(input string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := h.Command(args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %s: %w: %s", h.Name, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), err
}

// Sent returns the number of bytes that a device has sent, headers included.
func (h *Host) Sent(device string) (n uint64, err error) {
	err = h.Do(func() error {
		link, err := netlink.LinkByName(device)
		if err == nil {
			n = link.Attrs().Statistics.TxBytes
		}
		return err
	})
	return n, err
}

// Cable joins two hosts with a new pair of devices, both up.
func Cable(a *Host, deviceA string, b *Host, deviceB string) error {
	return cable(a, netlink.LinkAttrs{Name: deviceA}, b, deviceB)
}

func cable(a *Host, attrs netlink.LinkAttrs, b *Host, deviceB string) error {
	attrs.Flags, attrs.TxQLen = net.FlagUp, -1
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = deviceB, netlink.NsFd(b.namespace.Fd())
	if err := a.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return fmt.Errorf("cable from %s to %s: %w", a.Name, b.Name, err)
	}
	return b.Do(func() error { return setUp(deviceB) })
}

// The functions below act on the calling thread's namespace: see Host.Do.

func withLink(device string, f func(netlink.Link) error) error {
	link, err := netlink.LinkByName(device)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", device, err)
	}
	return nil
}

func setUp(device string) error { return withLink(device, netlink.LinkSetUp) }

// addBridge fixes the MAC, which would otherwise change as ports are added.
func addBridge(name string, mac net.HardwareAddr) error {
	attrs := netlink.LinkAttrs{Name: name, HardwareAddr: mac, Flags: net.FlagUp, TxQLen: -1}
	if err := netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attrs}); err != nil {
		return fmt.Errorf("add bridge %s: %w", name, err)
	}
	return nil
}

func addPort(bridge, port string) error {
	return withLink(bridge, func(b netlink.Link) error {
		return withLink(port, func(p netlink.Link) error { return netlink.LinkSetMaster(p, b) })
	})
}

func addAddress(device string, addr netip.Addr, bits int) error {
	ipNet := &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(bits, addr.BitLen())}
	return withLink(device, func(l netlink.Link) error {
		return netlink.AddrAdd(l, &netlink.Addr{IPNet: ipNet, Flags: unix.IFA_F_NODAD})
	})
}

// The kinds of device, as they appear in MAC addresses.
const (
	backboneMAC = iota + 1
	accessMAC
	clientMAC
	providerMAC
)

func mac(kind byte, n int) net.HardwareAddr {
	return net.HardwareAddr{2, 0, 0, kind, byte(n >> 8), byte(n)}
}
