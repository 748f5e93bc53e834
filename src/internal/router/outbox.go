package router

import (
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/seal"
	"meshcluster/internal/router/wire"
)

// Device is a backbone device that is up.
type Device struct {
	Name      string
	LinkLocal netip.Addr
	// WiredKbit is the speed of a cable, and zero for a radio.
	WiredKbit uint32
}

// Inbound is a control packet as it arrived.
type Inbound struct {
	From  mesh.Peer
	To    netip.Addr
	Data  []byte
	Stamp time.Time // by the kernel
}

// Outbound is a control packet to send.
type Outbound struct {
	From netip.Addr
	To   mesh.Peer
	Data []byte
}

// Probe is an echo request to send to a neighbour.
type Probe struct {
	From netip.Addr
	To   mesh.Peer
	Seq  uint16
}

// Outbox collects what a node wants sent on its backbone devices. The edge
// empties it after it has changed the kernel's routes, so that no route is
// announced before it works.
type Outbox struct {
	Devices []Device
	Packets []Outbound
	Probes  []Probe
}

// SendUnsealed sends an enrolment message. A peer with no device means all.
func (o *Outbox) SendUnsealed(to mesh.Peer, payload []byte) {
	packet := seal.Unsealed(wire.Encode(wire.Message{Type: wire.Enrol, Body: payload}))
	for _, d := range o.Devices {
		if to.Device == "" || to.Device == d.Name {
			o.Packets = append(o.Packets, Outbound{d.LinkLocal, mesh.Peer{Device: d.Name, Addr: to.Addr}, packet})
		}
	}
}

func (o *Outbox) source(to mesh.Peer) (netip.Addr, bool) {
	for _, d := range o.Devices {
		if d.Name == to.Device {
			return d.LinkLocal, true
		}
	}
	return netip.Addr{}, false
}

// DevicesChanged takes up the Outbox's devices.
func (r *Router) DevicesChanged(now time.Time) {
	var devices []link.Device
	for _, d := range r.outbox.Devices {
		devices = append(devices, link.Device{Name: d.Name, Tag: link.TagOf(d.LinkLocal), WiredKbit: d.WiredKbit})
	}
	r.Links.SetDevices(now, devices)
}

// sealing is what lies below the links.
type sealing struct {
	guard  *seal.Guard
	outbox *Outbox
}

func (s sealing) Transmit(to mesh.Peer, messages []byte) {
	if from, up := s.outbox.source(to); up {
		s.outbox.Packets = append(s.outbox.Packets, Outbound{from, to, s.guard.Seal(from, to.Addr, messages)})
	}
}

func (s sealing) Probe(to mesh.Peer, seq uint16) {
	if from, up := s.outbox.source(to); up {
		s.outbox.Probes = append(s.outbox.Probes, Probe{from, to, seq})
	}
}
