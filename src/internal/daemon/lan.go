package daemon

import (
	"errors"
	"time"

	"meshcluster/internal/access/mdns"
	"meshcluster/internal/kernel"
	"meshcluster/internal/lan/lansock"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/relay"
	"meshcluster/internal/relay/dhcpsock"
)

// lanSockets carry the UDP services of the clients' network.
type lanSockets struct {
	dhcp      sockets[*dhcpsock.Conn]
	mdns      sockets[*lansock.Conn]
	upstreams map[relay.Path]*dhcpsock.Upstream // opened when first needed
}

func (ds *devices) syncLAN(access []kernel.Device) error {
	ds.closeUpstreams() // the address that leads to a server may have changed
	return errors.Join(
		ds.lan.dhcp.sync(access, &ds.readers, ds.readDHCP, func(d kernel.Device) (*dhcpsock.Conn, error) { return dhcpsock.Listen(d.Name) }),
		ds.lan.mdns.sync(access, &ds.readers, ds.readMDNS, func(d kernel.Device) (*lansock.Conn, error) {
			return lansock.Listen(d.Name, mdns.Groups[mesh.IPv4], mdns.Groups[mesh.IPv6])
		}),
	)
}

func (ds *devices) readMDNS(_ kernel.Device, c *lansock.Conn) error {
	datagram, err := c.Read()
	if err == nil {
		ds.handleMember(func(now time.Time, m *node.Member) { m.MDNS.FromClient(now, datagram) })
	}
	return err
}

func (ds *devices) readDHCP(d kernel.Device, c *dhcpsock.Conn) error {
	datagram, err := c.Read()
	if err == nil {
		ds.handleMember(func(now time.Time, m *node.Member) { m.Router.Counters.Count(m.DHCP.FromClient(now, datagram, d.MTU)) })
	}
	return err
}

func (ds *devices) handleMember(event func(time.Time, *node.Member)) {
	ds.handle(func(now time.Time, n *node.Node) {
		if n.Member != nil {
			event(now, n.Member)
		}
	})
}

func (ds *devices) sendLAN(n *node.Node) (err error) {
	for _, d := range n.ToClients {
		for _, b := range ds.lan.dhcp {
			if d.Device == "" || d.Device == b.device.Name {
				err = errors.Join(err, b.conn.Write(d))
			}
		}
	}
	for _, r := range n.ToServers {
		err = errors.Join(err, ds.sendUpstream(r, n))
	}
	n.ToClients, n.ToServers = nil, nil
	return err
}

func (ds *devices) sendUpstream(r relay.Request, n *node.Node) error {
	upstream := ds.lan.upstreams[r.Path]
	if upstream == nil {
		var err error
		if upstream, err = ds.dial(r.Path); err != nil {
			n.Member.DHCP.Unreachable(time.Now(), r.Server, err)
			return err
		}
	}
	err := upstream.Write(r.Payload)
	if err != nil {
		upstream.Close()
		delete(ds.lan.upstreams, r.Path)
	}
	return err
}

func (ds *devices) dial(path relay.Path) (*dhcpsock.Upstream, error) {
	upstream, err := dhcpsock.Dial(path)
	if err != nil {
		return nil, err
	}
	ds.lan.upstreams[path] = upstream
	ds.readers.Go(func() {
		for reply, err := upstream.Read(); err == nil; reply, err = upstream.Read() {
			ds.handleMember(func(now time.Time, m *node.Member) { m.DHCP.FromServer(now, path.Server, reply) })
		}
	})
	return upstream, nil
}

func (ds *devices) closeUpstreams() {
	for _, upstream := range ds.lan.upstreams {
		upstream.Close()
	}
	ds.lan.upstreams = map[relay.Path]*dhcpsock.Upstream{}
}

func (ds *devices) closeLAN() {
	ds.lan.dhcp.close()
	ds.lan.mdns.close()
	ds.closeUpstreams()
}
