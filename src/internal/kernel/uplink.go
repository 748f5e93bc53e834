package kernel

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// How the mesh's traffic leaves by this node, and what may come in.

// private lists the ranges that are never the internet.
var private = []netip.Prefix{
	netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("fc00::/7"),
}

// Traffic is the number of bytes that a device has received and sent.
func Traffic(index int) (received, sent uint64, err error) {
	l, err := netlink.LinkByIndex(index)
	if err != nil || l.Attrs().Statistics == nil {
		return 0, 0, fmt.Errorf("read the counters of device %d: %w", index, cmp.Or(err, error(unix.ENODATA)))
	}
	return l.Attrs().Statistics.RxBytes, l.Attrs().Statistics.TxBytes, nil
}

func (l *layout) uplinkNames() (names []string) {
	for _, u := range l.Uplinks {
		names = append(names, u.Device)
	}
	return names
}

func (l *layout) subnetsOf(device string) (list []netip.Prefix) {
	for _, a := range l.foreign {
		if a.Device == l.links[device].index && a.Prefix.Addr().IsGlobalUnicast() {
			list = append(list, a.Prefix)
		}
	}
	return list
}

func (l *layout) overlap(device string) netip.Prefix {
	if slices.Contains(l.uplinkNames(), device) {
		for _, p := range l.subnetsOf(device) {
			if slices.ContainsFunc(l.inside(), p.Overlaps) {
				return p.Masked()
			}
		}
	}
	return netip.Prefix{}
}

// exitRoutes copies the exit's default route. The one in main may be another
// uplink's, or only for the ISP's own source addresses, as OpenWrt's are in IPv6.
func (l *layout) exitRoutes(f family) []rtnl.Object {
	for _, name := range append([]string{l.Internet[f.Family].Exit}, l.uplinkNames()...) {
		for _, r := range l.defaults {
			if r.To == f.internet && r.Device == l.usable(name) && l.usable(Tunnel) != 0 {
				return []rtnl.Object{rtnl.Route{Table: exitTable, To: r.To, Device: r.Device, Via: r.Via, Source: f.self}}
			}
		}
	}
	return nil
}

func (l *layout) exitRules() []rtnl.Rule {
	if len(l.Uplinks) == 0 {
		return nil
	}
	home := exit.rule(homePriority, unix.RT_TABLE_MAIN)
	home.NoDefault = true
	return []rtnl.Rule{home, exit.rule(pinnedPriority, exitTable), exit.rule(directPriority, unix.RT_TABLE_MAIN)}
}

// exitsBySpare reports whether main leads to an uplink that is not the exit.
func (l *layout) exitsBySpare(f family) bool {
	i := slices.IndexFunc(l.defaults, func(r rtnl.Route) bool { return r.To == f.internet })
	exit := l.usable(l.Internet[f.Family].Exit)
	return i >= 0 && exit != 0 && l.defaults[i].Device != exit && len(l.exitRoutes(f)) > 0
}

// leave judges new connections from the mesh to the outside.
func (l *layout) leave() (r rules) {
	for _, u := range l.Uplinks {
		for _, p := range u.Networks {
			r.add(nft.To(p), nft.Accept)
		}
		if !u.AllowHome {
			for _, p := range l.home(u) {
				r.add(nft.Out(u.Device), nft.To(p), besideProbes(u, p), nft.Refuse)
			}
		}
	}
	for _, f := range l.families() {
		if l.Internet[f.Family].Exit != "" {
			for _, u := range l.Uplinks {
				r.add(nft.Family(f.self), nft.Out(u.Device), nft.Accept)
			}
		}
	}
	r.add(nft.Reject)
	return r
}

// home lists the networks of an uplink's owner. In IPv6 they have public addresses.
func (l *layout) home(u mesh.Uplink) []netip.Prefix {
	list := slices.Clone(private)
	for _, p := range l.subnetsOf(u.Device) {
		if subnet := netip.PrefixFrom(p.Addr(), 64).Masked(); p.Addr().Is6() && !slices.Contains(list, subnet) {
			list = append(list, subnet)
		}
	}
	return list
}

// besideProbes matches what in a prefix is not a probe target's subnet. That is
// the internet by the operator's own word.
func besideProbes(u mesh.Uplink, p netip.Prefix) (test nft.Clause) {
	for _, target := range u.Probes {
		if p.Contains(target) {
			bits := [...]int{mesh.IPv4: 24, mesh.IPv6: 64}[mesh.FamilyOf(target)]
			test = nft.Rule(test, nft.Not(nft.To(netip.PrefixFrom(target, bits))))
		}
	}
	return test
}

// admitRouted lets in what is sent to the clients' own addresses, where those
// are not translated.
func (l *layout) admitRouted() (r rules) {
	for _, u := range l.Uplinks {
		for _, f := range l.families() {
			if !u.Routed[f.Family] {
				continue
			}
			r.add(nft.In(u.Device), nft.To(f.clients), nft.Accept)
			var notBackbone nft.Clause
			for _, name := range l.dedicated() {
				notBackbone = nft.Rule(notBackbone, nft.Not(nft.In(name)))
			}
			for _, p := range u.Networks {
				if mesh.FamilyOf(p.Addr()) == f.Family {
					r.add(notBackbone, nft.From(p), nft.To(f.clients), nft.Accept)
				}
			}
		}
	}
	return r
}

// fitUplinks keeps the clients' segments within the uplink's MTU. ClampMSS would
// look for the way back to the server, and may find another gateway or none.
func (l *layout) fitUplinks() (r rules) {
	for _, u := range l.Uplinks {
		for _, f := range l.families() {
			headers := [...]int{mesh.IPv4: 40, mesh.IPv6: 60}[f.Family]
			if mtu := l.links[u.Device].mtu; mtu > headers && mtu < maxTunnelMTU {
				r.add(nft.In(u.Device), nft.To(f.clients), nft.LimitMSS(uint16(mtu-headers)))
			}
		}
	}
	return r
}

func (l *layout) sourceNAT() (r rules) {
	for _, u := range l.Uplinks {
		for _, f := range l.families() {
			translated := []netip.Prefix{f.nodes, f.clients}
			if u.Routed[f.Family] {
				translated = translated[:1]
			}
			for _, from := range translated {
				r.add(nft.Out(u.Device), nft.From(from), nft.Masquerade)
				for _, to := range u.Networks {
					if mesh.FamilyOf(to.Addr()) == f.Family {
						r.add(nft.From(from), nft.To(to), nft.Not(nft.Out(anyTunnel)), nft.Masquerade)
					}
				}
			}
		}
	}
	return r
}
