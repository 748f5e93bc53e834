package rtnl

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Route is one of our routes.
type Route struct {
	Table  uint32
	To     netip.Prefix
	Device int        // zero makes the destination unreachable
	Via    netip.Addr // optional, and taken to be on the link
	Source netip.Addr // optional: for this node's own packets
	Metric uint32     // zero for the default, or at least Metric
	// Near and Far are the outer addresses, on a collect-metadata tunnel.
	Near, Far netip.Addr
}

// From linux/lwtunnel.h and linux/if_tunnel.h.
const (
	lwtunnelIP6Dst      = 2
	lwtunnelIP6Src      = 3
	lwtunnelIP6HopLimit = 4
	lwtunnelIP6Flags    = 6
	tunnelChecksum      = 1
)

// TunnelHopLimit is the hop limit of a tunnel's outer packets.
const TunnelHopLimit = 128

// Routes lists our routes, and the main table's default routes, which the kernel
// gives best first.
func (c Conn) Routes() (ours, defaults []Route, err error) {
	ours, err = dump(c, unix.RTM_GETROUTE, unix.SizeofRtMsg, func(message []byte) (Route, bool) {
		r, isOurs := ParseRoute(message)
		if r.IsMainDefault() {
			defaults = append(defaults, r)
		}
		return r, isOurs
	})
	return ours, defaults, err
}

// IsMainDefault reports whether the route is a default one of the main table,
// perhaps only for some sources.
func (r Route) IsMainDefault() bool {
	return r.Table == unix.RT_TABLE_MAIN && r.To.Bits() == 0 && r.Device != 0
}

// HasLightweightTunnels reports whether a route can name a tunnel's far end.
func (c Conn) HasLightweightTunnels() bool {
	// The kernel checks the request before it finds that there is no such route.
	nowhere := netip.IPv6Unspecified()
	probe := Route{Table: unix.RT_TABLE_DEFAULT, To: netip.PrefixFrom(nowhere, 128), Near: nowhere, Far: nowhere}
	return !errors.Is(c.Delete(probe), unix.EOPNOTSUPP)
}

// Slot implements Object.
func (r Route) Slot() Object { return Route{Table: r.Table, To: r.To, Metric: r.Metric} }

func (r Route) String() string {
	s := fmt.Sprintf("route table %d %v", r.Table, r.To)
	if r.Device == 0 {
		return s + " unreachable"
	}
	if r.Via.IsValid() {
		s += " via " + r.Via.String()
	}
	if r.Far.IsValid() {
		s += " tunnel " + r.Far.String()
	}
	return fmt.Sprintf("%s dev %d", s, r.Device)
}

func (r Route) message() (netlink.HeaderType, []byte) {
	header := make([]byte, unix.SizeofRtMsg)
	header[0], header[1], header[5], header[7] = family(r.To.Addr()), uint8(r.To.Bits()), Protocol, unix.RTN_UNREACHABLE
	e := netlink.NewAttributeEncoder()
	e.Uint32(unix.RTA_TABLE, r.Table)
	e.Uint32(unix.RTA_PRIORITY, r.Metric)
	putAddr(e, unix.RTA_DST, r.To.Addr())
	putAddr(e, unix.RTA_GATEWAY, r.Via)
	putAddr(e, unix.RTA_PREFSRC, r.Source)
	if r.Device != 0 {
		header[7] = unix.RTN_UNICAST
		e.Uint32(unix.RTA_OIF, uint32(r.Device))
	}
	if r.Via.IsGlobalUnicast() {
		native.PutUint32(header[8:], unix.RTNH_F_ONLINK)
	}
	if r.Far.IsValid() {
		e.Uint16(unix.RTA_ENCAP_TYPE, unix.LWTUNNEL_ENCAP_IP6)
		e.Nested(unix.RTA_ENCAP, func(e *netlink.AttributeEncoder) error {
			putAddr(e, lwtunnelIP6Dst, r.Far)
			putAddr(e, lwtunnelIP6Src, r.Near)
			e.Uint8(lwtunnelIP6HopLimit, TunnelHopLimit)
			e.Bytes(lwtunnelIP6Flags, []byte{0, tunnelChecksum}) // UDP over IPv6 needs one
			return nil
		})
	}
	return unix.RTM_NEWROUTE, encode(header, e)
}

// ParseRoute decodes a route message, and reports whether the route is ours.
func ParseRoute(message []byte) (r Route, ours bool) {
	d, ok := attributes(message, unix.SizeofRtMsg)
	if !ok {
		return Route{}, false
	}
	to := netip.IPv6Unspecified()
	if message[0] == unix.AF_INET {
		to = netip.IPv4Unspecified()
	}
	for d.Next() {
		switch d.Type() {
		case unix.RTA_TABLE:
			r.Table = d.Uint32()
		case unix.RTA_PRIORITY:
			if metric := d.Uint32(); metric >= Metric {
				r.Metric = metric
			}
		case unix.RTA_DST:
			to = getAddr(d)
		case unix.RTA_GATEWAY:
			r.Via = getAddr(d)
		case unix.RTA_PREFSRC:
			r.Source = getAddr(d)
		case unix.RTA_OIF:
			if message[7] == unix.RTN_UNICAST { // IPv6 puts unreachable routes on lo
				r.Device = int(d.Uint32())
			}
		case unix.RTA_ENCAP:
			d.Nested(r.parseTunnel)
		}
	}
	r.To = netip.PrefixFrom(to, int(message[1]))
	learnt := native.Uint32(message[8:])&unix.RTM_F_CLONED != 0 // a path MTU, say
	return r, d.Err() == nil && message[5] == Protocol && !learnt
}

func (r *Route) parseTunnel(d *netlink.AttributeDecoder) error {
	for d.Next() {
		switch d.Type() {
		case lwtunnelIP6Dst:
			r.Far = getAddr(d)
		case lwtunnelIP6Src:
			r.Near = getAddr(d)
		}
	}
	return nil
}
