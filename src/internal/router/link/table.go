// Package link knows a node's neighbours: who they are, what each link costs,
// and whether it still works. It also carries messages to them reliably.
//
// A Table is pure, and is used by one goroutine.
package link

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/seal"
	"meshcluster/internal/router/wire"
)

// Bounds. A device's neighbours must fit one hello.
const (
	maxNeighbors       = 256
	maxDeviceNeighbors = 120
)

// Below is where a Table's packets go.
type Below interface {
	// Transmit sends encoded messages to a neighbour, or to mesh.AllNeighbors.
	Transmit(to mesh.Peer, messages []byte)
	// Probe sends an echo request, which the neighbour's kernel answers.
	Probe(to mesh.Peer, seq uint16)
}

// Above is the routing protocol on top of a Table.
type Above interface {
	// Announcements are the messages that ride on every hello.
	Announcements(now time.Time) []wire.Message
	// Receive handles a message that was composed no earlier than sent.
	Receive(now, sent time.Time, from *Neighbor, m wire.Message) error
	// LinkUp is called when a link becomes usable, and again whenever the two
	// ends may have lost touch: after a restart, or after lost mail.
	LinkUp(now time.Time, n *Neighbor)
	// LinkDown is called when a link stops being usable.
	LinkDown(now time.Time, n *Neighbor)
	// CostChanged is called when a usable link's cost has moved.
	CostChanged(now time.Time)
}

// Device is a backbone device that is up.
type Device struct {
	Name string
	Tag  uint8 // see TagOf
	// WiredKbit is the speed of a cable, and zero for a radio.
	WiredKbit uint32
}

// Config is what a Table needs from the start.
type Config struct {
	Self   mesh.NodeID
	Metric mesh.Metric
	// ResumeUntil is the time until which hellos ask neighbours to keep what
	// they know of this node, because its kernel never stopped forwarding.
	ResumeUntil time.Time
	Below       Below
	Above       Above
	Random      *rand.Rand
	Log         *slog.Logger
}

// Table holds the neighbours on all devices.
type Table struct {
	config      Config
	devices     []*device
	neighbors   []*Neighbor
	pace        pace
	batches     uint32
	revision    int
	transitions int
}

type device struct {
	Device
	helloSeq uint16
}

// New makes a Table with no devices.
func New(now time.Time, config Config) *Table {
	return &Table{config: config, pace: newPace(now)}
}

// Neighbors lists every neighbour, usable or not, oldest first.
func (t *Table) Neighbors() []*Neighbor { return t.neighbors }

// Revision changes whenever a neighbour is met or forgotten.
func (t *Table) Revision() int { return t.revision }

// Transitions changes whenever a link's state does.
func (t *Table) Transitions() int { return t.transitions }

// Find returns the neighbour at a peer address, or nil.
func (t *Table) Find(peer mesh.Peer) *Neighbor {
	for _, n := range t.neighbors {
		if n.Peer == peer {
			return n
		}
	}
	return nil
}

// SetDevices replaces the devices. The links of a device that went are lost.
func (t *Table) SetDevices(now time.Time, devices []Device) {
	old := t.devices
	t.devices = nil
	for _, d := range devices {
		if i := slices.IndexFunc(old, func(o *device) bool { return o.Device == d }); i >= 0 {
			t.devices = append(t.devices, old[i])
			continue
		}
		// A random start tells neighbours that the gap is not loss.
		t.devices = append(t.devices, &device{d, uint16(t.config.Random.Uint32())})
		t.pace.hurry(now, eagerHellos)
		t.HelloSoon(now)
	}
	t.forget(now, func(n *Neighbor) bool { return !slices.Contains(t.devices, n.device) })
}

// SetMetric changes how links are priced.
func (t *Table) SetMetric(now time.Time, metric mesh.Metric) {
	t.config.Metric = metric
	for _, n := range t.neighbors {
		t.assess(now, n)
	}
}

// Broadcast sends a message to all neighbours, once and unacknowledged.
func (t *Table) Broadcast(m wire.Message) {
	for _, d := range t.devices {
		t.config.Below.Transmit(mesh.Peer{Device: d.Name, Addr: mesh.AllNeighbors}, wire.Encode(m))
	}
}

// Receive handles the messages of a fresh, authentic packet. The stamp is the
// kernel's time of arrival; only differences between stamps matter.
func (t *Table) Receive(now, stamp time.Time, from mesh.Peer, sender seal.Sender, messages []wire.Message) error {
	n := t.meet(now, from, sender)
	if n == nil {
		return nil
	}
	n.watch.quiet = 0
	defer t.assess(now, n)

	sent := now.Add(-MaxTransit)
	for _, m := range messages {
		var err error
		switch m.Type {
		case wire.Challenge, wire.Answer:
		case wire.Hello:
			if fresh, err := t.receiveHello(now, n, m); !fresh {
				return err
			}
		case wire.TrainRequest:
			t.sendTrain(now, n)
		case wire.Train:
			err = n.rate.receive(now, stamp, m)
		case wire.Ack:
			err = n.receiveAck(now, m)
		case wire.Batch:
			waited, fresh, err := t.receiveBatch(now, n, m)
			if !fresh {
				return err
			}
			sent = sent.Add(-waited)
		default:
			err = t.config.Above.Receive(now, sent, n, m)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Advance does what is due, and returns when there is more to do. It calls
// Above, so mail is not sent before Flush.
func (t *Table) Advance(now time.Time) time.Time {
	t.forget(now, func(n *Neighbor) bool { return now.Sub(n.heard) > memory })
	var next time.Time
	for _, n := range t.neighbors {
		next = mesh.Earliest(next, t.advanceWatch(now, n), t.advanceRate(now, n))
		t.assess(now, n)
	}
	return next
}

// Flush sends the hellos and mail that are due, and returns when more will be.
func (t *Table) Flush(now time.Time) time.Time {
	next := t.advanceHello(now)
	for _, n := range t.neighbors {
		next = mesh.Earliest(next, t.advanceMail(now, n))
	}
	return next
}

// meet finds or makes the neighbour that sent a packet.
func (t *Table) meet(now time.Time, peer mesh.Peer, sender seal.Sender) *Neighbor {
	n := t.Find(peer)
	if n != nil && n.Node == sender.Node {
		if n.Index != sender.Index {
			n.restart(sender)
			t.pace.hurry(now, eagerHellos)
			t.HelloSoon(now)
		}
		return n
	}
	t.forget(now, func(old *Neighbor) bool { return old == n })

	i := slices.IndexFunc(t.devices, func(d *device) bool { return d.Name == peer.Device })
	if i < 0 || !t.hasRoom(t.devices[i]) {
		return nil
	}
	n = newNeighbor(now, peer, sender, t.devices[i])
	t.neighbors = append(t.neighbors, n)
	t.revision++
	t.pace.hurry(now, eagerHellos)
	t.HelloSoon(now)
	return n
}

func (t *Table) hasRoom(d *device) bool {
	onDevice := 0
	for _, n := range t.neighbors {
		if n.device == d {
			onDevice++
		}
	}
	return onDevice < maxDeviceNeighbors && len(t.neighbors) < maxNeighbors
}

func (t *Table) forget(now time.Time, gone func(*Neighbor) bool) {
	for _, n := range t.neighbors {
		if gone(n) {
			n.forgotten = true
			t.revision++
			t.assess(now, n)
		}
	}
	t.neighbors = slices.DeleteFunc(t.neighbors, (*Neighbor).Forgotten)
}
