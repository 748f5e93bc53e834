package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
)

// The devices of a node. Only a gateway has an uplink.
const (
	Backbone = "mesh0"
	Access   = "br-access"
	Uplink   = "wan"
)

// A Node is a router.
type Node struct {
	*Host
	Index   int        // in the topology
	Root    string     // the daemon's --root
	Public  netip.Addr // of the uplink, if it has one
	Public6 netip.Addr // likewise; see AddIPv6
	// UplinkOptions are lines for Configure to put in the uplink section.
	UplinkOptions string
	Daemon        *Process // nil unless started

	lab            *Lab
	ports          []string // of the access bridge
	silent, shaped bool
}

func (l *Lab) addNodes() error {
	for i, spec := range l.Topology.Nodes {
		host, err := l.newHost(spec.Name)
		if err != nil {
			return err
		}
		n := &Node{Host: host, Index: i, Root: filepath.Join(l.Dir, "nodes", spec.Name), lab: l}
		l.Nodes = append(l.Nodes, n)
		radio := netlink.LinkAttrs{Name: Backbone, HardwareAddr: mac(backboneMAC, i)}
		if err := cable(host, radio, l.medium, port(i)); err != nil {
			return err
		}
		if spec.Gateway {
			if err := l.addUplink(n); err != nil {
				return err
			}
		}
		if err := errors.Join(n.Do(n.boot), n.Configure("")); err != nil {
			return fmt.Errorf("%s: %w", n.Name, err)
		}
	}
	return nil
}

// boot does what a router's own network service would.
func (n *Node) boot() error {
	if err := addBridge(Access, mac(accessMAC, n.Index)); err != nil {
		return err
	}
	for _, p := range n.ports {
		if err := addPort(Access, p); err != nil {
			return err
		}
	}
	if !n.Public.IsValid() {
		return nil
	}
	if err := addAddress(Uplink, n.Public, provider.Bits()); err != nil {
		return err
	}
	return errors.Join(netlink.RouteAdd(&netlink.Route{Gw: provider.Addr().AsSlice(), Protocol: syscall.RTPROT_STATIC}), n.bootIPv6())
}

// Reboot cuts the node's power and restores it: the daemon is killed, the
// kernel forgets everything, and of the files only etc/ stays. The caller
// starts the daemon again.
func (n *Node) Reboot() error {
	if err := n.Stop(syscall.SIGKILL); err != nil {
		return err
	}
	old := *n.Host
	if err := n.renew(); err != nil {
		return err
	}
	var devices []netlink.Link
	err := old.Do(func() error {
		links, err := netlink.LinkList()
		devices = slices.DeleteFunc(links, func(l netlink.Link) bool { return l.Type() != "veth" })
		for _, d := range devices {
			err = errors.Join(err, netlink.LinkSetNsFd(d, int(n.namespace.Fd())))
		}
		return err
	})
	for _, d := range devices {
		err = errors.Join(err, n.Do(func() error { return setUp(d.Attrs().Name) }))
	}
	return errors.Join(err, old.close(), n.Do(n.boot), os.RemoveAll(filepath.Join(n.Root, "var")))
}
