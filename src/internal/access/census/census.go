// Package census asks access nodes for their clients. No node needs to know of
// them all, so the lists are fetched only when somebody looks.
//
// It is pure, and is used by one goroutine.
package census

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// A message is a kind, the count's number (2) and the last MAC that the asker
// has. An answer goes on with a page in JSON. Unknown kinds are ignored.
const (
	kindQuery  = 1
	kindAnswer = 2

	header = 1 + 2 + 6
	// pageRoom is for a page's clients, and the commas between them.
	pageRoom = backbone.MaxPayload - header - len(`{"clients":[],"more":false}`)
)

const (
	queryTimeout = 600 * time.Millisecond
	maxTries     = 3
	// maxDuration ends a count with what it has.
	maxDuration = 6 * time.Second

	maxCounts      = 4
	maxOutstanding = 8    // queries of one count
	maxClients     = 4096 // in one count
)

// Client is what a node says of one of its own.
type Client struct {
	Node         mesh.NodeID  `json:"-"`
	MAC          mesh.MAC     `json:"mac"`
	Name         string       `json:"name,omitempty"`
	Addresses    []netip.Addr `json:"addresses"`
	Device       string       `json:"device"`
	Signal       int          `json:"signal,omitempty"`
	LeaseSeconds uint32       `json:"lease,omitempty"` // that are left
	Seconds      uint32       `json:"here,omitempty"`  // since it arrived
	From         mesh.NodeID  `json:"from,omitempty"`
}

type page struct {
	Clients []Client `json:"clients"`
	More    bool     `json:"more"`
}

// Result is what a count has found.
type Result struct {
	Clients []Client // by MAC
	// Missing are the nodes whose lists are absent, or not whole.
	Missing []mesh.NodeID
}

// Service is the backbone.Service on backbone.PortCensus.
type Service struct {
	backbone backbone.Backbone
	own      func(now time.Time) []Client
	counts   []*count
	serial   uint16
}

type count struct {
	Result
	serial   uint16
	queries  []query // the first maxOutstanding are under way
	deadline time.Time
	done     func(Result)
}

type query struct {
	node  mesh.NodeID
	after mesh.MAC
	tries int
	due   time.Time
}

// New makes a Service that answers with what own returns, which is sorted by MAC.
func New(b backbone.Backbone, own func(now time.Time) []Client) *Service {
	return &Service{backbone: b, own: own}
}

// Own lists this node's clients.
func (s *Service) Own(now time.Time) []Client { return s.own(now) }

// Count asks each of the nodes, and then calls done.
func (s *Service) Count(now time.Time, nodes []mesh.NodeID, done func(Result)) {
	if len(s.counts) == maxCounts {
		s.counts[0].finish()
		s.counts = s.counts[1:]
	}
	s.serial++
	c := &count{serial: s.serial, deadline: now.Add(maxDuration), done: done}
	for _, node := range nodes {
		c.queries = append(c.queries, query{node: node})
	}
	s.counts = append(s.counts, c)
}

// Receive implements backbone.Service.
func (s *Service) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) < header {
		return errors.New("short census message")
	}
	serial, after := binary.BigEndian.Uint16(payload[1:]), mesh.MAC(payload[3:])
	switch payload[0] {
	case kindQuery:
		body, err := json.Marshal(s.pageAfter(now, after))
		s.send(now, from, kindAnswer, serial, after, body)
		return err
	case kindAnswer:
		var p page
		if err := json.Unmarshal(payload[header:], &p); err != nil {
			return err
		}
		for _, c := range s.counts {
			if c.serial == serial {
				c.take(from, after, p)
			}
		}
	}
	return nil
}

func (s *Service) send(now time.Time, to mesh.NodeID, kind byte, serial uint16, after mesh.MAC, body []byte) {
	s.backbone.Send(now, to, backbone.PortCensus, slices.Concat(binary.BigEndian.AppendUint16([]byte{kind}, serial), after[:], body))
}

func (s *Service) pageAfter(now time.Time, after mesh.MAC) (p page) {
	room := pageRoom
	for _, c := range s.own(now) {
		if compare(c.MAC, after) <= 0 {
			continue
		}
		text, _ := json.Marshal(c) // none of its fields can fail
		if room -= len(text) + 1; room < 0 {
			p.More = true
			break
		}
		p.Clients = append(p.Clients, c)
	}
	return p
}

// Advance implements backbone.Service.
func (s *Service) Advance(now time.Time) time.Time {
	var next time.Time
	s.counts = slices.DeleteFunc(s.counts, func(c *count) bool {
		c.queries = slices.DeleteFunc(c.queries, func(q query) bool {
			silent := q.tries == maxTries && mesh.Due(q.due, now)
			if silent {
				c.Missing = append(c.Missing, q.node)
			}
			return silent
		})
		if len(c.queries) == 0 || len(c.Clients) >= maxClients || now.After(c.deadline) {
			c.finish()
			return true
		}
		for i := range min(len(c.queries), maxOutstanding) {
			q := &c.queries[i]
			if !now.Before(q.due) {
				q.tries, q.due = q.tries+1, now.Add(queryTimeout)
				s.send(now, q.node, kindQuery, c.serial, q.after, nil)
			}
			next = mesh.Earliest(next, q.due)
		}
		return false
	})
	return next
}

func (c *count) take(from mesh.NodeID, after mesh.MAC, p page) {
	i := slices.IndexFunc(c.queries, func(q query) bool { return q.node == from && q.after == after })
	if i < 0 {
		return
	}
	for _, client := range p.Clients {
		client.Node, client.Name = from, mesh.CleanHostName(client.Name)
		c.Clients, after = append(c.Clients, client), client.MAC
	}
	if c.queries[i] = (query{node: from, after: after}); !p.More {
		c.queries = slices.Delete(c.queries, i, i+1)
	}
}

// finish lists a client that has just moved only where it arrived last.
func (c *count) finish() {
	for _, q := range c.queries {
		c.Missing = append(c.Missing, q.node)
	}
	slices.SortFunc(c.Clients, func(a, b Client) int { return cmp.Or(compare(a.MAC, b.MAC), cmp.Compare(a.Seconds, b.Seconds)) })
	c.Clients = slices.CompactFunc(c.Clients, func(a, b Client) bool { return a.MAC == b.MAC })
	c.done(c.Result)
}

func compare(a, b mesh.MAC) int { return bytes.Compare(a[:], b[:]) }
