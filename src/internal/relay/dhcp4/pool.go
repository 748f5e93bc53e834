package dhcp4

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// maxChoices is the length of a client's sequence of addresses.
	maxChoices = 256
	// firstClient follows the network's address and the router's.
	firstClient = 2

	maxBans = 1024
	banTime = 10 * time.Minute
)

// sequence is the addresses that one MAC may have, in order of preference. All
// nodes, of all releases, must work out the same one.
type sequence struct {
	prefix      netip.Prefix
	size, start uint32
}

func sequenceOf(prefix netip.Prefix, mac mesh.MAC) sequence {
	size := mesh.Size(prefix) - firstClient - 1
	sum := sha256.Sum256(mac[:])
	return sequence{prefix, size, binary.BigEndian.Uint32(sum[:]) % size}
}

func (s sequence) all(yield func(netip.Addr) bool) {
	for n := range min(s.size, maxChoices) {
		if !yield(mesh.Nth(s.prefix, firstClient+(s.start+n)%s.size)) {
			return
		}
	}
}

func (s sequence) contains(addr netip.Addr) bool {
	for a := range s.all {
		if a == addr {
			return true
		}
	}
	return false
}

// ban keeps an address from one client for a while.
type ban struct {
	addr netip.Addr
	mac  mesh.MAC // or anyone
}

// anyone stands for every client that does not ask for the address by name. One
// that does may be the very client that was found using it.
var anyone mesh.MAC

// bans forgets its oldest entry when it is full.
type bans struct {
	until map[ban]time.Time
	order []ban
}

func (b *bans) add(now time.Time, x ban) {
	if _, known := b.until[x]; !known {
		if len(b.order) == maxBans {
			delete(b.until, b.order[0])
			b.order = b.order[1:]
		}
		b.order = append(b.order, x)
	}
	b.until[x] = now.Add(banTime)
}

func (b *bans) has(now time.Time, x ban) bool { return now.Before(b.until[x]) }

// mayHave reports whether a client can be given an address that it asks for.
func (s *Server) mayHave(now time.Time, mac mesh.MAC, addr netip.Addr) bool {
	return sequenceOf(s.settings.Plan.Clients, mac).contains(addr) && s.free(now, mac, addr)
}

func (s *Server) free(now time.Time, mac mesh.MAC, addr netip.Addr) bool {
	holder, held := s.holders[addr]
	return (!held || holder == mac) && !s.bans.has(now, ban{addr, mac})
}

// choose follows RFC 2131, 4.3.1: the address that the client has, the one
// that it asks for, or a new one.
func (s *Server) choose(now time.Time, mac mesh.MAC, wanted netip.Addr) (netip.Addr, bool) {
	if l := s.leases[mac]; l != nil {
		return l.addr, true
	}
	if s.mayHave(now, mac, wanted) {
		return wanted, true
	}
	for addr := range sequenceOf(s.settings.Plan.Clients, mac).all {
		if s.free(now, mac, addr) && !s.bans.has(now, ban{addr, anyone}) {
			return addr, true
		}
	}
	return netip.Addr{}, false
}
