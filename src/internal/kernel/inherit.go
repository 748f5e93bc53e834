package kernel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"meshcluster/internal/backbone"
	"meshcluster/internal/kernel/rtnl"
	"meshcluster/internal/mesh"
)

// Inherited reads back what an earlier daemon left, and is zero on a clean
// kernel. Of the Internet it finds the preferred gateways, and the other nodes
// that are gateways of either family.
func (k *Kernel) Inherited() (self mesh.NodeID, f Forwarding, err error) {
	links, linkErr := readLinks()
	found, err := k.read()
	if err = errors.Join(linkErr, err); err != nil {
		return 0, f, err
	}
	for _, a := range found.addresses {
		if a.Device == links[Tunnel].index && a.Prefix.Addr().Is6() {
			self = numberIn(a.Prefix.Addr())
		}
	}
	if self == 0 {
		return 0, f, nil
	}
	for _, n := range found.neighbors {
		f.Neighbors = append(f.Neighbors, mesh.Peer{Device: nameOf(links, n.Device), Addr: n.MAC.LinkLocal()})
	}
	for _, r := range found.routes {
		f.inherit(r, links)
	}
	for _, r := range found.rules {
		if r.Priority == preferredPriority {
			f.Internet[r.Family].Preferred = gatewayOf(r.Table, self)
		}
	}
	for family := range f.Internet {
		f.Internet[family].Gateways = slices.Sorted(maps.Keys(found.marks()))
	}
	for _, r := range found.rules {
		if r.Priority == networkPriority {
			if f.Networks == nil {
				f.Networks = map[netip.Prefix]mesh.NodeID{}
			}
			f.Networks[r.To] = gatewayOf(r.Table, self)
		}
	}
	if _, ok := links[WireGuard]; ok {
		if _, f.Keys, err = readWireGuard(); err != nil {
			return 0, Forwarding{}, err
		}
	}
	slices.SortFunc(f.Routes, byNode)
	slices.SortFunc(f.Neighbors, func(a, b mesh.Peer) int {
		return cmp.Or(cmp.Compare(a.Device, b.Device), a.Addr.Compare(b.Addr))
	})
	return self, f, nil
}

func (f *Forwarding) inherit(r rtnl.Route, links map[string]link) {
	device, to := nameOf(links, r.Device), r.To.Addr()
	far := numberIn(cmp.Or(r.Far, links[device].far))
	switch {
	case r.Table == locatorTable && r.Via.IsValid():
		f.Routes = append(f.Routes, backbone.Route{Node: numberIn(to), Endpoint: to, Via: mesh.Peer{Device: device, Addr: r.Via}})
	case r.Table == nodeTable && !r.To.IsSingleIP():
		f.Root = far
	case r.Table == clientTable && r.To.IsSingleIP() && far != 0:
		if f.Clients == nil {
			f.Clients = map[netip.Addr]mesh.NodeID{}
		}
		f.Clients[to] = far
	}
}

// numberIn finds the node in a locator or an IPv6 address, whatever the plan.
func numberIn(a netip.Addr) mesh.NodeID {
	b := a.As16()
	return mesh.NodeID(binary.BigEndian.Uint16(b[14:]))
}

// holdings are our objects in the kernel, and other people's addresses and
// default routes.
type holdings struct {
	addresses, foreign []rtnl.Address
	neighbors          []rtnl.Neighbor
	residents          []rtnl.Resident
	routes, defaults   []rtnl.Route
	rules              []rtnl.Rule
}

func (k *Kernel) read() (h holdings, err error) {
	var errs [5]error
	var addresses []rtnl.Address
	addresses, errs[0] = k.routing.Addresses()
	h.neighbors, errs[1] = k.routing.Neighbors()
	h.routes, h.defaults, errs[2] = k.routing.Routes()
	h.rules, errs[3] = k.routing.Rules()
	h.residents, errs[4] = k.routing.Residents()
	if err := errors.Join(errs[:]...); err != nil {
		return h, fmt.Errorf("read the kernel's routing: %w", err)
	}
	for _, a := range addresses {
		if a.Foreign {
			h.foreign = append(h.foreign, a)
		} else {
			h.addresses = append(h.addresses, a)
		}
	}
	return h, nil
}

func (h holdings) objects() []rtnl.Object {
	return slices.Concat(asObjects(h.addresses), asObjects(h.neighbors), asObjects(h.residents), asObjects(h.routes), asObjects(h.rules))
}

func asObjects[T rtnl.Object](list []T) []rtnl.Object {
	objects := make([]rtnl.Object, len(list))
	for i, o := range list {
		objects[i] = o
	}
	return objects
}

func (h holdings) marks() marks {
	found := marks{}
	for _, r := range h.rules {
		if m := mark(r.Mark >> 24); r.Priority == pinnedPriority && m != unmarked && m <= maxGateways {
			found[gatewayOf(r.Table, 0)] = m
		}
	}
	return found
}
