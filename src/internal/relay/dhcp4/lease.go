package dhcp4

import (
	"bytes"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/mesh"
)

const (
	// MaxLeases bounds a node's leases and offers together.
	MaxLeases = 1024
	offerTime = 30 * time.Second
)

type lease struct {
	mac          mesh.MAC
	addr         netip.Addr
	device, name string
	expires      time.Time
	bound        bool     // acknowledged, not just offered
	confirmed    bool     // by the Registrar
	waiting      *request // for that confirmation
}

// Lease is a bound lease, in a form that survives a restart and a change of clock.
type Lease struct {
	MAC     string     `json:"mac"`
	Addr    netip.Addr `json:"address"`
	Device  string     `json:"device"`
	Name    string     `json:"name,omitempty"`
	Seconds uint32     `json:"seconds_left"`
}

// Leases lists the bound leases, by MAC.
func (s *Server) Leases(now time.Time) []Lease {
	var list []Lease
	for _, l := range s.sorted() {
		if left := l.expires.Sub(now); l.bound && left > 0 {
			list = append(list, Lease{l.mac.String(), l.addr, l.device, l.name, uint32((left + time.Second - 1) / time.Second)})
		}
	}
	return list
}

// Generation changes whenever a lease is bound, renewed or ended.
func (s *Server) Generation() uint64 { return s.generation }

// Restore takes back one of an earlier server's Leases, if it still fits, and
// returns its MAC. The caller tells the Registrar, as the client was not heard.
func (s *Server) Restore(now time.Time, old Lease) (mesh.MAC, bool) {
	hw, err := net.ParseMAC(old.MAC)
	if err != nil || len(hw) != len(mesh.MAC{}) {
		return mesh.MAC{}, false
	}
	mac := mesh.MAC(hw)
	if !unicast(mac) || s.leases[mac] != nil || len(s.leases) == MaxLeases || !s.mayHave(now, mac, old.Addr) {
		return mesh.MAC{}, false
	}
	l := s.add(mac, old.Addr)
	l.device, l.name, l.bound = old.Device, cleanHostName(old.Name), true
	s.extend(l, now.Add(time.Duration(old.Seconds)*time.Second))
	s.generation++
	return mac, true
}

// Advance ends the leases that have run out, and returns when it next has work.
func (s *Server) Advance(now time.Time) time.Time {
	if mesh.Due(s.sweep, now) {
		s.sweep = time.Time{}
		for _, l := range s.sorted() {
			if mesh.Due(l.expires, now) {
				s.end(now, l)
			} else {
				s.sweep = mesh.Earliest(s.sweep, l.expires)
			}
		}
		if !s.sweep.IsZero() && s.sweep.Sub(now) < time.Second {
			s.sweep = now.Add(time.Second) // a flood of offers must not cost a sweep each
		}
	}
	return s.sweep
}

func (s *Server) leaseTime() time.Duration {
	return time.Duration(s.settings.LeaseSeconds) * time.Second
}

func (s *Server) sorted() []*lease {
	return slices.SortedFunc(maps.Values(s.leases), func(a, b *lease) int { return bytes.Compare(a.mac[:], b.mac[:]) })
}

func (s *Server) add(mac mesh.MAC, addr netip.Addr) *lease {
	l := &lease{mac: mac, addr: addr}
	s.leases[mac], s.holders[addr] = l, mac
	return l
}

func (s *Server) extend(l *lease, until time.Time) {
	l.expires = until
	s.sweep = mesh.Earliest(s.sweep, until)
}

func (s *Server) remove(l *lease) {
	delete(s.leases, l.mac)
	delete(s.holders, l.addr)
	if l.bound {
		s.generation++
	}
}

func (s *Server) end(now time.Time, l *lease) {
	s.remove(l)
	s.registrar.Withdraw(now, l.mac)
}

// makeRoom gives up the oldest offer if need be, so that made-up MACs that only
// discover cannot fill the table.
func (s *Server) makeRoom(now time.Time) bool {
	if len(s.leases) < MaxLeases {
		return true
	}
	var oldest *lease
	for _, l := range s.leases {
		if !l.bound && (oldest == nil || l.expires.Before(oldest.expires) || l.expires.Equal(oldest.expires) && l.addr.Less(oldest.addr)) {
			oldest = l
		}
	}
	if oldest != nil {
		s.end(now, oldest)
	}
	return oldest != nil
}
