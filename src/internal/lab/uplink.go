package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
)

// Server6 is Server's IPv6 address, in the documentation range of RFC 3849.
var Server6 = netip.MustParseAddr("2001:db8::1")

// AddIPv6 gives a gateway's uplink a /64 of its own, and a configuration that
// probes Server6. The server has no route to any other source.
func (l *Lab) AddIPv6(n *Node) error {
	a := Server6.As16()
	a[5] = byte(1 + slices.Index(l.Topology.Gateways(), n.Index))
	router := netip.AddrFrom16(a)
	n.Public6 = router.Next()
	return errors.Join(l.Internet.AddAddress(providerBridge, netip.PrefixFrom(router, 64)), n.Do(n.bootIPv6), n.Configure(""))
}

func (n *Node) bootIPv6() error {
	if !n.Public6.IsValid() {
		return nil
	}
	return errors.Join(addAddress(Uplink, n.Public6, 64),
		netlink.RouteAdd(&netlink.Route{Gw: n.Public6.Prev().AsSlice(), Protocol: syscall.RTPROT_STATIC}))
}

// AddAddress gives one of the host's devices an address.
func (h *Host) AddAddress(device string, p netip.Prefix) error {
	return h.Do(func() error { return addAddress(device, p.Addr(), p.Bits()) })
}

// ShapeUplink limits a gateway's uplink in both directions, behind a queue.
func (l *Lab) ShapeUplink(n *Node, mbit float64, queue time.Duration) error {
	// The bucket holds a millisecond, or a few frames.
	shape := func(h *Host, device string) error {
		_, err := h.Run("tc", "qdisc", "replace", "dev", device, "root", "tbf",
			"rate", fmt.Sprint(mbit, "mbit"), "burst", fmt.Sprint(max(4000, int(mbit*125))), "latency", fmt.Sprint(queue.Milliseconds(), "ms"))
		return err
	}
	return errors.Join(shape(n.Host, Uplink), shape(l.Internet, port(n.Index)))
}

// FailISP makes the internet drop everything from some of a gateway's addresses,
// and nothing else from it. The uplink keeps its carrier, address and router.
func (l *Lab) FailISP(n *Node, dead ...netip.Addr) error {
	rules := fmt.Sprintf("add table inet isp; add chain inet isp %[1]s { type filter hook input priority 0; }; flush chain inet isp %[1]s\n", port(n.Index))
	for _, addr := range dead {
		match := fmt.Sprint("ip saddr ", addr)
		if addr.Is6() {
			match = fmt.Sprint("ip6 saddr ", addr, " ip6 daddr ", Server6)
		}
		rules += fmt.Sprintf("add rule inet isp %s %s drop\n", port(n.Index), match)
	}
	_, err := l.Internet.Feed(rules, "nft", "-f", "-")
	return err
}
