package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Move takes a client to another node. Its cable goes to a switch of its own, with
// a bridge and a cable for each node that it has been at. So from the second visit
// on, neither the client nor a node gets any sign of a move.
func (c *Client) Move(to *Node) error {
	if c.hub == nil {
		if err := c.addHub(); err != nil {
			return err
		}
	}
	bridge := "br" + strconv.Itoa(to.Index)
	if !slices.Contains(to.ports, c.plug) {
		to.ports = append(to.ports, c.plug)
		err := errors.Join(
			Cable(c.hub, port(to.Index), to.Host, c.plug),
			c.hub.Do(func() error { return errors.Join(addBridge(bridge, nil), addPort(bridge, port(to.Index))) }),
			to.Do(func() error { return addPort(Access, c.plug) }))
		if err != nil {
			return err
		}
	}
	c.Node = to
	return c.hub.Do(func() error { return addPort(bridge, c.plug) })
}

func (c *Client) addHub() (err error) {
	if c.hub, err = c.Node.lab.newHost(c.Name + "-hub"); err != nil {
		return err
	}
	c.Node.ports = slices.DeleteFunc(c.Node.ports, func(p string) bool { return p == c.plug })
	return errors.Join(
		c.hub.Do(func() error { return os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0) }),
		c.Node.Do(func() error {
			return withLink(c.plug, func(l netlink.Link) error { return netlink.LinkSetNsFd(l, int(c.hub.namespace.Fd())) })
		}),
		c.hub.Do(func() error { return setUp(c.plug) }))
}

// Addresses lists the client's global addresses that are ready for use.
func (c *Client) Addresses() (list []netip.Addr, err error) {
	err = c.Do(func() error {
		found, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
		for _, a := range found {
			if addr, _ := netip.AddrFromSlice(a.IP); addr.IsGlobalUnicast() && a.Flags&unix.IFA_F_TENTATIVE == 0 {
				list = append(list, addr.Unmap())
			}
		}
		return err
	})
	slices.SortFunc(list, netip.Addr.Compare)
	return list, err
}

// AwaitIPv6 waits until the client has a global IPv6 address, and returns the lowest.
func (c *Client) AwaitIPv6(ctx context.Context) (address netip.Addr, err error) {
	err = Await(ctx, func() error {
		list, err := c.Addresses()
		if i := slices.IndexFunc(list, netip.Addr.Is6); i >= 0 {
			address = list[i]
			return nil
		}
		return errors.Join(err, fmt.Errorf("%s has no IPv6 address", c.Name))
	})
	return address, err
}
