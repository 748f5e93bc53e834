package doctor

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"meshcluster/internal/kernel"
)

// What a tunnel must carry, and should.
const (
	leastMTU = 1280 // IPv6's minimum
	fullMTU  = 1500
	roomyMTU = 1560 // a backbone MTU that is enough for either kind of tunnel
)

type device struct{ name, role string }

func (n *node) devices() (devices []device) {
	for _, b := range n.config.Backbones {
		devices = append(devices, device{b.Device, "backbone"})
	}
	for _, a := range n.config.Access {
		devices = append(devices, device{a.Device, "access"})
	}
	for _, u := range n.config.Uplinks {
		devices = append(devices, device{u.Device, "uplink"})
	}
	return devices
}

func checkDevices(n *node) (findings []Finding) {
	for _, d := range n.devices() {
		switch link, err := net.InterfaceByName(d.name); {
		case err != nil && d.role == "uplink": // PPP and modems come and go
			findings = append(findings, found(Warning, "ip link; "+n.editConfig(), "the uplink device %s does not exist", d.name))
		case err != nil:
			findings = append(findings, found(Fault, "ip link; "+n.editConfig(), "the %s device %s does not exist", d.role, d.name))
		case link.Flags&net.FlagUp == 0:
			findings = append(findings, found(Warning, "ip link set dev "+d.name+" up", "the %s device %s is down", d.role, d.name))
		}
	}
	return findings
}

func checkMTU(n *node) (findings []Finding) {
	overhead := 40
	if tunnelKind() == "vxlan" {
		overhead += 16
	}
	for _, b := range n.config.Backbones {
		switch link, err := net.InterfaceByName(b.Device); {
		case err != nil:
		case link.MTU < leastMTU+overhead:
			findings = append(findings, found(Fault, n.setMTU(b.Device, fullMTU),
				"the MTU of %s is %d, and the tunnel needs at least %d", b.Device, link.MTU, leastMTU+overhead))
		case link.MTU < fullMTU+overhead:
			findings = append(findings, found(Note, n.setMTU(b.Device, roomyMTU),
				"the MTU of %s is %d, so clients get %d and not %d; raise it on every node of that link, or on none", b.Device, link.MTU, link.MTU-overhead, fullMTU))
		}
	}
	return findings
}

// tunnelKind is empty while there is no tunnel.
func tunnelKind() string {
	link, err := netlink.LinkByName(kernel.Tunnel)
	if err != nil {
		return ""
	}
	return link.Type()
}

// setMTU goes through netifd where there is one, so that it lasts.
func (n *node) setMTU(name string, mtu int) string {
	if !n.openwrt {
		return fmt.Sprintf("ip link set dev %s mtu %d", name, mtu)
	}
	const set = "uci set network.%s.mtu=%d && uci commit network && service network reload"
	for _, s := range n.uciFile("network").Sections {
		if s.Type == "device" && s.Get("name") == name {
			return fmt.Sprintf(set, s.Name, mtu)
		}
	}
	return fmt.Sprintf("uci add network device && uci set network.@device[-1].name=%s && "+set, name, "@device[-1]", mtu)
}

func checkRanges(n *node) (findings []Finding) {
	plan := n.config.Mesh.Plan
	if n.state.Grant != nil {
		plan = n.state.Grant.Document.Settings.Plan
	}
	for _, u := range n.config.Uplinks {
		for _, subnet := range subnetsOf(u.Device) {
			for i, own := range []netip.Prefix{plan.Clients, plan.Nodes} {
				if option := [...]string{"client_range", "node_range"}[i]; own.Overlaps(subnet) {
					findings = append(findings, found(Fault, n.editConfig()+"  # on the manager",
						"the uplink %s is in %v, which overlaps the mesh's %s %v: renumber the uplink's network, or move the range", u.Device, subnet, option, own))
				}
			}
		}
	}
	return findings
}

func subnetsOf(name string) (subnets []netip.Prefix) {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return nil
	}
	addresses, _ := link.Addrs() // none, if it has just gone
	for _, a := range addresses {
		if p, err := netip.ParsePrefix(a.String()); err == nil {
			subnets = append(subnets, p.Masked())
		}
	}
	return subnets
}
