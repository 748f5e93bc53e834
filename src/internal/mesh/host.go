package mesh

import (
	"errors"
	"net"
	"net/netip"
	"strings"
)

// MaxHosts bounds a mesh's static leases.
const MaxHosts = 500

const maxHostName = 63

// Host is a static lease. All but the MAC is optional.
type Host struct {
	MAC MAC        `json:"mac"`
	IP  netip.Addr `json:"ip,omitzero"`
	// IP6 may leave the prefix out, as in ::10, and then follows the clients'.
	IP6  netip.Addr `json:"ip6,omitzero"`
	Name string     `json:"name,omitempty"`
}

// Addr is the host's address in one family, or invalid.
func (h Host) Addr(p Plan, f Family) netip.Addr {
	if f == IPv4 {
		return h.IP
	}
	if !IsSuffix(h.IP6) {
		return h.IP6
	}
	a, prefix := h.IP6.As16(), p.Clients6().Addr().As16()
	copy(a[:8], prefix[:])
	return netip.AddrFrom16(a)
}

// IsSuffix reports whether an address is only the second half of an IPv6 one.
func IsSuffix(addr netip.Addr) bool {
	return netip.PrefixFrom(netip.IPv6Unspecified(), 64).Contains(addr)
}

// Assignable reports whether a client may have an address.
func (p Plan) Assignable(addr netip.Addr) bool {
	if addr.Is4() {
		return p.Clients.Contains(addr) && p.Router().Less(addr) && p.Clients.Contains(addr.Next())
	}
	return p.Clients6().Contains(addr) && p.Router6().Less(addr)
}

// CleanHostName keeps only what is harmless in a log, a shell or a web page.
func CleanHostName(name string) string {
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_' || r == '.' {
			return r
		}
		return -1
	}, name[:min(len(name), maxHostName)])
}

// Unicast reports whether one device can have this MAC.
func (m MAC) Unicast() bool { return m != MAC{} && m[0]&1 == 0 }

// MarshalText implements encoding.TextMarshaler.
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *MAC) UnmarshalText(text []byte) error {
	hw, err := net.ParseMAC(string(text))
	if err != nil || len(hw) != len(m) {
		return errors.New("not an Ethernet address")
	}
	*m = MAC(hw)
	return nil
}
