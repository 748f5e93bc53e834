package view

import (
	"net/netip"

	"meshcluster/internal/access/census"
	"meshcluster/internal/node"
)

// ClientsQuery says whose clients are wanted.
type ClientsQuery struct {
	All bool `json:"all,omitempty"` // the whole mesh's, and not just this node's
}

// Clients lists clients by MAC.
type Clients struct {
	Clients []Client `json:"clients"`
	// Missing names the nodes that were asked, and did not give their whole list.
	Missing []string `json:"missing,omitempty"`
}

// Client is one device. Its name is what it calls itself, and may be empty.
type Client struct {
	Name         string       `json:"name"`
	MAC          string       `json:"mac"`
	Addresses    []netip.Addr `json:"addresses"`
	Node         string       `json:"node"`
	Device       string       `json:"device"`
	LeaseSeconds uint32       `json:"lease_seconds"` // that are left; zero if this node has not leased to it
	SignalDBm    int          `json:"signal_dbm,omitempty"`
	LastMove     *Move        `json:"last_move,omitempty"`
}

// Move is how a client came to its node.
type Move struct {
	From       string `json:"from"`
	SecondsAgo uint32 `json:"seconds_ago"`
}

// ClientsOf puts names to the nodes in a count.
func ClientsOf(m *node.Member, r census.Result) Clients {
	v := Clients{Clients: []Client{}}
	for _, c := range r.Clients {
		client := Client{c.Name, c.MAC.String(), append([]netip.Addr{}, c.Addresses...), m.NameOf(c.Node), c.Device, c.LeaseSeconds, c.Signal, nil}
		if c.From != 0 {
			client.LastMove = &Move{m.NameOf(c.From), c.Seconds}
		}
		v.Clients = append(v.Clients, client)
	}
	for _, id := range r.Missing {
		v.Missing = append(v.Missing, m.NameOf(id))
	}
	return v
}
