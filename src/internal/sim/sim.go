// Package sim runs the nodes' own protocol code on virtual time, over a model
// of radios and of the kernel's forwarding. A seed decides everything.
//
// After every change of a route it looks for a forwarding loop.
package sim

import (
	"container/heap"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"meshcluster/internal/bootstrap/identity"
	"meshcluster/internal/lab/topology"
	"meshcluster/internal/mesh"
)

// Options change a simulation from its defaults.
type Options struct {
	Seed   uint64
	Metric mesh.Metric
	// Jitter is the most that is added to a packet's delay, and reorders them.
	Jitter time.Duration
	// Log receives every node's log, stamped with virtual time.
	Log slog.Handler
}

// Sim is a mesh. The first gateway is its manager; the others hold its invite.
type Sim struct {
	Hosts []*Host
	// Loop describes the first forwarding loop, and is nil while there was none.
	Loop error

	options Options
	start   time.Time
	now     time.Time
	events  events
	posted  uint64
	random  *rand.Rand
}

// New powers every node of a topology on.
func New(t topology.Topology, options Options) (*Sim, error) {
	start := time.Unix(0, 0)
	s := &Sim{options: options, start: start, now: start, random: rand.New(rand.NewPCG(options.Seed, 0))}
	for i, n := range t.Nodes {
		s.Hosts = append(s.Hosts, newHost(s, i, n))
	}
	for i, links := range t.Adjacent() {
		for _, l := range links {
			s.Hosts[i].links = append(s.Hosts[i].links, &Link{To: s.Hosts[l.B], Delivery: l.Delivery, Mbit: l.Mbit})
		}
	}
	if err := s.found(s.Hosts[append(t.Gateways(), 0)[0]]); err != nil {
		return nil, err
	}
	for _, h := range s.Hosts {
		h.PowerOn()
	}
	return s, nil
}

func (s *Sim) found(manager *Host) (err error) {
	settings := mesh.DefaultSettings()
	if s.options.Metric != "" {
		settings.Metric = s.options.Metric
	}
	if manager.flash.State, err = identity.Found(s.source(), manager.Name, settings); err != nil {
		return fmt.Errorf("found the mesh: %w", err)
	}
	invite := manager.flash.Manager.Invite()
	for _, h := range s.Hosts {
		if h == manager {
			continue
		}
		h.flash.Invite = &invite
		if h.flash.Key, err = identity.NewKey(s.source()); err != nil {
			return fmt.Errorf("make a key: %w", err)
		}
	}
	return nil
}

func (s *Sim) source() *rand.ChaCha8 {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], s.random.Uint64())
	return rand.NewChaCha8(seed)
}

// Now is the virtual time.
func (s *Sim) Now() time.Time { return s.now }

// Elapsed is the virtual time since the start.
func (s *Sim) Elapsed() time.Duration { return s.now.Sub(s.start) }

// Run lets time pass.
func (s *Sim) Run(d time.Duration) {
	end := s.now.Add(d)
	for len(s.events) > 0 && !s.events[0].at.After(end) {
		e := heap.Pop(&s.events).(event)
		s.now = e.at
		e.do()
	}
	s.now = end
}

// RunUntil lets time pass in steps until check returns nil. At the limit, it
// returns what check does.
func (s *Sim) RunUntil(limit, step time.Duration, check func() error) error {
	for end := s.now.Add(limit); ; s.Run(step) {
		if err := check(); err == nil || !s.now.Before(end) {
			return err
		}
	}
}

func (s *Sim) at(when time.Time, do func()) {
	if when.Before(s.now) {
		when = s.now
	}
	s.posted++
	heap.Push(&s.events, event{when, s.posted, do})
}

type event struct {
	at    time.Time
	order uint64
	do    func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)   { *e = append(*e, x.(event)) }

func (e events) Less(i, j int) bool {
	return e[i].at.Before(e[j].at) || e[i].at.Equal(e[j].at) && e[i].order < e[j].order
}

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}
