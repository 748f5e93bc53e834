package mesh

import (
	"net/netip"
	"slices"
)

// Metric names the way a link's cost is worked out.
type Metric string

// The metrics that a mesh can use.
const (
	ETT     Metric = "ett"
	ETX     Metric = "etx"
	Airtime Metric = "airtime"
	Hops    Metric = "hops"
)

// Settings are what all members of a mesh must agree on. They are stored and
// sent as JSON, so a field's name and meaning never change. No field is omitted
// when empty, or it would be carried over from the edition before.
type Settings struct {
	Name         string       `json:"name"`
	Metric       Metric       `json:"metric"`
	Plan         Plan         `json:"plan"`
	DNS          []netip.Addr `json:"dns"`
	LeaseSeconds uint32       `json:"lease_seconds"`
	// PerClient balances whole clients between gateways, not single connections.
	PerClient bool `json:"per_client"`
	// Encrypt puts all tunnels inside WireGuard.
	Encrypt bool `json:"encrypt"`
	// Isolate keeps clients from reaching and finding each other.
	Isolate bool `json:"isolate"`
	// DHCPServers are the operator's own. A family that has one is relayed to it.
	DHCPServers []netip.Addr `json:"dhcp_servers"`
	Hosts       []Host       `json:"hosts"`
}

// Resolvers are the DNS servers of one family that clients are told of. A node
// that serves DNS itself names the router's address.
func (s Settings) Resolvers(f Family, servesDNS bool) []netip.Addr {
	if servesDNS {
		return []netip.Addr{[...]netip.Addr{IPv4: s.Plan.Router(), IPv6: s.Plan.Router6()}[f]}
	}
	return slices.DeleteFunc(slices.Clone(s.DNS), func(a netip.Addr) bool { return FamilyOf(a) != f })
}

// DefaultSettings leaves Plan.ULA empty: it is derived from the mesh's key.
func DefaultSettings() Settings {
	return Settings{
		Name:   "meshcluster",
		Metric: ETT,
		Plan: Plan{
			Clients: netip.MustParsePrefix("10.212.0.0/16"),
			Nodes:   netip.MustParsePrefix("10.213.0.0/16"),
		},
		DNS:          []netip.Addr{netip.MustParseAddr("9.9.9.9"), netip.MustParseAddr("1.1.1.1")},
		LeaseSeconds: 3600,
	}
}
