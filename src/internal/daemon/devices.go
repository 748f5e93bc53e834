package daemon

import (
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshcluster/internal/config"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/radio"
	"meshcluster/internal/router"
	"meshcluster/internal/router/gateway"
	"meshcluster/internal/socket"
)

// ratePoll is how often radio drivers are asked for their stations' rates.
const ratePoll = 5 * time.Second

// devices holds the sockets on the configured devices that are up.
type devices struct {
	handle  func(func(time.Time, *node.Node))
	log     *slog.Logger
	readers sync.WaitGroup

	control  sockets[*socket.Control]
	probes   sockets[*socket.Echo]
	pings    [2]sockets[*socket.Echo] // by family
	lan      lanSockets
	presence presence

	uplinks  []kernel.Device
	probed   bool // since drainProbes
	drivers  radio.Drivers
	radios   []kernel.Device
	nextPoll time.Time
}

func newDevices(handle func(func(time.Time, *node.Node)), log *slog.Logger) devices {
	return devices{handle: handle, log: log}
}

// sync opens and closes sockets, and tells the node which devices it has.
func (ds *devices) sync(now time.Time, c *config.Config, k *kernel.Kernel, n *node.Node) error {
	present := k.Devices()
	backbone := usable(present, c.Backbones, func(b config.Backbone) string { return b.Device })
	uplinks := usable(present, c.Uplinks, func(u config.Uplink) string { return u.Device })
	access := usable(present, c.Access, func(a config.Access) string { return a.Device })
	err := errors.Join(
		ds.syncLAN(access),
		ds.syncPresence(now, access, k.Ports, n),
		ds.control.sync(backbone, &ds.readers, ds.readControl, func(d kernel.Device) (*socket.Control, error) {
			return socket.ListenControl(d.Name, d.Index)
		}),
		ds.probes.sync(backbone, &ds.readers, ds.readProbe, func(d kernel.Device) (*socket.Echo, error) { return socket.ListenProbes(d.Name) }),
	)
	for _, f := range mesh.Families {
		// Only a member has uplinks.
		err = errors.Join(err, ds.pings[f].sync(uplinks, &ds.readers, ds.readPing, func(d kernel.Device) (*socket.Echo, error) {
			return socket.ListenUplink(d.Name, f, n.Member.Plan().ProbeTag())
		}))
	}
	for _, d := range uplinks {
		if d.Overlap.IsValid() && !slices.Contains(ds.uplinks, d) {
			ds.log.Warn("an uplink's subnet overlaps the mesh's addresses, so it cannot be used", "device", d.Name, "subnet", d.Overlap)
		}
	}
	ds.uplinks = uplinks

	var up []router.Device
	ds.radios = nil
	for _, d := range backbone {
		device := router.Device{Name: d.Name, LinkLocal: d.LinkLocal}
		medium := c.Backbones[slices.IndexFunc(c.Backbones, func(b config.Backbone) bool { return b.Device == d.Name })].Medium
		if medium != config.Wired && ds.drivers.IsRadio(d.Index) {
			ds.radios = append(ds.radios, d)
		} else if medium != config.Wireless {
			device.WiredKbit = radio.CableKbit(d.Name)
		}
		up = append(up, device)
	}
	if !slices.Equal(up, n.Outbox.Devices) {
		ds.logChanges(n.Outbox.Devices, up)
		n.SetDevices(now, up)
	}
	return err
}

func (ds *devices) logChanges(before, after []router.Device) {
	for _, d := range before {
		if !slices.Contains(after, d) {
			ds.log.Info("backbone device is down", "device", d.Name)
		}
	}
	for _, d := range after {
		if !slices.Contains(before, d) {
			ds.log.Info("backbone device is up", "device", d.Name)
		}
	}
}

func usable[Section any](present []kernel.Device, sections []Section, name func(Section) string) []kernel.Device {
	return slices.DeleteFunc(slices.Clone(present), func(d kernel.Device) bool {
		return !d.Up || !slices.ContainsFunc(sections, func(s Section) bool { return name(s) == d.Name })
	})
}

func (ds *devices) readControl(_ kernel.Device, c *socket.Control) error {
	p, err := c.Read()
	if err == nil {
		ds.handle(func(now time.Time, n *node.Node) { n.Receive(now, p) })
	}
	return err
}

func (ds *devices) readProbe(d kernel.Device, c *socket.Echo) error {
	from, seq, err := c.Read()
	if err == nil {
		ds.handle(func(now time.Time, n *node.Node) {
			if n.Member != nil {
				n.Member.Router.Links.ProbeAnswered(now, mesh.Peer{Device: d.Name, Addr: from}, seq)
			}
		})
	}
	return err
}

// drainProbes comes before a timer's work. On a starved CPU the timer can win
// over the reader again and again, and every answered probe would count as lost.
func (ds *devices) drainProbes(now time.Time, m *node.Member) {
	if m == nil || !ds.probed {
		return
	}
	ds.probed = false
	for _, b := range ds.probes {
		b.conn.Drain(func(from netip.Addr, seq uint16) {
			m.Router.Links.ProbeAnswered(now, mesh.Peer{Device: b.device.Name, Addr: from}, seq)
		})
	}
}

func (ds *devices) readPing(d kernel.Device, c *socket.Echo) error {
	from, seq, err := c.Read()
	if err == nil {
		ds.handle(func(now time.Time, n *node.Node) {
			n.Health.Answered(now, gateway.Ping{Device: d.Name, Target: from, Seq: seq})
		})
	}
	return err
}

// send empties the node's outboxes. The protocols take a failure for a loss.
func (ds *devices) send(n *node.Node, k *kernel.Kernel) {
	var err error
	for _, p := range n.Outbox.Packets {
		err = errors.Join(err, k.Introduce(p.To), ds.control.use(p.To.Device, func(c *socket.Control) error { return c.Send(p) }))
	}
	for _, p := range n.Outbox.Probes {
		ds.probed = true
		err = errors.Join(err, ds.probes.use(p.To.Device, func(c *socket.Echo) error { return c.Send(p.From, p.To.Addr, p.Seq) }))
	}
	for _, p := range n.Health.Pings {
		err = errors.Join(err, ds.count(p.Device, n), ds.pings[mesh.FamilyOf(p.Target)].use(p.Device, func(c *socket.Echo) error { return c.Send(netip.Addr{}, p.Target, p.Seq) }))
	}
	err = errors.Join(err, ds.sendLAN(n))
	n.Outbox.Packets, n.Outbox.Probes, n.Health.Pings = nil, nil, nil
	if err != nil {
		ds.log.Debug("cannot send", "error", err)
	}
}

// count tells the node how much an uplink has carried.
func (ds *devices) count(uplink string, n *node.Node) error {
	for _, d := range ds.uplinks {
		if d.Name == uplink {
			received, sent, err := kernel.Traffic(d.Index)
			if err != nil {
				return err
			}
			n.Health.Counted(time.Now(), uplink, received, sent)
		}
	}
	return nil
}

func (ds *devices) pollRates(now time.Time, n *node.Node) time.Time {
	if len(ds.radios) == 0 || n.Member == nil {
		return time.Time{}
	}
	if now.Before(ds.nextPoll) {
		return ds.nextPoll
	}
	for _, d := range ds.radios {
		rates, err := ds.drivers.Rates(d.Index)
		if err != nil {
			ds.log.Debug("the driver gives no rates", "device", d.Name, "error", err)
		}
		for mac, kbit := range rates {
			n.Member.Router.Links.DriverRate(now, mesh.Peer{Device: d.Name, Addr: mac.LinkLocal()}, kbit)
		}
	}
	ds.nextPoll = now.Add(ratePoll)
	return now // the node has news
}

func (ds *devices) close() {
	ds.control.close()
	ds.probes.close()
	ds.pings[mesh.IPv4].close()
	ds.pings[mesh.IPv6].close()
	ds.closeLAN()
	ds.presence.frames.close()
	ds.presence.stations.close()
	ds.drivers.Close()
	ds.drivers, ds.radios = radio.Drivers{}, nil
}
