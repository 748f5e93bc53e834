package kernel

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// Device is one of the operator's devices.
type Device struct {
	Name      string
	Index     int
	MTU       int
	Up        bool         // usable, with carrier
	LinkLocal netip.Addr   // on a backbone device
	Overlap   netip.Prefix // a subnet of an uplink that the mesh uses too
}

// Devices lists the configured devices that existed at the last Set or Repair.
func (k *Kernel) Devices() []Device {
	var devices []Device
	names := slices.Concat(k.Backbone, k.Access, k.uplinkNames())
	for i, name := range names {
		if l, ok := k.links[name]; ok && slices.Index(names, name) == i {
			devices = append(devices, Device{name, l.index, l.mtu, l.up && l.carrier, k.linkLocals[name], k.overlap(name)})
		}
	}
	return devices
}

// Introduce is called before sending to a peer, which may not be a neighbour
// yet. Neighbour discovery takes many seconds on a link that loses broadcasts.
func (k *Kernel) Introduce(peer mesh.Peer) error {
	mac, ok := mesh.MACOf(peer.Addr)
	if device := k.links[peer.Device]; ok && device.mac != (mesh.MAC{}) && !slices.Contains(k.Neighbors, peer) {
		return k.routing.Hint(rtnl.Neighbor{Device: device.index, MAC: mac})
	}
	return nil
}

// link is all that matters here about any device.
type link struct {
	index, mtu  int
	master      int // the bridge that it is a port of
	kind        string
	mac         mesh.MAC // zero if it has none
	up, carrier bool
	near, far   netip.Addr // of a tunnel to one far end
}

func linkOf(from netlink.Link) link {
	a := from.Attrs()
	l := link{
		index: a.Index, mtu: a.MTU, master: a.MasterIndex, kind: from.Type(),
		up: a.RawFlags&unix.IFF_UP != 0, carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
	}
	if len(a.HardwareAddr) == len(l.mac) {
		l.mac = mesh.MAC(a.HardwareAddr)
	}
	if t, ok := from.(*netlink.Ip6tnl); ok && !t.FlowBased {
		l.near, _ = netip.AddrFromSlice(t.Local)
		l.far, _ = netip.AddrFromSlice(t.Remote)
	}
	return l
}

func (l link) handle() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: l.index}}
}

func readLinks() (map[string]link, error) {
	list, err := netlink.LinkList()
	for n := 1; n < rtnl.DumpAttempts && errors.Is(err, netlink.ErrDumpInterrupted); n++ {
		list, err = netlink.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list devices: %w", err)
	}
	links := make(map[string]link, len(list))
	for _, l := range list {
		links[l.Attrs().Name] = linkOf(l)
	}
	return links, nil
}

// setLinks readies the operator's devices and the tunnel. It leaves k.links nil
// if it cannot read them.
func (k *Kernel) setLinks() (err error) {
	if k.links, err = readLinks(); err != nil {
		return err
	}
	changeErr := errors.Join(k.setMACs(), k.raiseDevices(), k.setTunnels(), k.setWireGuardLink())
	k.links, err = readLinks()
	return errors.Join(changeErr, err)
}

// raiseDevices brings each backbone and access device up once. Whoever takes
// one down after that has a reason, as wpa_supplicant has to change its mode.
func (k *Kernel) raiseDevices() error {
	var errs []error
	raised := map[int]bool{}
	for _, name := range slices.Concat(k.Backbone, k.Access) {
		l, ok := k.links[name]
		if ok && !l.up && !k.raised[l.index] {
			if err := netlink.LinkSetUp(l.handle()); err != nil {
				errs = append(errs, fmt.Errorf("bring up %s: %w", name, err))
				continue
			}
		}
		raised[l.index] = ok
	}
	k.raised = raised
	return errors.Join(errs...)
}

// chooseLinkLocals gives each backbone device its address. One with no MAC
// keeps the address that it has or had, and otherwise draws one.
func (l *layout) chooseLinkLocals(present []rtnl.Address) {
	chosen := map[string]netip.Addr{}
	for _, name := range l.Backbone {
		device, ok := l.links[name]
		if !ok {
			continue
		}
		mac := device.mac
		i := slices.IndexFunc(present, func(a rtnl.Address) bool {
			return a.Device == device.index && a.Prefix.Addr().IsLinkLocalUnicast()
		})
		switch {
		case mac != mesh.MAC{}:
		case i >= 0:
			mac, _ = mesh.MACOf(present[i].Prefix.Addr())
		case l.linkLocals[name].IsValid():
			mac, _ = mesh.MACOf(l.linkLocals[name])
		default:
			rand.Read(mac[:])
		}
		chosen[name] = mac.LinkLocal()
	}
	l.linkLocals = chosen
}

// dedicated lists the backbone devices that are not also a LAN or an uplink of
// the operator's, as an IPv4 address would show.
func (l *layout) dedicated() []string {
	return slices.DeleteFunc(slices.Clone(l.Backbone), func(name string) bool {
		return slices.Contains(l.uplinkNames(), name) || slices.Contains(l.Access, name) ||
			slices.ContainsFunc(l.foreign, func(a rtnl.Address) bool {
				return a.Device == l.links[name].index && a.Prefix.Addr().Is4()
			})
	})
}

// dropMulticastRoutes removes the route that the kernel adds with a device's
// first IPv6 address, and keeps after its last. It returns with the carrier.
func (k *Kernel) dropMulticastRoutes(removed []rtnl.Address) error {
	_, multicast, _ := net.ParseCIDR("ff00::/8")
	var errs []error
	for _, a := range removed {
		name := nameOf(k.links, a.Device)
		others := slices.ContainsFunc(k.foreign, func(f rtnl.Address) bool { return f.Device == a.Device && f.Prefix.Addr().Is6() })
		if name == "" || a.Prefix.Addr().Is4() || others || k.links[name].carrier {
			continue
		}
		if err := netlink.RouteDel(&netlink.Route{Table: unix.RT_TABLE_LOCAL, Dst: multicast, LinkIndex: a.Device}); !errors.Is(err, unix.ESRCH) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// usable returns the index of a device that routes can point to, or zero.
func (l *layout) usable(name string) int {
	if device := l.links[name]; device.up {
		return device.index
	}
	return 0
}

func nameOf(links map[string]link, index int) string {
	for name, l := range links {
		if l.index == index {
			return name
		}
	}
	return ""
}
