package openwrt

import (
	"slices"
	"strings"

	"meshcluster/internal/config"
	"meshcluster/internal/uci"
)

// ownName is the name of our network, and begins that of every section of ours.
const ownName = "meshcluster"

func ours(section string) bool { return section == ownName || strings.HasPrefix(section, ownName+"_") }

type section struct {
	typ, name string
	options   []uci.Option
}

// newSection takes options as pairs of name and value, and skips empty ones.
func newSection(typ, name string, pairs ...string) section {
	s := section{typ: typ, name: name}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			s.options = append(s.options, uci.NewOption(pair[0], pair[1]))
		}
	}
	return s
}

func (s section) withList(name string, values ...string) section {
	if len(values) > 0 {
		s.options = append(s.options, uci.NewList(name, values...))
	}
	return s
}

func (s section) is(found *uci.Section) bool {
	return found != nil && found.Type == s.typ && len(found.Options) == len(s.options) &&
		!slices.ContainsFunc(s.options, func(o uci.Option) bool { return !slices.Equal(found.Option(o.Name).Texts(), o.Texts()) })
}

// sections lists what a node needs, by file.
func (s system) sections(n Node) map[string][]section {
	wanted := map[string][]section{"firewall": s.firewallSections(n)}
	for _, a := range n.Config.Access {
		if a.Device != config.OwnBridge {
			continue
		}
		// To take a port from the LAN could shut the operator out.
		ports := slices.DeleteFunc(slices.Clone(a.Ports), s.inUse)
		wanted["network"] = []section{
			newSection("device", ownName+"_bridge", "name", a.Device, "type", "bridge", "bridge_empty", "1").withList("ports", ports...),
			newSection("interface", ownName, "device", a.Device, "proto", "none"),
		}
		wanted["dhcp"] = []section{
			newSection("dhcp", ownName, "interface", ownName, "ignore", "1", "ra", "disabled", "dhcpv6", "disabled", "ndp", "disabled"),
		}
	}
	return wanted
}
