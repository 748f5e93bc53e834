package frame

import (
	"net/netip"

	"meshcluster/internal/mesh"
)

// Lifetimes, in seconds. A sleeping phone may miss many advertisements in a row.
const (
	routerLife    = 2700
	preferredLife = 4 * 3600
	validLife     = 24 * 3600
)

const (
	optionPrefix, optionRoute, optionResolvers = 3, 24, 25

	flagsManagedOther     = 0xc0
	flagsOnLinkAutonomous = 0xc0
	maxResolvers          = 3
)

// Advert is a router advertisement.
type Advert struct {
	Default   bool         // the router leads to the internet
	Managed   bool         // there is DHCPv6
	Prefix    netip.Prefix // for SLAAC
	Retired   netip.Prefix // the one before, if any
	Route     netip.Prefix // reached through the router in any case (RFC 4191)
	Resolvers []netip.Addr // RFC 8106
}

// Advertise addresses an Advert to one MAC, or to Broadcast.
func (h Host) Advertise(to mesh.MAC, a Advert) []byte {
	b := []byte{routerAdvertisement, 4: 64, 15: 0}
	if a.Managed {
		b[5] = flagsManagedOther
	}
	if a.Default {
		be.PutUint16(b[6:], routerLife)
	}
	b = append(append(b, optionSourceMAC, 1), h.MAC[:]...)
	b = appendPrefix(b, a.Prefix, validLife, preferredLife)
	if a.Retired.IsValid() {
		b = appendPrefix(b, a.Retired, 0, 0)
	}
	b = be.AppendUint32(append(b, optionRoute, 3, byte(a.Route.Bits()), 0), routerLife)
	b = append(b, a.Route.Masked().Addr().AsSlice()...)
	if n := min(len(a.Resolvers), maxResolvers); n > 0 {
		b = be.AppendUint32(append(b, optionResolvers, byte(1+2*n), 0, 0), routerLife)
		for _, r := range a.Resolvers[:n] {
			b = append(b, r.AsSlice()...)
		}
	}
	return h.icmp(to, allNodes, b)
}

func appendPrefix(b []byte, p netip.Prefix, valid, preferred uint32) []byte {
	b = append(b, optionPrefix, 4, byte(p.Bits()), flagsOnLinkAutonomous)
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, valid), preferred), 0)
	return append(b, p.Masked().Addr().AsSlice()...)
}
