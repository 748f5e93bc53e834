package openwrt

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"

	"meshcluster/internal/config"
)

// resolverInterface exists only in the running netifd, which hands its
// resolvers to dnsmasq as it does those of a lease.
const resolverInterface = ownName + "_dns"

// An iface is what netifd says of one of its interfaces.
type iface struct {
	Name      string   `json:"interface"`
	Up        bool     `json:"up"`
	Device    string   `json:"l3_device"`
	Routes    []route  `json:"route"`
	Resolvers []string `json:"dns-server"`
}

type route struct {
	Target string `json:"target"`
	Mask   int    `json:"mask"`
}

func ubus(root string, call ...string) ([]byte, error) {
	return run(root, "bin/ubus", append([]string{"-t", "5", "call"}, call...)...)
}

func readInterfaces(root string) ([]iface, error) {
	out, err := ubus(root, "network.interface", "dump")
	if err != nil {
		return nil, err
	}
	return parseInterfaces(out)
}

func parseInterfaces(dump []byte) ([]iface, error) {
	var all struct {
		Interfaces []iface `json:"interface"`
	}
	if err := json.Unmarshal(dump, &all); err != nil {
		return nil, fmt.Errorf("netifd's list of interfaces: %w", err)
	}
	return slices.DeleteFunc(all.Interfaces, func(i iface) bool { return !i.Up }), nil
}

// wanNetworks includes a modem or a Wi-Fi client that shares wan's zone.
func (s system) wanNetworks() []string {
	return append([]string{"wan"}, words(s.wanZone(), "network")...)
}

// WAN lists the devices by which wan and the rest of its zone have an IPv4
// default route now.
func WAN(root string) (devices []string, err error) {
	s, err := readSystem(root)
	if err != nil {
		return nil, err
	}
	interfaces, err := readInterfaces(root)
	for _, name := range s.wanNetworks() {
		for _, i := range interfaces {
			// netifd puts what 464XLAT or a modem obtains on NAME_4.
			if (i.Name == name || i.Name == name+"_4") && slices.Contains(i.Routes, route{"0.0.0.0", 0}) && !slices.Contains(devices, i.Device) {
				devices = append(devices, i.Device)
			}
		}
	}
	return devices, err
}

// WithWAN returns a copy of c in which the uplink that names no device is one
// uplink for each of wan that has no other role.
func WithWAN(c *config.Config, wan []string) *config.Config {
	taken := func(device string) bool {
		return slices.ContainsFunc(c.Backbones, func(b config.Backbone) bool { return b.Device == device }) ||
			slices.ContainsFunc(c.Access, func(a config.Access) bool { return a.Device == device }) ||
			slices.ContainsFunc(c.Uplinks, func(u config.Uplink) bool { return u.Device == device })
	}
	found := *c
	found.Uplinks = nil
	for _, u := range c.Uplinks {
		if u.Device != "" {
			found.Uplinks = append(found.Uplinks, u)
			continue
		}
		for _, u.Device = range wan {
			if !taken(u.Device) {
				found.Uplinks = append(found.Uplinks, u)
			}
		}
	}
	return &found
}

// setResolvers yields to a resolver that is not an uplink's, such as one on the
// LAN: dnsmasq would share the queries between it and ours.
func (s system) setResolvers(root string, n Node) error {
	interfaces, err := readInterfaces(root)
	if err != nil {
		return err
	}
	operators := func(i iface) bool {
		return len(i.Resolvers) > 0 && i.Name != resolverInterface &&
			!slices.ContainsFunc(s.wanNetworks(), func(name string) bool { return i.Name == name || i.Name == name+"_4" || i.Name == name+"_6" }) &&
			!slices.ContainsFunc(n.Config.Uplinks, func(u config.Uplink) bool { return u.Device == i.Device })
	}
	if slices.ContainsFunc(interfaces, operators) {
		n.Resolvers = nil
	}
	return offerResolvers(root, interfaces, n.Resolvers)
}

func offerResolvers(root string, interfaces []iface, resolvers []netip.Addr) error {
	var offered, wanted []string
	if i := slices.IndexFunc(interfaces, func(i iface) bool { return i.Name == resolverInterface }); i >= 0 {
		offered = interfaces[i].Resolvers
	}
	for _, r := range resolvers {
		wanted = append(wanted, r.String())
	}
	if slices.Equal(slices.Sorted(slices.Values(offered)), slices.Sorted(slices.Values(wanted))) {
		return nil
	}
	if wanted == nil {
		// A dynamic interface goes when it is down, so its own object would not answer.
		_, err := ubus(root, "network.interface", "down", `{"interface":"`+resolverInterface+`"}`)
		return err
	}
	request, err := json.Marshal(map[string]any{"name": resolverInterface, "proto": "none", "device": "lo", "dns": wanted})
	if err == nil {
		_, err = ubus(root, "network", "add_dynamic", string(request))
	}
	return err
}
