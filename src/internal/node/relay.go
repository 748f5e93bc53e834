package node

import (
	"net/netip"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/mesh"
	"meshcluster/internal/relay/dhcp4"
)

// leasing joins the DHCPv4 server to the access point.
type leasing struct {
	point   *access.Point
	server  *dhcp4.Server
	claimed map[mesh.MAC]netip.Addr
}

func (m *Member) startRelay(now time.Time, n *Node) {
	l := &leasing{point: m.Access, claimed: map[mesh.MAC]netip.Addr{}}
	m.DHCP = dhcp4.NewServer(m.Settings.Document().Settings, l, func(reply dhcp4.Reply) { n.Replies = append(n.Replies, reply) }, m.log)
	l.server, m.Access.Lessors[mesh.IPv4] = m.DHCP, l
	for _, lease := range n.config.Past.Leases {
		if mac, ok := m.DHCP.Restore(now, lease); ok {
			l.Claim(now, mac, lease.Addr)
		}
	}
}

func (l *leasing) Claim(now time.Time, mac mesh.MAC, addr netip.Addr) {
	if l.claimed[mac] != addr {
		l.Withdraw(now, mac)
	}
	l.claimed[mac] = addr
	l.point.Claim(now, mac, addr, "", "")
}

func (l *leasing) Withdraw(now time.Time, mac mesh.MAC) {
	l.point.Withdraw(now, mac, l.claimed[mac])
	delete(l.claimed, mac)
}

func (l *leasing) Confirm(now time.Time, mac mesh.MAC, _ netip.Addr) { l.server.Confirm(now, mac) }
func (l *leasing) Refuse(now time.Time, mac mesh.MAC, _ netip.Addr)  { l.server.Refuse(now, mac) }

func (l *leasing) Forget(mac mesh.MAC) {
	delete(l.claimed, mac)
	l.server.Forget(mac)
}
