package kernel

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// Tunnel is the device that holds the node's addresses and carries its traffic.
// Where each far end needs a device, its name is this and the node's number.
const Tunnel = "mctun"

// overhead is what each kind of tunnel adds to a packet.
var overhead = map[string]int{"ip6tnl": 40, "vxlan": 40 + 8 + 8}

const (
	minTunnelMTU = 1280 // below it, the kernel takes IPv6 off the device
	maxTunnelMTU = 1500 // no client or uplink has use for more
	gpePort      = 4790

	ignoreEncapLimit = 1 // IP6_TNL_F_IGN_ENCAP_LIMIT, which saves an extension header
)

func (k *Kernel) setTunnels() error {
	if k.Self == 0 {
		return nil
	}
	if _, ok := k.links[Tunnel]; !ok {
		return errors.Join(k.addTunnel(), k.addFarEnds())
	}
	if !isTunnel(Tunnel, k.links[Tunnel]) {
		return fmt.Errorf("the device name %s is taken", Tunnel)
	}
	errs := []error{k.addFarEnds()}
	for name, l := range k.links {
		if !isTunnel(name, l) {
			continue
		}
		if mtu := k.tunnelMTU(l.kind); l.mtu != mtu {
			errs = append(errs, netlink.LinkSetMTU(l.handle(), mtu))
		}
		if !l.up {
			errs = append(errs, netlink.LinkSetUp(l.handle()))
		}
	}
	return errors.Join(errs...)
}

func (k *Kernel) addTunnel() error {
	kind := "ip6tnl"
	err := netlink.LinkAdd(&netlink.Ip6tnl{LinkAttrs: k.ip6tnlAttrs(Tunnel), FlowBased: true})
	if errors.Is(err, unix.EOPNOTSUPP) {
		kind = "vxlan"
		err = addGPE(k.tunnelMTU(kind))
	}
	if err != nil {
		return fmt.Errorf("make the tunnel, which needs the module ip6_tunnel or vxlan: %s: %w", kind, err)
	}
	k.log.Info("made the tunnel", "device", Tunnel, "kind", kind, "mtu", k.tunnelMTU(kind))
	return nil
}

// addGPE makes a VXLAN-GPE device, which netlink.Vxlan cannot describe.
func addGPE(mtu int) error {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Flags, header.Change = unix.IFF_UP, unix.IFF_UP
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, []byte("vxlan"))
	data := info.AddRtAttr(unix.IFLA_INFO_DATA, nil)
	data.AddRtAttr(unix.IFLA_VXLAN_GPE, nil)
	data.AddRtAttr(unix.IFLA_VXLAN_COLLECT_METADATA, []byte{1})
	data.AddRtAttr(unix.IFLA_VXLAN_LEARNING, []byte{0})
	data.AddRtAttr(unix.IFLA_VXLAN_PORT, []byte{gpePort >> 8, gpePort & 0xff})

	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_CREATE|unix.NLM_F_EXCL|unix.NLM_F_ACK)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(Tunnel)))
	request.AddData(nl.NewRtAttr(unix.IFLA_MTU, nl.Uint32Attr(uint32(mtu))))
	request.AddData(info)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// addFarEnds makes the devices that stand in for lightweight tunnels.
func (l *layout) addFarEnds() error {
	for _, node := range l.farEnds() {
		name, near, far := farEndName(node), l.endpoint(l.Self), l.endpoint(node)
		if device, ok := l.links[name]; ok && isTunnel(name, device) {
			if device.near == near && device.far == far {
				continue
			}
			if err := netlink.LinkDel(device.handle()); err != nil {
				return fmt.Errorf("delete %s: %w", name, err)
			}
			delete(l.links, name)
		}
		err := netlink.LinkAdd(&netlink.Ip6tnl{
			LinkAttrs: l.ip6tnlAttrs(name), Local: near.AsSlice(), Remote: far.AsSlice(),
			Ttl: rtnl.TunnelHopLimit, Flags: ignoreEncapLimit,
		})
		if err != nil {
			return fmt.Errorf("make the tunnel to %v: %w", node, err)
		}
	}
	return nil
}

func (l *layout) ip6tnlAttrs(name string) netlink.LinkAttrs {
	a := netlink.NewLinkAttrs()
	a.Name, a.MTU, a.Flags = name, l.tunnelMTU("ip6tnl"), net.FlagUp
	return a
}

func (l *layout) deleteSpareTunnels() error {
	wanted := map[string]bool{Tunnel: l.Self != 0, WireGuard: l.encrypts()}
	for _, node := range l.farEnds() {
		wanted[farEndName(node)] = true
	}
	var errs []error
	for name, device := range l.links {
		if (isTunnel(name, device) || isWireGuard(name, device)) && !wanted[name] {
			errs = append(errs, netlink.LinkDel(device.handle()))
			delete(l.links, name)
		}
	}
	return errors.Join(errs...)
}

// farEnds lists the nodes that need a device of their own, in order.
func (l *layout) farEnds() []mesh.NodeID {
	if !l.devicePerFarEnd {
		return nil
	}
	nodes := slices.AppendSeq(append(l.farGateways(), l.Root), maps.Values(l.Clients))
	for _, r := range l.Routes {
		nodes = append(nodes, r.Node)
	}
	return slices.DeleteFunc(inOrder(nodes), func(n mesh.NodeID) bool { return n == l.Self })
}

func (l *layout) tunnelMTU(kind string) int {
	added := overhead[kind]
	if l.encrypts() {
		added += wireGuardOverhead
	}
	mtu := maxTunnelMTU
	for _, name := range l.Backbone {
		if device, ok := l.links[name]; ok {
			mtu = min(mtu, device.mtu-added)
		}
	}
	return max(mtu, minTunnelMTU)
}

func farEndName(node mesh.NodeID) string { return Tunnel + strconv.Itoa(int(node)) }

func isTunnel(name string, l link) bool {
	return strings.HasPrefix(name, Tunnel) && overhead[l.kind] != 0
}
