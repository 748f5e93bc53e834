// Package lease decides which client has which address, for DHCP in either
// family. An address follows from the client's MAC, so any node can renew a
// lease that it has never seen.
//
// The package is pure, and one goroutine calls it.
package lease

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// maxRefusals bounds the search that one request sets off.
	maxRefusals       = 32
	complaintInterval = time.Minute
)

// Registrar makes sure that no other client has an address. It answers later,
// never from within these calls, with Confirm, Refuse or Forget.
type Registrar interface {
	Claim(now time.Time, mac mesh.MAC, addr netip.Addr, device, name string)
	Withdraw(now time.Time, mac mesh.MAC, addr netip.Addr)
}

// Client is the sender of a request.
type Client struct {
	MAC          mesh.MAC
	Device, Name string
}

// Answer takes a client's address, which is invalid if it gets none. It is held
// back until the claim is confirmed, as a client cannot be made to give an
// address back, and is dropped if the client asks again or leaves meanwhile.
type Answer func(now time.Time, addr netip.Addr)

type request struct {
	Client
	answer   Answer
	term     time.Duration // zero for an offer
	flexible bool          // another address will do
	refusals int
}

// Book holds a node's leases of one family, on all of its access devices.
type Book struct {
	family    mesh.Family
	settings  mesh.Settings
	hosts     map[mesh.MAC]*mesh.Host
	reserved  map[netip.Addr]mesh.MAC
	registrar Registrar
	log       *slog.Logger

	leases     map[mesh.MAC]*lease
	holders    map[netip.Addr]mesh.MAC
	relayed    map[mesh.MAC]Client
	sweep      time.Time // no lease expires before this
	generation uint64
	bans       bans
	quota      quota
	quietUntil time.Time
}

// NewBook makes a Book with no leases.
func NewBook(f mesh.Family, settings mesh.Settings, registrar Registrar, log *slog.Logger) *Book {
	b := &Book{
		family: f, registrar: registrar, log: log,
		leases:  map[mesh.MAC]*lease{},
		holders: map[netip.Addr]mesh.MAC{},
		relayed: map[mesh.MAC]Client{},
		bans:    bans{until: map[ban]time.Time{}},
	}
	b.Configure(settings)
	return b
}

// Configure applies new settings to later requests.
func (b *Book) Configure(settings mesh.Settings) {
	b.settings, b.hosts, b.reserved = settings, map[mesh.MAC]*mesh.Host{}, map[netip.Addr]mesh.MAC{}
	for i, h := range settings.Hosts {
		b.hosts[h.MAC] = &settings.Hosts[i]
		if addr := h.Addr(settings.Plan, b.family); settings.Plan.Assignable(addr) && !b.Relaying() {
			b.reserved[addr] = h.MAC
		}
	}
}

// Settings are those in force.
func (b *Book) Settings() mesh.Settings { return b.settings }

// NameOf is the name in a client's static lease, if any.
func (b *Book) NameOf(mac mesh.MAC) string {
	if h := b.hosts[mac]; h != nil {
		return h.Name
	}
	return ""
}

// Term is how long a lease lasts.
func (b *Book) Term() time.Duration { return time.Duration(b.settings.LeaseSeconds) * time.Second }

// Admit reports whether a client's request is within the quotas.
func (b *Book) Admit(now time.Time, mac mesh.MAC) bool {
	return b.quota.allow(now, mac, b.leases[mac] != nil)
}

// Offer sets an address aside for a while: the wanted one, if the client may have it.
func (b *Book) Offer(now time.Time, c Client, wanted netip.Addr, answer Answer) {
	b.search(now, &request{Client: c, answer: answer, flexible: true}, wanted)
}

// Assign is Offer for a whole term.
func (b *Book) Assign(now time.Time, c Client, wanted netip.Addr, answer Answer) {
	b.search(now, &request{Client: c, answer: answer, term: b.Term(), flexible: true}, wanted)
}

// Grant leases this address or none.
func (b *Book) Grant(now time.Time, c Client, addr netip.Addr, answer Answer) {
	if b.mayHave(now, c.MAC, addr) {
		b.claim(now, &request{Client: c, answer: answer, term: b.Term()}, addr)
	} else {
		answer(now, netip.Addr{})
	}
}

func (b *Book) search(now time.Time, r *request, wanted netip.Addr) {
	if addr := b.choose(now, r.MAC, wanted); addr.IsValid() && r.refusals <= maxRefusals {
		b.claim(now, r, addr)
		return
	}
	b.complain(now, "the clients' address range is full", "range", b.prefix(), "mac", r.MAC)
	r.answer(now, netip.Addr{})
}

func (b *Book) claim(now time.Time, r *request, addr netip.Addr) {
	l := b.leases[r.MAC]
	if l == nil || l.addr != addr {
		if l != nil {
			b.end(now, l)
		}
		if !b.makeRoom(now) {
			b.complain(now, "this node has as many clients as it can serve", "limit", MaxLeases, "mac", r.MAC)
			return
		}
		l = b.add(r.MAC, addr)
	}
	if !l.bound {
		b.extend(l, now.Add(offerTime))
	}
	l.waiting, r.Name = r, cmp.Or(b.NameOf(r.MAC), r.Name)
	b.registrar.Claim(now, l.mac, l.addr, r.Device, r.Name)
	if l.confirmed {
		b.answer(now, l)
	}
}

func (b *Book) answer(now time.Time, l *lease) {
	r := l.waiting
	if l.waiting = nil; r.term > 0 {
		if !l.bound {
			b.log.Info("a client got an address", "mac", l.mac, "address", l.addr, "name", r.Name, "device", r.Device)
		}
		l.bound = true
		b.extend(l, now.Add(r.term))
		b.generation++
	}
	r.answer(now, l.addr)
}

// Abandon ends an offer that the client has passed over for another server's.
func (b *Book) Abandon(now time.Time, mac mesh.MAC) {
	if l := b.leases[mac]; l != nil && !l.bound {
		b.end(now, l)
	}
}

// Release ends a lease, which may be one that the client brought from another node.
func (b *Book) Release(now time.Time, mac mesh.MAC, addr netip.Addr) {
	if l := b.find(mac, addr); l != nil {
		b.end(now, l)
	} else if b.settings.Plan.Assignable(addr) {
		b.registrar.Withdraw(now, mac, addr)
	}
}

// Decline ends the lease on an address that the client has found in use.
func (b *Book) Decline(now time.Time, mac mesh.MAC, addr netip.Addr) {
	if b.mayHave(now, mac, addr) {
		b.complain(now, "a client found its address in use, and gets another", "mac", mac, "address", addr)
		b.bans.add(now, ban{addr, mac})
		b.bans.add(now, ban{addr, anyone})
	}
	b.Release(now, mac, addr)
}

// Confirm says that nobody objects to a client's claim.
func (b *Book) Confirm(now time.Time, mac mesh.MAC, addr netip.Addr) {
	if l := b.find(mac, addr); l != nil {
		if l.confirmed = true; l.waiting != nil {
			b.answer(now, l)
		}
	}
}

// Refuse says that another client has the claimed address. This one is moved to
// its next address, now or when it next asks.
func (b *Book) Refuse(now time.Time, mac mesh.MAC, addr netip.Addr) {
	l := b.find(mac, addr)
	if l == nil {
		return
	}
	if l.bound {
		b.log.Warn("two clients have one address; this one gets another when it renews", "mac", mac, "address", addr)
	}
	b.bans.add(now, ban{addr, mac})
	b.end(now, l)
	switch r := l.waiting; {
	case r == nil:
	case r.flexible:
		r.refusals++
		b.search(now, r, netip.Addr{})
	default:
		r.answer(now, netip.Addr{})
	}
}

// Forget says that a client is now at another node. If it waits for an answer
// it gets none from here, since it shares a link with that node.
func (b *Book) Forget(mac mesh.MAC) {
	if l := b.leases[mac]; l != nil {
		b.remove(l)
	}
}

// Relaying reports whether the operator's own server chooses the addresses.
func (b *Book) Relaying() bool {
	return slices.ContainsFunc(b.settings.DHCPServers, func(a netip.Addr) bool { return mesh.FamilyOf(a) == b.family })
}

// Expect notes a client whose request has gone to that server.
func (b *Book) Expect(c Client) {
	if len(b.relayed) == MaxLeases {
		clear(b.relayed) // those that still wait will ask again
	}
	b.relayed[c.MAC] = c
}

// Expected finds the client that a reply is for.
func (b *Book) Expected(mac mesh.MAC) (Client, bool) {
	c, ok := b.relayed[mac]
	return c, ok
}

// Learn takes a lease from that server's reply.
func (b *Book) Learn(now time.Time, c Client, addr netip.Addr, term time.Duration, answer Answer) {
	if !b.settings.Plan.Assignable(addr) {
		b.complain(now, "the DHCP server leases an address that no client can have", "address", addr, "range", b.prefix())
		return
	}
	if holder, held := b.holders[addr]; held && holder != c.MAC {
		b.end(now, b.leases[holder])
	}
	b.claim(now, &request{Client: c, answer: answer, term: term}, addr)
}

// complain logs what clients can cause at will, and so does it seldom.
func (b *Book) complain(now time.Time, message string, args ...any) {
	if !now.Before(b.quietUntil) {
		b.quietUntil = now.Add(complaintInterval)
		b.log.Warn(message, args...)
	}
}
