package nft

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshcluster/internal/mesh"
)

// What is Bridged goes into a second table, which sees the frames on bridges' ports.
var bridgeTable = &nftables.Table{Family: nftables.TableFamilyBridge, Name: table.Name}

// The hooks of Bridged chains.
var (
	BridgeIn      = Hook{nftables.ChainTypeFilter, nftables.ChainHookPrerouting, bridgeFilter}
	BridgeForward = Hook{nftables.ChainTypeFilter, nftables.ChainHookForward, bridgeFilter}
	BridgeOut     = Hook{nftables.ChainTypeFilter, nftables.ChainHookPostrouting, bridgeFilter}

	bridgeFilter = nftables.ChainPriorityRef(-200)
)

// ARP is for Bridged chains.
var ARP = EtherType(unix.ETH_P_ARP)

// EtherType matches a frame's protocol.
func EtherType(kind uint16) Clause { return meta(expr.MetaKeyPROTOCOL, half(kind)...) }

// FromMAC matches a frame's source.
func FromMAC(mac mesh.MAC) Clause { return Rule(ByMAC.load, Clause{equal(mac[:]...)}) }

// ARPFrom matches the address that an ARP packet speaks for.
func ARPFrom(p netip.Prefix) Clause {
	return Rule(ARP, inPrefix(p, load(expr.PayloadBaseNetworkHeader, 14, 4)))
}

// ARPAbout matches the address that an ARP packet is about.
func ARPAbout(p netip.Prefix) Clause {
	return Rule(ARP, inPrefix(p, load(expr.PayloadBaseNetworkHeader, 24, 4)))
}

// Target matches the address that a message of neighbour discovery is about.
func Target(p netip.Prefix) Clause { return inPrefix(p, load(expr.PayloadBaseTransportHeader, 8, 16)) }

func tableFor(bridged bool) *nftables.Table {
	if bridged {
		return bridgeTable
	}
	return table
}

// onBridge tells IP versions apart by EtherType, as a bridge has to.
func onBridge(rule Clause) Clause {
	rule = slices.Clone(rule)
	for i, e := range rule {
		if m, ok := e.(*expr.Meta); ok && m.Key == expr.MetaKeyNFPROTO {
			kind := uint16(unix.ETH_P_IPV6)
			if rule[i+1].(*expr.Cmp).Data[0] == unix.NFPROTO_IPV4 {
				kind = unix.ETH_P_IP
			}
			copy(rule[i:], EtherType(kind))
		}
	}
	return rule
}

func (r Ruleset) unbridged() Ruleset {
	r.Meters = slices.DeleteFunc(slices.Clone(r.Meters), func(m Meter) bool { return m.Bridged })
	r.Sets = slices.DeleteFunc(slices.Clone(r.Sets), func(s Set) bool { return s.Bridged })
	r.Chains = slices.DeleteFunc(slices.Clone(r.Chains), func(c Chain) bool { return c.Bridged })
	return r
}

func (r Ruleset) bridges() bool {
	return slices.ContainsFunc(r.Chains, func(c Chain) bool { return c.Bridged })
}
