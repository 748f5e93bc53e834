package config

import (
	"errors"
	"fmt"
	"net/netip"

	"meshcluster/internal/mesh"
	"meshcluster/internal/uci"
)

// Bounds on lists.
const (
	maxProbes  = 8
	maxDNS     = 8
	maxPorts   = 32
	maxServers = 4
)

var sectionTypes = map[string]func(*reader, *uci.Section){
	"node":     (*reader).node,
	"backbone": (*reader).backbone,
	"access":   (*reader).access,
	"uplink":   (*reader).uplink,
	"mesh":     (*reader).mesh,
	"host":     (*reader).host,
}

func (r *reader) node(s *uci.Section) {
	r.single(s, options{
		"name":        one(&r.Node.Name, label),
		"log_level":   one(&r.Node.LogLevel, oneOf("debug", "info", "warn", "error")),
		"gateway":     one(&r.Node.Gateway, onOrOff),
		"allow_admin": one(&r.Node.AllowAdmin, onOrOff),
	})
}

func (r *reader) backbone(s *uci.Section) {
	var b Backbone
	enabled := r.role(s, &b.Device, options{
		"medium":   one(&b.Medium, medium),
		"protocol": one(new(string), protocol),
		"radio":    unsupported("set the radio up as an 802.11s mesh point and name that device in option device"),
	})
	if enabled {
		r.Backbones = append(r.Backbones, b)
		if len(r.Backbones) == MaxBackbones+1 {
			r.fail(s.Line, fmt.Errorf("too many backbone sections; at most %d are allowed", MaxBackbones))
		}
	}
}

func (r *reader) access(s *uci.Section) {
	var a Access
	if r.platform == OpenWrt {
		a.Device = OwnBridge
	}
	enabled := r.role(s, &a.Device, options{
		"port":  list(&a.Ports, maxPorts, deviceName),
		"radio": unsupported("put the access point in a bridge and name that bridge in option device"),
	})
	if len(a.Ports) > 0 && a.Device != "" && (r.platform != OpenWrt || a.Device != OwnBridge) {
		r.fail(lineOf(s, "port"), errors.New("port is for the bridge that meshcluster makes on OpenWrt, where no device is named; add ports to your own bridge yourself"))
	}
	if enabled {
		r.Access = append(r.Access, a)
		for _, port := range a.Ports {
			r.claim(s, "port", port)
		}
	}
}

func defaultUplink() Uplink {
	// Three operators' anycast resolvers, so that no one outage counts.
	return Uplink{Weight: 1, Probes: []netip.Addr{
		netip.AddrFrom4([4]byte{1, 1, 1, 1}),
		netip.AddrFrom4([4]byte{8, 8, 8, 8}),
		netip.AddrFrom4([4]byte{9, 9, 9, 9}),
		netip.MustParseAddr("2606:4700:4700::1111"),
		netip.MustParseAddr("2001:4860:4860::8888"),
		netip.MustParseAddr("2620:fe::fe"),
	}}
}

func (r *reader) uplink(s *uci.Section) {
	u := defaultUplink()
	enabled := r.role(s, &u.Device, options{
		"probe":      list(&u.Probes, maxProbes, hostOfEitherFamily),
		"backup":     one(&u.Backup, onOrOff),
		"weight":     one(&u.Weight, weight),
		"capacity":   one(&u.CapacityKbit, capacity),
		"nat":        one(&u.Routed[mesh.IPv4], offOrOn),
		"nat6":       one(&u.Routed[mesh.IPv6], offOrOn),
		"announce":   list(&u.Networks, mesh.MaxNetworks, network),
		"allow_home": one(&u.AllowHome, onOrOff),
	})
	if enabled {
		r.Uplinks = append(r.Uplinks, u)
	}
}

func (r *reader) mesh(s *uci.Section) {
	m := &r.Mesh
	r.single(s, options{
		"name":           one(&m.Name, label),
		"metric":         one(&m.Metric, oneOf(mesh.ETT, mesh.ETX, mesh.Airtime, mesh.Hops)),
		"client_range":   one(&m.Plan.Clients, addressRange(8, 24)),
		"node_range":     one(&m.Plan.Nodes, addressRange(16, 24)),
		"dns":            list(&m.DNS, maxDNS, hostOfEitherFamily),
		"dhcp_server":    list(&m.DHCPServers, maxServers, hostOfEitherFamily),
		"lease_time":     one(&m.LeaseSeconds, leaseTime),
		"client_prefix6": one(&m.Plan.Global, globalSubnet),
		"balance":        one(&m.PerClient, perClient),
		"encrypt":        one(&m.Encrypt, onOrOff),
		"isolate":        one(&m.Isolate, onOrOff),
	})
	if m.Plan.Clients.Overlaps(m.Plan.Nodes) {
		r.fail(max(lineOf(s, "client_range"), lineOf(s, "node_range")), fmt.Errorf(
			"client_range %v overlaps node_range %v; move one of them", m.Plan.Clients, m.Plan.Nodes))
	}
}
