// Package access makes the mesh one LAN to its clients.
//
// A Point, on an access node, notices clients, and claims each with its
// addresses at every gateway. A Directory, on a gateway, judges the claims, hands
// a client's connections over to its new node, and tells others where it is.
// With no gateway in reach the Points do that among themselves, by floods.
// Transit nodes know nothing of clients.
//
// The package is pure, and one goroutine calls it.
package access

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/access/frame"
	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// Config is what a Point needs.
type Config struct {
	Self     mesh.NodeID
	Settings mesh.Settings
	Backbone backbone.Backbone
	Flooder  backbone.Flooder
	// Want says that there is traffic for a node.
	Want func(now time.Time, node mesh.NodeID)
	// Online6 reports whether the mesh has an IPv6 gateway.
	Online6 func() bool
	// ServesDNS says that this node is its clients' resolver.
	ServesDNS bool
	Random    *rand.Rand
	Log       *slog.Logger
}

// Lessor leases the addresses of one family, and is told how its claims fare:
// later, never from within its own call.
type Lessor interface {
	// Confirm says that nobody objects. Every Claim gets one, or a Refuse or Forget.
	Confirm(now time.Time, mac mesh.MAC, addr netip.Addr)
	// Refuse says that the address is another client's. It may follow a Confirm.
	Refuse(now time.Time, mac mesh.MAC, addr netip.Addr)
	// Forget says that the client is now at another node.
	Forget(mac mesh.MAC)
}

// Link is an access device that is up.
type Link struct {
	Device string
	// Cables are its wired ports, if it is a bridge.
	Cables []string
}

// Frame is an Ethernet frame to send on an access device or one of its ports.
type Frame struct {
	Device string
	Data   []byte
}

// Point serves a node's clients. It is the backbone.Service on backbone.PortAccess.
type Point struct {
	// Lessors is indexed by mesh.Family. Either may be nil.
	Lessors [2]Lessor

	// The driver empties these. Pins must reach the kernel before Bindings do.
	Frames []Frame
	Pins   []mesh.Pin

	config Config
	links  []Link

	clients  map[mesh.MAC]*client
	holders  map[netip.Addr]*client
	patrolAt time.Time
	claims   claims
	places   places
	adverts  adverts
	cables   cables
	tasks    []task

	frames, requests, strangers, searches quota

	generation uint64
	quietUntil time.Time
}

// task is work for a later Advance.
type task struct {
	at time.Time
	do func(now time.Time)
}

// NewPoint makes a Point with no links and no clients.
func NewPoint(c Config) *Point {
	return &Point{
		config:  c,
		clients: map[mesh.MAC]*client{},
		holders: map[netip.Addr]*client{},
		claims:  claims{unsettled: map[mesh.MAC]*client{}},
		places:  places{known: map[netip.Addr]*place{}},

		frames:    quota{each: 50, all: 2000},
		requests:  quota{each: 10, all: 200},
		strangers: quota{each: 20, all: 100},
		searches:  quota{each: 2, all: 8},
	}
}

// Configure applies new settings.
func (p *Point) Configure(now time.Time, settings mesh.Settings) {
	p.config.Settings = settings
	for _, cl := range sorted(p.clients) {
		for _, a := range slices.Clone(cl.addresses) {
			if !claimable(settings.Plan, a.addr) {
				p.Withdraw(now, cl.mac, a.addr)
			}
		}
	}
}

// SetLinks replaces the access devices that are up.
func (p *Point) SetLinks(now time.Time, links []Link) {
	if !slices.EqualFunc(links, p.links, func(a, b Link) bool { return a.Device == b.Device }) {
		p.adverts.hurry(now)
	}
	p.links = links
	p.setCables(now)
}

// Generation changes whenever Clients, Bindings or Blocked does, but for signals.
func (p *Point) Generation() uint64 { return p.generation }

// Receive implements backbone.Service.
func (p *Point) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) == 0 {
		return errMalformed
	}
	switch kind := payload[0]; kind {
	case kindClaims:
		return unpack(payload, (*reader).claim, func(c claim) { p.receiveClaim(now, from, c) })
	case kindVerdicts:
		return unpack(payload, (*reader).verdict, func(v verdict) { p.receiveVerdict(now, from, v) })
	case kindConnections:
		return unpack(payload, (*reader).carried, func(c carried) { p.receiveConnection(from, c) })
	case kindQueries, kindSearches:
		return unpack(payload, (*reader).query, func(q query) { p.receiveQuery(now, from, q, kind == kindSearches) })
	case kindLocations:
		return unpack(payload, (*reader).location, func(l location) { p.receiveLocation(now, from, l) })
	case kindEchoes:
		return unpack(payload, (*reader).echo, func(e echo) { p.receiveEcho(now, from, e) })
	}
	return nil
}

// Advance implements backbone.Service.
func (p *Point) Advance(now time.Time) time.Time {
	for {
		next := p.runTasks(now)
		pending := len(p.tasks)
		p.patrol(now)
		next = mesh.Earliest(next, p.advanceClaims(now), p.patrolAt, p.advancePlaces(now), p.advertise(now), p.advanceCables(now))
		if len(p.tasks) == pending {
			return next
		}
	}
}

func (p *Point) at(when time.Time, do func(now time.Time)) { p.tasks = append(p.tasks, task{when, do}) }

func (p *Point) runTasks(now time.Time) (next time.Time) {
	for i := 0; i < len(p.tasks); {
		if t := p.tasks[i]; mesh.Due(t.at, now) {
			p.tasks = slices.Delete(p.tasks, i, i+1)
			t.do(now)
		} else {
			next, i = mesh.Earliest(next, t.at), i+1
		}
	}
	return next
}

func (p *Point) tellLessor(now time.Time, f mesh.Family, tell func(Lessor)) {
	if l := p.Lessors[f]; l != nil {
		p.at(now, func(time.Time) { tell(l) })
	}
}

func (p *Point) plan() mesh.Plan { return p.config.Settings.Plan }

// router is what every access node is to its clients.
func (p *Point) router() frame.Host {
	return frame.Host{MAC: p.plan().RouterMAC(), IPv4: p.plan().Router(), IPv6: mesh.RouterLinkLocal}
}

func (p *Point) transmit(device string, data []byte) {
	p.Frames = append(p.Frames, Frame{device, data})
}

// complain logs what clients can cause at will, and so does it seldom.
func (p *Point) complain(now time.Time, message string, args ...any) {
	if !now.Before(p.quietUntil) {
		p.quietUntil = now.Add(time.Minute)
		p.config.Log.Warn(message, args...)
	}
}
