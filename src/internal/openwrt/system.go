package openwrt

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"meshcluster/internal/uci"
)

// A system is the operator's own sections. What we add depends on these and on
// nothing that is running, so a link that comes and goes never writes the flash.
type system struct{ network, firewall, dhcp, wireless []uci.Section }

func configFile(root, name string) string { return under(root, "etc/config/"+name) }

func readSystem(root string) (s system, err error) {
	theirs := func(name string) []uci.Section {
		all, readErr := readSections(root, name)
		err = errors.Join(err, readErr)
		return slices.DeleteFunc(all, func(s uci.Section) bool { return ours(s.Name) })
	}
	s = system{theirs("network"), theirs("firewall"), theirs("dhcp"), theirs("wireless")}
	return s, err
}

func readSections(root, name string) ([]uci.Section, error) {
	text, err := os.ReadFile(configFile(root, name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	f, err := uci.Parse(configFile(root, name), text)
	if err != nil {
		return nil, err
	}
	return f.Sections, nil
}

// words reads a list, which OpenWrt also takes as one option with spaces.
func words(s *uci.Section, option string) []string { return strings.Fields(s.Get(option)) }

func find(sections []uci.Section, typ string, match func(*uci.Section) bool) *uci.Section {
	for i := range sections {
		s := &sections[i]
		if enabled, set := uci.Bool(s.Get("enabled")); s.Type == typ && (enabled || !set) && match(s) {
			return s
		}
	}
	return nil
}

// networksOn names the interfaces of /etc/config/network that are on a device.
func (s system) networksOn(device string) (names []string) {
	for _, n := range s.network {
		// The last two are netifd's names for a tunnel and for an old-style bridge.
		if n.Type == "interface" && slices.Contains([]string{n.Get("device"), n.Get("ifname"), n.Name, n.Get("proto") + "-" + n.Name, "br-" + n.Name}, device) {
			names = append(names, n.Name)
		}
	}
	return append(names, words(find(s.wireless, "wifi-iface", func(w *uci.Section) bool { return w.Get("ifname") == device }), "network")...)
}

// zoneOf finds the operator's zone for a device, or nil. Where netifd chooses
// the name, as for a radio with no ifname, it may miss one. Ours then has the
// device too, and loses by coming later in the file.
func (s system) zoneOf(device string) *uci.Section {
	networks := s.networksOn(device)
	return find(s.firewall, "zone", func(z *uci.Section) bool {
		return slices.ContainsFunc(words(z, "network"), func(n string) bool { return slices.Contains(networks, n) }) ||
			slices.ContainsFunc(words(z, "device"), func(pattern string) bool {
				matched, _ := path.Match(strings.Replace(pattern, "+", "*", 1), device)
				return matched
			})
	})
}

// wanZone is the zone of the network wan, or else the one of that name, or nil.
func (s system) wanZone() *uci.Section {
	if z := find(s.firewall, "zone", func(z *uci.Section) bool { return slices.Contains(words(z, "network"), "wan") }); z != nil {
		return z
	}
	return find(s.firewall, "zone", func(z *uci.Section) bool { return z.Get("name") == "wan" })
}

// bridgeOf finds the operator's bridge that has a device as a port, or nil.
func (s system) bridgeOf(device string) *uci.Section {
	return find(s.network, "device", func(d *uci.Section) bool { return slices.Contains(words(d, "ports"), device) })
}

// inUse reports whether the operator has a job for a device.
func (s system) inUse(device string) bool {
	return s.bridgeOf(device) != nil || len(s.networksOn(device)) > 0
}
