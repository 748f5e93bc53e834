package mesh

import "net/netip"

// Family is an IP version. It indexes arrays of two.
type Family uint8

// The two families.
const (
	IPv4 Family = iota
	IPv6
)

// Families lists both.
var Families = [...]Family{IPv4, IPv6}

// FamilyOf is an address's family.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

func (f Family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

// MaxNetworks bounds the networks that one gateway announces.
const MaxNetworks = 16

// Uplink is a device that may lead to the internet, and how its owner shares it.
type Uplink struct {
	Device string
	// Probes answer ICMP echo while the internet works. A family that has none
	// is not offered.
	Probes []netip.Addr

	Backup       bool   // used only while no other gateway is in reach
	Weight       uint8  // scales its share of connections
	CapacityKbit uint32 // downstream; zero if it is to be learnt

	// Routed says, by family, that the clients' prefix is routed to this uplink
	// from outside, and so is not translated.
	Routed [2]bool
	// Networks lie behind the gateway, and are announced to the mesh.
	Networks []netip.Prefix
	// AllowHome lets the mesh reach the private networks on the uplink's side.
	AllowHome bool
}
