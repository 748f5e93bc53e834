package kernel

import (
	"math"
	"slices"

	"github.com/mdlayher/netlink"
	links "github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// Event is a Disturbed, a Sent, a Heard, a Demand, an Outbound, or news of clients.
type Event interface{ event() }

// Disturbed says that Repair may have work: a device, an address, a default
// route or something of ours was changed by someone else, or such news was lost.
type Disturbed struct{}

// Sent says that a packet for a locator left for a neighbour. The first comes
// at once, and then at most two a second for each neighbour.
type Sent struct{ To mesh.Peer }

// Heard says that a packet for a locator came from a neighbour, at most ten
// times a second for each. A device with no MAC gives none.
type Heard struct{ From mesh.Peer }

// Demand says that this node or one of its clients sent to a node's address,
// with or without a route, at most once a second for each address.
type Demand struct{ Node mesh.NodeID }

// Outbound says that this node or its clients send to the internet, about once a
// second for each family, if there is a choice of gateways.
type Outbound struct{}

func (Outbound) event()  {}
func (Disturbed) event() {}
func (Sent) event()      {}
func (Heard) event()     {}
func (Demand) event()    {}

// traffic turns a sampled packet into an event, or nil.
func (l *layout) traffic(m netlink.Message) Event {
	s, ok := nft.ParseSample(m)
	if !ok || l.Self == 0 {
		return nil
	}
	node, isNode := l.Plan.NodeOf(s.To)
	switch s.Meter {
	case heardMeter.Name:
		if name := nameOf(l.links, s.Device); name != "" {
			return Heard{mesh.Peer{Device: name, Addr: s.MAC.LinkLocal()}}
		}
	case sentMeter.Name:
		// A sample does not carry its next hop.
		if i, ok := slices.BinarySearchFunc(l.Routes, backbone.Route{Node: node}, byNode); ok && isNode {
			return Sent{l.Routes[i].Via}
		}
	case outboundMeter.Name:
		return Outbound{}
	case demand4Meter.Name, demand6Meter.Name:
		if isNode && node != l.Self {
			return Demand{node}
		}
	}
	return l.clientEvent(s)
}

// disturbedBy judges a routing notification. Those about devices and IPv6
// addresses do not say who caused them, so their content has to.
func (l *layout) disturbedBy(m netlink.Message) bool {
	switch kind := m.Header.Type; kind {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		// Bridges report on their ports in a family of their own.
		if len(m.Data) < unix.SizeofIfInfomsg || m.Data[0] != unix.AF_UNSPEC {
			return false
		}
		device, err := links.LinkDeserialize(nil, m.Data)
		if err != nil {
			return true
		}
		known := l.links[device.Attrs().Name]
		if kind == unix.RTM_DELLINK {
			return known.index == device.Attrs().Index
		}
		// A new device, ours too, is announced as down, with every flag changed.
		if nl.DeserializeIfInfomsg(m.Data).Change == math.MaxUint32 {
			return known.index != device.Attrs().Index
		}
		return known != linkOf(device)
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		a, ok := rtnl.ParseAddress(m.Data)
		if !ok || a.Prefix.Addr().Is4() {
			return ok
		}
		if a.Prefix.Addr().IsGlobalUnicast() && slices.Contains(l.uplinkNames(), nameOf(l.links, a.Device)) {
			return slices.Contains(l.foreign, a) == (kind == unix.RTM_DELADDR) // not a mere renewal
		}
		return kind == unix.RTM_DELADDR && slices.Contains(l.addresses(), rtnl.Object(a))
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		r, ours := rtnl.ParseRoute(m.Data)
		return ours || isOurTable(r.Table) || r.IsMainDefault() && len(l.Uplinks) > 0
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		_, ours := rtnl.ParseRule(m.Data)
		return ours
	case unix.RTM_NEWNEIGH: // deletion, too, starts with a change of state
		n, ours := rtnl.ParseNeighbor(m.Data)
		return !ours && slices.Contains(l.neighbors(), rtnl.Object(n))
	case unix.RTM_NEWNETCONF:
		return l.Self != 0 && stopsForwarding(m.Data)
	}
	return false
}

// stopsForwarding reports whether a message turns off forwarding on all devices.
func stopsForwarding(netconf []byte) bool {
	const ( // from linux/netconf.h
		sizeofHeader   = 4
		attrDevice     = 1
		attrForwarding = 2
		allDevices     = -1
	)
	d, err := netlink.NewAttributeDecoder(netconf[min(sizeofHeader, len(netconf)):])
	var all, off bool
	for err == nil && d.Next() {
		all = all || d.Type() == attrDevice && d.Int32() == allDevices
		off = off || d.Type() == attrForwarding && d.Int32() == 0
	}
	return all && off
}
