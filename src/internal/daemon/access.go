package daemon

import (
	"errors"
	"slices"
	"time"

	"meshcluster/internal/access"
	"meshcluster/internal/kernel"
	"meshcluster/internal/mesh"
	"meshcluster/internal/node"
	"meshcluster/internal/radio"
	"meshcluster/internal/socket"
)

const (
	clientsNote = "clients.json"
	// signalPoll is how often access points are asked for their stations.
	signalPoll = 10 * time.Second
)

// presence holds the sockets through which the access point hears its clients.
type presence struct {
	frames   sockets[*socket.Frames]
	stations sockets[*radio.Stations]

	ports    []port
	nextPoll time.Time
}

// port is a way to clients: an access device, or a port of its bridge.
type port struct {
	kernel.Device
	access string
	radio  bool
}

func (ds *devices) syncPresence(now time.Time, up []kernel.Device, portsOf func(string) []kernel.Device, n *node.Node) error {
	var links []access.Link
	var radios []kernel.Device
	ds.presence.ports = nil
	for _, d := range up {
		link := access.Link{Device: d.Name}
		for _, p := range append(portsOf(d.Name), d) {
			isRadio := ds.drivers.IsRadio(p.Index)
			ds.presence.ports = append(ds.presence.ports, port{p, d.Name, isRadio})
			if isRadio {
				radios = append(radios, p)
			} else if p != d && p.Up {
				link.Cables = append(link.Cables, p.Name)
			}
		}
		links = append(links, link)
	}
	if n.Member != nil {
		n.Member.Access.SetLinks(now, links)
	}
	return errors.Join(
		ds.presence.frames.sync(up, &ds.readers, ds.readFrame, func(d kernel.Device) (*socket.Frames, error) { return socket.ListenFrames(d.Name, d.Index) }),
		ds.presence.stations.sync(radios, &ds.readers, ds.readStations, func(d kernel.Device) (*radio.Stations, error) { return radio.ListenStations(d.Index) }))
}

func (l *presence) port(name string) (port, bool) {
	if i := slices.IndexFunc(l.ports, func(p port) bool { return p.Name == name }); i >= 0 {
		return l.ports[i], true
	}
	return port{}, false
}

func (ds *devices) readFrame(d kernel.Device, c *socket.Frames) error {
	data, err := c.Read()
	if err == nil {
		ds.handleMember(func(now time.Time, m *node.Member) { m.Router.Counters.Count(m.Access.ReceiveFrame(now, d.Name, data)) })
	}
	return err
}

func (ds *devices) readStations(d kernel.Device, c *radio.Stations) error {
	news, err := c.Read()
	for _, s := range news {
		ds.handleMember(func(now time.Time, m *node.Member) {
			if p, ok := ds.presence.port(d.Name); ok && s.Joined {
				m.Access.Associated(now, p.access, s.MAC)
			} else {
				m.Access.Disassociated(now, s.MAC)
			}
		})
	}
	return err
}

// servePresence sends the access point's frames, and returns when there is more to do.
func (ds *devices) servePresence(now time.Time, m *node.Member) time.Time {
	if m == nil {
		return time.Time{}
	}
	var err error
	for _, f := range m.Access.Frames {
		if p, ok := ds.presence.port(f.Device); ok {
			err = errors.Join(err, ds.presence.frames.use(p.access, func(c *socket.Frames) error { return c.Send(p.Index, f.Data) }))
		}
	}
	m.Access.Frames = nil
	if err != nil {
		ds.log.Debug("cannot send to clients", "error", err)
	}
	if len(ds.presence.stations) == 0 {
		return time.Time{}
	}
	if !now.Before(ds.presence.nextPoll) {
		signals := map[mesh.MAC]int{}
		for _, p := range ds.presence.ports {
			if p.radio {
				_ = ds.drivers.Signals(p.Index, signals) // its stations are probed instead
			}
		}
		m.Access.Stations(signals)
		ds.presence.nextPoll = now.Add(signalPoll)
	}
	return ds.presence.nextPoll
}

// pin comes before the update that lets the connections' packets in.
func (p *plane) pin(m *node.Member) {
	if m == nil || len(m.Access.Pins) == 0 {
		return
	}
	if err := p.kernel.Pin(m.Access.Pins); err != nil {
		p.log.Warn("a client has moved here, and may lose connections", "error", err)
	}
	m.Access.Pins = nil
}

// saveClients comes after what is sent, which a handoff waits for.
func (ns *notes) saveClients(now time.Time, m *node.Member) {
	if m != nil && m.Access.Generation() != ns.clients {
		ns.clients = m.Access.Generation()
		ns.write(clientsNote, m.Access.Save(now))
	}
}
