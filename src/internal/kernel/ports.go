package kernel

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/mesh"
)

// The access devices' MAC, and what may pass between the ports of their bridges.

// macNote starts a note of a device's own MAC, as in "mac br0 02:00:00:00:00:01".
const macNote = "mac "

var chatterMeter = nft.Meter{Name: "chatter", Key: nft.ByMAC, PerSecond: 50, Bridged: true}

// Ports lists the ports of an access device, as of the last Set or Repair.
func (k *Kernel) Ports(bridge string) (ports []Device) {
	for _, name := range k.portsOf(bridge) {
		l := k.links[name]
		ports = append(ports, Device{Name: name, Index: l.index, MTU: l.mtu, Up: l.up && l.carrier})
	}
	return ports
}

func (l *layout) portsOf(bridges ...string) (names []string) {
	for name, port := range l.links {
		if port.master != 0 && slices.ContainsFunc(bridges, func(b string) bool {
			return l.links[b].index == port.master && l.links[b].kind == "bridge"
		}) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// setMACs gives the access devices the router's MAC, and others their own back.
func (k *Kernel) setMACs() (err error) {
	set := func(name string, mac mesh.MAC) {
		if failure := netlink.LinkSetHardwareAddr(k.links[name].handle(), mac[:]); failure != nil {
			err = errors.Join(err, fmt.Errorf("give %s the MAC %v: %w", name, mac, failure))
		}
	}
	// Neighbours must be able to tell backbone devices apart.
	shared := slices.DeleteFunc(slices.Clone(k.Access), func(name string) bool { return slices.Contains(k.Backbone, name) })
	for name, own := range k.ownMACs {
		_, present := k.links[name]
		if present && slices.Contains(shared, name) {
			continue
		}
		if delete(k.ownMACs, name); present {
			set(name, own)
		}
	}
	for _, name := range shared {
		if mac := k.links[name].mac; mac != (mesh.MAC{}) && mac != k.Plan.RouterMAC() {
			if _, noted := k.ownMACs[name]; !noted {
				k.ownMACs[name] = mac
			}
			set(name, k.Plan.RouterMAC())
		}
	}
	return err
}

// takeMACNotes returns the other notes.
func (k *Kernel) takeMACNotes(notes []string) []string {
	k.ownMACs = map[string]mesh.MAC{}
	return slices.DeleteFunc(notes, func(note string) bool {
		rest, ok := strings.CutPrefix(note, macNote)
		name, text, _ := strings.Cut(rest, " ")
		if mac := new(mesh.MAC); ok && mac.UnmarshalText([]byte(text)) == nil {
			k.ownMACs[name] = *mac
		}
		return ok
	})
}

func (k *Kernel) macNotes() (notes []string) {
	for _, name := range slices.Sorted(maps.Keys(k.ownMACs)) {
		notes = append(notes, macNote+name+" "+k.ownMACs[name].String())
	}
	return notes
}

func (l *layout) addPorts(r *nft.Ruleset) {
	if !slices.ContainsFunc(l.Access, func(name string) bool { return l.links[name].kind == "bridge" }) {
		return
	}
	var in, across, out rules
	for _, name := range l.Blocked {
		in.add(nft.In(name), nft.Drop)
		out.add(nft.Out(name), nft.Drop)
	}
	for _, name := range l.portsOf(l.Access...) {
		in.add(nft.In(name), nft.Goto("limit"))
		across.add(nft.In(name), nft.Goto("between"))
	}
	for _, f := range l.families() {
		set := l.bound(f)
		set.Bridged = true
		r.Sets = append(r.Sets, set)
	}
	r.Meters = append(r.Meters, chatterMeter)
	r.Chains = append(r.Chains,
		nft.Chain{Name: "in", Hook: nft.BridgeIn, Rules: in, Bridged: true},
		nft.Chain{Name: "limit", Rules: limitChatter(), Bridged: true},
		nft.Chain{Name: "across", Hook: nft.BridgeForward, Rules: across, Bridged: true},
		nft.Chain{Name: "between", Rules: l.betweenPorts(), Bridged: true},
		nft.Chain{Name: "out", Hook: nft.BridgeOut, Rules: out, Bridged: true})
}

// limitChatter keeps one client's flood out of the sockets that all share.
func limitChatter() (r rules) {
	r.add(nft.TCP, nft.Accept)
	for _, kind := range []nft.Clause{
		nft.ARP, nft.EtherType(mesh.BeaconType),
		nft.ICMPv6(icmpv6RouterSolicitation), nft.ICMPv6(icmpv6NeighborSolicitation), nft.ICMPv6(icmpv6NeighborAdvertisement),
		nft.ToUDP(portDHCPv4), nft.ToUDP(portDHCPv6), nft.ToUDP(portMDNS), nft.ToUDP(mesh.ControlPort),
	} {
		r.add(kind, chatterMeter.Over(), nft.Drop)
	}
	return r
}

// betweenPorts leaves to the node all that is said for the router or about the
// clients' addresses.
func (l *layout) betweenPorts() (r rules) {
	if l.Isolate {
		return rules{nft.Drop}
	}
	router := host(mesh.RouterLinkLocal)
	forbidden := []nft.Clause{
		nft.FromMAC(l.Plan.RouterMAC()), nft.From(router), nft.EtherType(mesh.BeaconType),
		nft.EtherType(unix.ETH_P_8021Q), nft.EtherType(unix.ETH_P_8021AD), // a second tag would hide the rest
		nft.ARPFrom(l.Plan.Clients), nft.ARPAbout(l.Plan.Clients),
		nft.FromUDP(portDHCPv4), nft.ToUDP(portDHCPv4 + 1), nft.FromUDP(portDHCPv6), nft.ToUDP(portDHCPv6 - 1),
		nft.ICMPv6(icmpv6RouterAdvertisement), nft.ICMPv6(icmpv6Redirect),
	}
	for _, kind := range []byte{icmpv6NeighborSolicitation, icmpv6NeighborAdvertisement} {
		forbidden = append(forbidden, nft.Rule(nft.ICMPv6(kind), nft.Target(l.Plan.Clients6())), nft.Rule(nft.ICMPv6(kind), nft.Target(router)))
	}
	for _, test := range forbidden {
		r.add(test, nft.Drop)
	}
	for _, f := range l.families() {
		r.add(bound(f).Has(), nft.Accept)
		r.add(nft.From(f.clients), nft.Drop)
		r.add(nft.From(f.nodes), nft.Drop)
	}
	return r
}
