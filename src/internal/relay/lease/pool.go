package lease

import (
	"crypto/sha256"
	"encoding/binary"
	"iter"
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

// choices is the addresses that one MAC may have, in order of preference. All
// nodes, of all releases, must work out the same ones.
func choices(prefix netip.Prefix, mac mesh.MAC) iter.Seq[netip.Addr] {
	sum := sha256.Sum256(mac[:])
	hash, count := binary.BigEndian.Uint32(sum[:]), uint32(maxChoices)
	nth := func(n uint32) netip.Addr {
		a := prefix.Addr().As16()
		a[9] = 1 // clear of the short addresses that people choose, and of those reserved (RFC 5453)
		copy(a[10:], sum[4:6])
		binary.BigEndian.PutUint32(a[12:], hash+n)
		return netip.AddrFrom16(a)
	}
	if prefix.Addr().Is4() {
		size := mesh.Size(prefix) - firstClient - 1
		count = min(count, size)
		nth = func(n uint32) netip.Addr { return mesh.Nth(prefix, firstClient+(hash%size+n)%size) }
	}
	return func(yield func(netip.Addr) bool) {
		for n := range count {
			if !yield(nth(n)) {
				return
			}
		}
	}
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

func (b *Book) prefix() netip.Prefix {
	return [...]netip.Prefix{b.settings.Plan.Clients, b.settings.Plan.Clients6()}[b.family]
}

func (b *Book) free(now time.Time, mac mesh.MAC, addr netip.Addr) bool {
	holder, held := b.holders[addr]
	owner, reserved := b.reserved[addr]
	return (!held || holder == mac) && (!reserved || owner == mac) && !b.bans.has(now, ban{addr, mac})
}

// static is invalid also while another client still has the address.
func (b *Book) static(now time.Time, mac mesh.MAC) netip.Addr {
	if h := b.hosts[mac]; h != nil {
		if addr := h.Addr(b.settings.Plan, b.family); b.reserved[addr] == mac && b.free(now, mac, addr) {
			return addr
		}
	}
	return netip.Addr{}
}

// mayHave reports whether a client can be given an address that it asks for.
func (b *Book) mayHave(now time.Time, mac mesh.MAC, addr netip.Addr) bool {
	if !b.prefix().Contains(addr) || !b.free(now, mac, addr) {
		return false
	}
	if static := b.static(now, mac); static.IsValid() {
		return addr == static
	}
	for choice := range choices(b.prefix(), mac) {
		if choice == addr {
			return true
		}
	}
	return b.Relaying()
}

// choose follows RFC 2131, 4.3.1: the address that the client has, the one
// that it asks for, or a new one.
func (b *Book) choose(now time.Time, mac mesh.MAC, wanted netip.Addr) netip.Addr {
	if l := b.leases[mac]; l != nil && b.mayHave(now, mac, l.addr) {
		return l.addr
	}
	if b.mayHave(now, mac, wanted) {
		return wanted
	}
	if static := b.static(now, mac); static.IsValid() {
		return static
	}
	for addr := range choices(b.prefix(), mac) {
		if b.free(now, mac, addr) && !b.bans.has(now, ban{addr, anyone}) {
			return addr
		}
	}
	return netip.Addr{}
}
