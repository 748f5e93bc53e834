package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

// ClientDevice is a client's only device.
const ClientDevice = "eth0"

// leaseScript stands in for udhcpc's own, which would rewrite the machine's
// /etc/resolv.conf. Its last act tells Lease that the address is ready.
const leaseScript = `#!/bin/sh -e
case $1 in
deconfig)
	ip -4 address flush dev "$interface" ;;
bound | renew)
	ip address replace "$ip/$mask" dev "$interface"
	ip route replace default via "${router%% *}" dev "$interface"
	echo "$ip" >"$0.address" ;;
esac
`

// A Client is an ordinary host, plugged into a node's access bridge.
type Client struct {
	*Host
	Node *Node

	plug string // the far end of its cable
	hub  *Host  // see Move
}

// AddClient plugs a new client into a node. It has no address yet.
func (l *Lab) AddClient(n *Node) (*Client, error) {
	number := len(l.Clients) + 1
	name := "client" + strconv.Itoa(number)
	for l.Node(name) != nil {
		name += "x"
	}
	host, err := l.newHost(name)
	if err != nil {
		return nil, err
	}
	plug := "lan" + strconv.Itoa(number)
	c := &Client{Host: host, Node: n, plug: plug}
	l.Clients = append(l.Clients, c)
	if err := cable(host, netlink.LinkAttrs{Name: ClientDevice, HardwareAddr: mac(clientMAC, number)}, n.Host, plug); err != nil {
		return nil, err
	}
	n.ports = append(n.ports, plug)
	return c, n.Do(func() error { return addPort(Access, plug) })
}

// Lease starts busybox's DHCP client, which stays to renew, and waits for its
// first address.
func (c *Client) Lease(ctx context.Context) (address netip.Addr, err error) {
	script := filepath.Join(c.Node.lab.Dir, c.Name)
	// By way of another process: a file that this one has open for writing is
	// "busy" for as long as any child that was forked meanwhile holds it.
	if _, err := c.Feed(leaseScript, "install", "/dev/stdin", script); err != nil {
		return address, err
	}
	_, err = c.Node.lab.Spawn(c.Host, script+".log", "busybox", "udhcpc", "-f", "-t", "0", "-i", ClientDevice, "-s", script)
	if err != nil {
		return address, err
	}
	err = Await(ctx, func() error {
		text, err := os.ReadFile(script + ".address")
		if errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf("%s has no lease from %s", c.Name, c.Node.Name)
		}
		address, err = netip.ParseAddr(strings.TrimSpace(string(text)))
		return err
	})
	return address, err
}
