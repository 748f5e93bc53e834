package lease

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// MaxLeases bounds a node's leases and offers together, in each family.
	MaxLeases = 1024
	offerTime = 30 * time.Second
)

type lease struct {
	mac       mesh.MAC
	addr      netip.Addr
	expires   time.Time
	bound     bool     // acknowledged, not just offered
	confirmed bool     // by the Registrar
	waiting   *request // for that confirmation
}

// Lease is a bound lease, in a form that survives a restart and a change of clock.
type Lease struct {
	MAC     mesh.MAC   `json:"mac"`
	Addr    netip.Addr `json:"address"`
	Seconds uint32     `json:"seconds_left"`
}

// Leases lists the bound leases, by MAC.
func (b *Book) Leases(now time.Time) []Lease {
	var list []Lease
	for _, l := range b.sorted() {
		if left := l.expires.Sub(now); l.bound && left > 0 {
			list = append(list, Lease{l.mac, l.addr, uint32((left + time.Second - 1) / time.Second)})
		}
	}
	return list
}

// Generation changes whenever a lease is bound, renewed or ended.
func (b *Book) Generation() uint64 { return b.generation }

// Restore takes back one of an earlier Book's Leases, if it still fits. The
// Registrar keeps its own claims.
func (b *Book) Restore(now time.Time, old Lease) {
	if old.MAC.Unicast() && b.leases[old.MAC] == nil && len(b.leases) < MaxLeases && b.mayHave(now, old.MAC, old.Addr) {
		l := b.add(old.MAC, old.Addr)
		l.bound = true
		b.extend(l, now.Add(time.Duration(old.Seconds)*time.Second))
		b.generation++
	}
}

// Advance ends the leases that have run out, and returns when it next has work.
func (b *Book) Advance(now time.Time) time.Time {
	if mesh.Due(b.sweep, now) {
		b.sweep = time.Time{}
		for _, l := range b.sorted() {
			if mesh.Due(l.expires, now) {
				b.end(now, l)
			} else {
				b.sweep = mesh.Earliest(b.sweep, l.expires)
			}
		}
		if !b.sweep.IsZero() && b.sweep.Sub(now) < time.Second {
			b.sweep = now.Add(time.Second) // a flood of offers must not cost a sweep each
		}
	}
	return b.sweep
}

func (b *Book) find(mac mesh.MAC, addr netip.Addr) *lease {
	if l := b.leases[mac]; l != nil && l.addr == addr {
		return l
	}
	return nil
}

func (b *Book) sorted() []*lease {
	return slices.SortedFunc(maps.Values(b.leases), func(x, y *lease) int { return bytes.Compare(x.mac[:], y.mac[:]) })
}

func (b *Book) add(mac mesh.MAC, addr netip.Addr) *lease {
	l := &lease{mac: mac, addr: addr}
	b.leases[mac], b.holders[addr] = l, mac
	return l
}

func (b *Book) extend(l *lease, until time.Time) {
	l.expires = until
	b.sweep = mesh.Earliest(b.sweep, until)
}

func (b *Book) remove(l *lease) {
	delete(b.leases, l.mac)
	delete(b.holders, l.addr)
	if l.bound {
		b.generation++
	}
}

func (b *Book) end(now time.Time, l *lease) {
	b.remove(l)
	b.registrar.Withdraw(now, l.mac, l.addr)
}

// makeRoom gives up the oldest offer if need be, so that made-up MACs that only
// discover cannot fill the table.
func (b *Book) makeRoom(now time.Time) bool {
	if len(b.leases) < MaxLeases {
		return true
	}
	var oldest *lease
	for _, l := range b.leases {
		if !l.bound && (oldest == nil || l.expires.Before(oldest.expires) || l.expires.Equal(oldest.expires) && l.addr.Less(oldest.addr)) {
			oldest = l
		}
	}
	if oldest != nil {
		b.end(now, oldest)
	}
	return oldest != nil
}
