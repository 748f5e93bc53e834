package view

import (
	"net/netip"
	"time"

	"meshcluster/internal/node"
)

// Clients lists the clients that hold a lease from a node.
type Clients struct {
	Clients []Client `json:"clients"`
}

// Client is one device. Its name is what it calls itself, and may be empty.
type Client struct {
	Name         string       `json:"name"`
	MAC          string       `json:"mac"`
	Addresses    []netip.Addr `json:"addresses"`
	Node         string       `json:"node"`
	Device       string       `json:"device"`
	LeaseSeconds uint32       `json:"lease_seconds"` // that are left
}

// ClientsOf lists a member's own clients, by MAC.
func ClientsOf(now time.Time, m *node.Member) Clients {
	v := Clients{[]Client{}}
	if m == nil {
		return v
	}
	for _, l := range m.DHCP.Leases(now) {
		v.Clients = append(v.Clients, Client{l.Name, l.MAC, []netip.Addr{l.Addr}, m.Name, l.Device, l.Seconds})
	}
	return v
}
