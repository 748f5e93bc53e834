package kernel

import (
	"net/netip"
	"slices"

	"meshcluster/internal/kernel/nft"
	"meshcluster/internal/kernel/rtnl"
)

// What an access device holds, and what is let in from it.

func (l *layout) routerAddresses(add func(device string, p netip.Prefix)) {
	for _, name := range l.Access {
		for _, f := range l.families() {
			add(name, netip.PrefixFrom(f.router, f.clients.Bits()))
		}
	}
}

func (l *layout) clientRoutes() (list []rtnl.Object) {
	for addr, node := range l.Clients {
		if node != l.Self {
			list = append(list, l.tunnelled(clientTable, host(addr), node))
		}
	}
	for _, f := range l.families() {
		rest := rtnl.Route{Table: clientTable, To: f.clients}
		if len(l.Access) == 0 {
			rest = l.tunnelled(clientTable, f.clients, l.Root)
		} else if i := slices.IndexFunc(l.Access, func(name string) bool { return l.usable(name) != 0 }); i >= 0 {
			rest.Device = l.usable(l.Access[i])
		}
		list = append(list, rest, lookUp(f.clients, clientTable))
	}
	return list
}

// fromClients sees packets from the access devices before they are routed.
func (l *layout) fromClients() (r rules) {
	tag := l.Plan.ProbeTag()
	for _, f := range l.families() {
		r.add(nft.EchoRequest(f.self, tag[:]), nft.Drop)
	}
	r.add(nft.Jump("demand"))
	for _, f := range l.families() {
		r.add(nft.From(f.clients), nft.Goto("pin"))
	}
	return r
}
