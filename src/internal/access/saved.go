package access

import (
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
)

// Saved is a client in a form that survives a restart and a change of clock.
type Saved struct {
	MAC       mesh.MAC       `json:"mac"`
	Name      string         `json:"name,omitempty"`
	Device    string         `json:"device"`
	From      mesh.NodeID    `json:"from,omitempty"`
	Stay      uint32         `json:"stay_ms"`
	Away      bool           `json:"away,omitempty"`
	Addresses []SavedAddress `json:"addresses"`
}

// SavedAddress is an address that a client was allowed.
type SavedAddress struct {
	Addr   netip.Addr `json:"address"`
	Tenure uint32     `json:"tenure_ms"`
	Leased bool       `json:"leased,omitempty"`
}

// Save is worth calling again when the Generation has changed.
func (p *Point) Save(now time.Time) (list []Saved) {
	for _, cl := range sorted(p.clients) {
		s := Saved{cl.mac, cl.name, cl.device, cl.from, uint32(ageOf(cl.arrived, now)), cl.away, nil}
		for _, a := range cl.addresses {
			if a.confirmed() {
				s.Addresses = append(s.Addresses, SavedAddress{a.addr, uint32(ageOf(a.since, now)), a.leased})
			}
		}
		if len(s.Addresses) > 0 {
			list = append(list, s)
		}
	}
	return list
}

// Restore takes back an earlier daemon's clients, and skips what does not fit.
// Their claims yield to any other node that has heard them.
func (p *Point) Restore(now time.Time, list []Saved) {
	for _, s := range list[:min(len(list), MaxClients)] {
		if p.clients[s.MAC] != nil {
			continue
		}
		cl := &client{mac: s.MAC, name: mesh.CleanHostName(s.Name), device: s.Device, from: s.From, arrived: age(s.Stay).since(now)}
		p.clients[s.MAC], cl.away = cl, s.Away
		for _, old := range s.Addresses {
			if a := p.adopt(now, cl, holding{old.Addr, age(old.Tenure)}); a != nil {
				a.deadline, a.leased = time.Time{}, old.Leased
			}
		}
		p.visitAt(cl, now.Add(probeInterval))
	}
	p.generation++
}
