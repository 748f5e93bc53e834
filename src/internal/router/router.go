// Package router is the role that every node has: it joins the seal, the links
// and AODV-ST into a backbone.Backbone, and runs the services above it.
//
// A packet goes from Receive through seal.Guard and link.Table to aodv.Router,
// and from there perhaps to a service. What they send collects in an Outbox.
//
// A Router is pure, and is used by one goroutine.
package router

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/aodv"
	"meshcluster/internal/router/link"
	"meshcluster/internal/router/seal"
	"meshcluster/internal/router/wire"
)

// Config is what a Router needs from the start.
type Config struct {
	Self   mesh.NodeID
	Name   string
	Key    seal.Key
	Metric mesh.Metric
	Past   aodv.Past
	Outbox *Outbox
	Random *rand.Rand // fit for cryptography
	Log    *slog.Logger
}

// Gossip is a service that compares a version with its neighbours' in every hello.
type Gossip interface {
	Version() uint32
	Heard(now time.Time, neighbor mesh.NodeID, version uint32)
}

// Newcomers handles what nodes without a key send.
type Newcomers interface {
	ReceiveLink(now time.Time, from mesh.Peer, payload []byte) error
}

// Counters count the control packets that were received, and those refused.
type Counters struct {
	Received        uint64 `json:"received"`
	Malformed       uint64 `json:"malformed"`
	Unauthenticated uint64 `json:"unauthenticated"`
	Replayed        uint64 `json:"replayed"`
	// Challenged packets are authentic, but came before their sender had shown
	// that it is live. A few precede every link.
	Challenged uint64 `json:"challenged"`
}

// Router is one member's backbone.
type Router struct {
	Links    *link.Table
	Routing  *aodv.Router
	Counters Counters

	// Both must be set before the first packet.
	Gossip    Gossip
	Newcomers Newcomers

	guard    *seal.Guard
	outbox   *Outbox
	services []boundService
	log      *slog.Logger
}

type boundService struct {
	port backbone.Port
	backbone.Service
}

// New makes a Router with no devices and no services.
func New(now time.Time, config Config) *Router {
	r := &Router{guard: seal.New(config.Self, config.Name, config.Key, config.Random), outbox: config.Outbox, log: config.Log}
	r.Routing = aodv.New(now, aodv.Config{Self: config.Self, Past: config.Past, Deliver: r.deliver, Random: config.Random, Log: config.Log})
	r.Links = link.New(now, link.Config{
		Self:        config.Self,
		Metric:      config.Metric,
		ResumeUntil: r.Routing.ResumeUntil(),
		Below:       sealing{r.guard, r.outbox},
		Above:       gossiping{r.Routing, r},
		Random:      config.Random,
		Log:         config.Log,
	})
	r.Routing.Attach(r.Links)
	return r
}

// Backbone is the Router as the other roles see it.
func (r *Router) Backbone() backbone.Backbone { return r.Routing }

// Serve adds a service.
func (r *Router) Serve(port backbone.Port, s backbone.Service) {
	r.services = append(r.services, boundService{port, s})
}

// Receive handles a control packet, or counts why it does not.
func (r *Router) Receive(now time.Time, p Inbound) {
	r.Counters.Received++
	opened, err := r.guard.Open(now, p.From, p.To, p.Data)
	if len(opened.Reply) > 0 {
		sealing{r.guard, r.outbox}.Transmit(p.From, wire.Encode(opened.Reply...))
	}
	switch {
	case errors.Is(err, seal.ErrUnsealed):
		err = ReceiveUnsealed(now, p.From, opened.Messages, r.Newcomers)
	case err == nil && opened.Sender.Node != 0:
		err = r.Links.Receive(now, p.Stamp, p.From, opened.Sender, opened.Messages)
	}
	r.Counters.Count(err)
}

// Count files the outcome of handling a packet.
func (c *Counters) Count(err error) {
	switch {
	case err == nil:
	case errors.Is(err, seal.ErrForged), errors.Is(err, seal.ErrUnsealed):
		c.Unauthenticated++
	case errors.Is(err, seal.ErrReplayed):
		c.Replayed++
	case errors.Is(err, seal.ErrUnproven):
		c.Challenged++
	default:
		c.Malformed++
	}
}

// ReceiveUnsealed passes enrolment on, which is all that needs no seal.
func ReceiveUnsealed(now time.Time, from mesh.Peer, messages []wire.Message, to Newcomers) error {
	if len(messages) != 1 || messages[0].Type != wire.Enrol {
		return seal.ErrUnsealed
	}
	return to.ReceiveLink(now, from, messages[0].Body)
}

func (r *Router) deliver(now time.Time, from mesh.NodeID, port backbone.Port, payload []byte) {
	for _, s := range r.services {
		if s.port != port {
			continue
		}
		if err := s.Receive(now, from, payload); err != nil {
			r.Counters.Malformed++
			r.log.Debug("message refused", "from", int(from), "port", int(port), "error", err)
		}
	}
}

// Advance does what is due, and returns when there is more to do. It is called
// after every event.
func (r *Router) Advance(now time.Time) time.Time {
	for {
		next := mesh.Earliest(r.Links.Advance(now), r.Routing.Advance(now))
		for _, s := range r.services {
			next = mesh.Earliest(next, s.Advance(now))
		}
		if !r.Routing.Pending() {
			return mesh.Earliest(next, r.Links.Flush(now))
		}
	}
}

// gossiping adds the Gossip's version to what the routing protocol announces.
type gossiping struct {
	link.Above
	router *Router
}

func (g gossiping) Announcements(now time.Time) []wire.Message {
	version := wire.Message{Type: wire.Version, Body: wire.Fields{}.Put32(g.router.Gossip.Version())}
	return append(g.Above.Announcements(now), version)
}

func (g gossiping) Receive(now, sent time.Time, from *link.Neighbor, m wire.Message) error {
	if m.Type != wire.Version {
		return g.Above.Receive(now, sent, from, m)
	}
	if !m.Has(4, 0) {
		return wire.ErrMalformed
	}
	if body := wire.Fields(m.Body); from.Usable() {
		g.router.Gossip.Heard(now, from.Node, body.Uint32())
	}
	return nil
}
