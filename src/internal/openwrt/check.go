package openwrt

import (
	"fmt"
	"slices"
	"strings"

	"meshcluster/internal/config"
	"meshcluster/internal/uci"
)

// A Fault is something wrong, and the command that mends it.
type Fault struct{ Problem, Remedy string }

const refit = "service meshcluster restart"

// Check finds what keeps a node that is in a mesh from fitting in. It finds
// nothing off OpenWrt.
func Check(root string, c *config.Config) []Fault {
	if Platform(root) != config.OpenWrt {
		return nil
	}
	s, err := readSystem(root)
	if err != nil {
		return []Fault{{err.Error(), "mend that file, then: " + refit}}
	}
	return slices.Concat(s.checkSections(root, c), s.checkBackbones(c), s.checkAccess(c), s.checkWAN(c))
}

func (s system) checkSections(root string, c *config.Config) (faults []Fault) {
	wanted := s.sections(Node{Config: c})
	for _, service := range services {
		found, _ := readSections(root, service.file) // readSystem could
		var missing []string
		for _, w := range wanted[service.file] {
			if !slices.ContainsFunc(found, func(f uci.Section) bool { return f.Name == w.name && w.is(&f) }) {
				missing = append(missing, w.typ+" "+w.name)
			}
		}
		if missing != nil && exists(configFile(root, service.file)) {
			faults = append(faults, Fault{fmt.Sprintf("missing or altered in /etc/config/%s: %s", service.file, strings.Join(missing, ", ")), refit})
		}
	}
	if faults == nil && firewallStarted(root) {
		// The zone's own chains prove nothing: a reload only empties old ones.
		input, _ := run(root, "usr/sbin/nft", "list", "chain", "inet", "fw4", "input")
		if !strings.Contains(string(input), "jump input_"+tunnelZone) {
			faults = append(faults, Fault{"the running firewall lacks the zone " + tunnelZone, "fw4 check && service firewall restart"})
		}
	}
	return faults
}

func (s system) checkBackbones(c *config.Config) (faults []Fault) {
	for _, b := range c.Backbones {
		if bridge := s.bridgeOf(b.Device); bridge != nil {
			faults = append(faults, Fault{
				fmt.Sprintf("backbone device %s is a port of %s, which gets its packets; free it, or name the bridge instead", b.Device, bridge.Get("name")),
				freePort(bridge, b.Device),
			})
		}
	}
	return faults
}

func (s system) checkAccess(c *config.Config) (faults []Fault) {
	for _, a := range c.Access {
		for _, port := range a.Ports {
			if bridge := s.bridgeOf(port); bridge != nil {
				faults = append(faults, Fault{fmt.Sprintf("access port %s is left in %s", port, bridge.Get("name")), freePort(bridge, port)})
			} else if networks := s.networksOn(port); len(networks) > 0 {
				faults = append(faults, Fault{fmt.Sprintf("access port %s is left to the network %s", port, networks[0]), change("delete", "network", networks[0])})
			}
		}
		networks := s.networksOn(a.Device)
		if pool := find(s.dhcp, "dhcp", func(d *uci.Section) bool {
			ignored, _ := uci.Bool(d.Get("ignore"))
			return !ignored && slices.Contains(networks, d.Get("interface"))
		}); pool != nil {
			faults = append(faults, Fault{"dnsmasq serves DHCP on access device " + a.Device + " too", change("set", "dhcp", pool.Name+".ignore=1")})
		}
		if zone := s.zoneOf(a.Device); !c.Node.AllowAdmin && strings.EqualFold(zone.Get("input"), "ACCEPT") {
			faults = append(faults, Fault{
				fmt.Sprintf("access device %s is in the zone %s, where a client that picks its own address reaches SSH and LuCI; close the zone, unless it is your own way in", a.Device, zone.Get("name")),
				change("set", "firewall", zone.Name+".input=REJECT"),
			})
		}
	}
	return faults
}

func (s system) checkWAN(c *config.Config) []Fault {
	if s.wanZone() != nil || find(s.network, "interface", func(n *uci.Section) bool { return n.Name == "wan" }) == nil ||
		!slices.ContainsFunc(c.Uplinks, func(u config.Uplink) bool { return u.Device == "" }) {
		return nil
	}
	return []Fault{{
		"the network wan is in no firewall zone, so the mesh cannot use it",
		"uci set firewall.wan=zone && uci set firewall.wan.name=wan && uci set firewall.wan.output=ACCEPT && " + change("add_list", "firewall", "wan.network=wan"),
	}}
}

func freePort(bridge *uci.Section, port string) string {
	return change("del_list", "network", bridge.Name+".ports="+port)
}

func change(verb, file, what string) string {
	return fmt.Sprintf("uci %s %s.%s && uci commit %[2]s && reload_config", verb, file, what)
}
