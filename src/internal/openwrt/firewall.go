package openwrt

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"meshcluster/internal/config"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/uci"
)

// Our zones. LuCI allows a zone's name 11 characters.
const (
	backboneZone = "mc_backbone"
	tunnelZone   = "mc_tunnel"
	accessZone   = "mc_access"
	anyZone      = "*"
)

const (
	tunnelProtocols = "4 41 udp icmp" // IPv4 and IPv6 in IPv6, what uses the ports below, and errors
	vxlanPort       = "4790"
	wireGuardPort   = "26900"
)

const noOffload = "/usr/share/meshcluster/no-offload.nft"

// A firewall is our sections of /etc/config/firewall. They say which zones may
// talk at all; the kernel package's table decides about each packet.
type firewall struct {
	system
	Node
	list []section
}

func (s system) firewallSections(n Node) []section {
	f := firewall{system: s, Node: n}
	f.add(newSection("include", ownName+"_no_offload", "type", "nftables", "path", noOffload, "position", "table-pre"))
	f.backbone()
	f.zone(tunnelZone, f.clientInput(), "ACCEPT", kernel.Tunnel+"*")
	f.rule("tunnel_services", "src", tunnelZone, "proto", "tcp udp icmp", "dest_port", "53")
	f.uplinks(append(f.access(), tunnelZone))
	return f.list
}

// backbone's rules name the device and not its zone, so that they open nothing
// else in one of the operator's.
func (f *firewall) backbone() {
	unzoned := []string{kernel.WireGuard}
	for _, b := range f.Config.Backbones {
		if f.zoneOf(b.Device) == nil {
			unzoned = append(unzoned, b.Device)
		}
	}
	f.zone(backboneZone, "REJECT", "REJECT", unzoned...)
	f.rule("encrypted", "src", backboneZone, "device", kernel.WireGuard, "direction", "in", "family", "ipv6", "proto", tunnelProtocols, "dest_port", vxlanPort)
	for _, b := range f.Config.Backbones {
		allow := func(name string, match ...string) {
			f.rule(name+"_"+b.Device, append([]string{"src", anyZone, "device", b.Device, "direction", "in", "family", "ipv6"}, match...)...)
		}
		allow("control", "src_ip", "fe80::/10", "proto", "udp icmp", "dest_port", "269")
		if f.Plan.ULA.IsValid() {
			locators := f.Plan.Locators().String()
			allow("tunnels", "dest_ip", locators, "proto", tunnelProtocols, "dest_port", vxlanPort+" "+wireGuardPort)
			allow("transit", "dest", anyZone, "dest_ip", locators, "proto", "all")
		}
	}
}

// access returns the zones that hold clients.
func (f *firewall) access() (zones []string) {
	var unzoned []string
	for _, a := range f.Config.Access {
		zone := cmp.Or(f.zoneOf(a.Device).Get("name"), accessZone)
		from := []string{"src", zone, "device", a.Device, "direction", "in"}
		f.rule("services_"+a.Device, append(from, "proto", "tcp udp icmp", "dest_port", "53")...)
		f.rule("dhcp_"+a.Device, append(from, "proto", "udp", "dest_port", "67 547")...)
		if zone == accessZone {
			unzoned = append(unzoned, a.Device)
		} else if !f.Config.Node.AllowAdmin && f.Plan.Clients.IsValid() {
			// By address, since the operator may come in by this device too.
			f.rule("no_admin_"+a.Device, append(from, "src_ip", f.Plan.Clients.String()+" "+f.Plan.Clients6().String(), "proto", "tcp", "dest_port", "!53", "target", "REJECT")...)
		}
		f.forward(zone, tunnelZone)
		f.forward(tunnelZone, zone)
		for _, other := range zones {
			f.forward(zone, other)
			f.forward(other, zone)
		}
		zones = append(zones, zone)
	}
	f.zone(accessZone, f.clientInput(), "ACCEPT", unzoned...)
	return zones
}

func (f *firewall) uplinks(inside []string) {
	for _, u := range f.Config.Uplinks {
		zone := f.wanZone()
		if u.Device != "" {
			zone = f.zoneOf(u.Device)
		}
		for _, src := range inside {
			if zone != nil {
				f.forward(src, zone.Get("name"))
			} else if u.Device != "" {
				f.rule(src+"_to_"+u.Device, "src", src, "dest", anyZone, "device", u.Device, "direction", "out", "proto", "all")
			}
			for _, network := range u.Networks {
				f.rule(src+"_to_"+network.String(), "src", src, "dest", anyZone, "dest_ip", network.String(), "proto", "all")
			}
		}
		if f.Plan.ULA.IsValid() && (zone != nil || u.Device != "") {
			f.routed(u, zone)
		}
	}
}

// routed lets the outside reach clients that keep their addresses on an uplink,
// and exempts them from the zone's masquerading.
func (f *firewall) routed(u config.Uplink, zone *uci.Section) {
	for family, clients := range []netip.Prefix{mesh.IPv4: f.Plan.Clients, mesh.IPv6: f.Plan.Clients6()} {
		if !u.Routed[family] {
			continue
		}
		version := []string{mesh.IPv4: "ipv4", mesh.IPv6: "ipv6"}[family]
		name, src := version+"_"+cmp.Or(u.Device, "wan"), cmp.Or(zone.Get("name"), anyZone)
		f.rule("routed_"+name, "src", src, "device", u.Device, "dest", anyZone, "dest_ip", clients.String(), "proto", "all")
		if zone != nil {
			f.add(newSection("nat", sectionName("no_nat_"+name),
				"src", src, "device", u.Device, "family", version, "src_ip", clients.String(), "proto", "all", "target", "ACCEPT"))
		}
	}
}

func (f *firewall) clientInput() string {
	if f.Config.Node.AllowAdmin {
		return "ACCEPT"
	}
	return "REJECT"
}

func (f *firewall) zone(name, input, forward string, devices ...string) {
	if len(devices) > 0 {
		f.add(newSection("zone", sectionName(name), "name", name, "input", input, "output", "ACCEPT", "forward", forward).withList("device", devices...))
	}
}

func (f *firewall) forward(src, dest string) {
	if src != dest {
		f.add(newSection("forwarding", sectionName(src+"_to_"+dest), "src", src, "dest", dest))
	}
}

// rule accepts, unless the last option is a target. Ports bind only TCP and UDP.
func (f *firewall) rule(name string, options ...string) {
	if options[len(options)-2] != "target" {
		options = append(options, "target", "ACCEPT")
	}
	name = sectionName(name)
	f.add(newSection("rule", name, append([]string{"name", name}, options...)...))
}

func (f *firewall) add(s section) {
	if !slices.ContainsFunc(f.list, func(other section) bool { return other.name == s.name }) {
		f.list = append(f.list, s)
	}
}

// sectionName spells out what a section's name cannot hold, so that eth0.1 and
// eth0-1 stay apart.
func sectionName(text string) string {
	var name strings.Builder
	for _, c := range []byte(ownName + "_" + text) {
		if c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z' {
			name.WriteByte(c)
		} else {
			name.WriteString("_" + strconv.FormatUint(uint64(c), 16) + "_")
		}
	}
	return name.String()
}
