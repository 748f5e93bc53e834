// Package survey asks other members about themselves. Routing needs neither
// their names nor their links, so both are fetched only when somebody looks.
//
// It is pure, and is used by one goroutine.
package survey

import (
	"cmp"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	queryTimeout = 600 * time.Millisecond
	crawlTries   = 3
	// maxDuration ends a survey with what it has.
	maxDuration = 8 * time.Second

	maxSurveys     = 8
	maxOutstanding = 32 // queries of one survey
	maxNodes       = 4096
)

// Service is the backbone.Service on backbone.PortSurvey.
type Service struct {
	backbone backbone.Backbone
	self     func() Report
	names    map[mesh.NodeID]string
	surveys  []*survey
}

type survey struct {
	crawl    bool
	seen     map[mesh.NodeID]bool
	queries  []query // the first maxOutstanding are under way
	reports  []Report
	deadline time.Time
	done     func([]Report)
}

type query struct {
	node  mesh.NodeID
	tries int
	due   time.Time
}

// New makes a Service that answers with what self returns.
func New(b backbone.Backbone, self func() Report) *Service {
	return &Service{backbone: b, self: self, names: map[mesh.NodeID]string{}}
}

// Name is a node's name as last reported, or empty.
func (s *Service) Name(node mesh.NodeID) string { return s.names[node] }

// Resolve asks once for the names that are not known, and then calls done.
func (s *Service) Resolve(now time.Time, nodes []mesh.NodeID, done func()) {
	v := &survey{seen: map[mesh.NodeID]bool{}, done: func([]Report) { done() }}
	for _, node := range nodes {
		if s.names[node] == "" {
			v.ask(node)
		}
	}
	s.start(now, v)
}

// Crawl follows links outwards from this node, and then calls done with the
// reports of all that answered, by number.
func (s *Service) Crawl(now time.Time, done func([]Report)) {
	own := s.self()
	v := &survey{crawl: true, seen: map[mesh.NodeID]bool{own.Node: true}, done: done}
	v.take(own)
	s.start(now, v)
}

func (s *Service) start(now time.Time, v *survey) {
	if v.deadline = now.Add(maxDuration); len(s.surveys) == maxSurveys {
		s.surveys[0].finish()
		s.surveys = s.surveys[1:]
	}
	s.surveys = append(s.surveys, v)
}

// Receive implements backbone.Service.
func (s *Service) Receive(now time.Time, from mesh.NodeID, payload []byte) error {
	if len(payload) == 0 {
		return wire.ErrMalformed
	}
	switch payload[0] {
	case kindQuery:
		s.backbone.Send(now, from, backbone.PortSurvey, s.self().encode())
	case kindReport:
		report, err := decodeReport(from, payload[1:])
		if err != nil {
			return err
		}
		if len(s.names) >= maxNodes {
			clear(s.names)
		}
		s.names[from] = report.Name
		for _, v := range s.surveys {
			if i := slices.IndexFunc(v.queries, func(q query) bool { return q.node == from }); i >= 0 {
				v.queries = slices.Delete(v.queries, i, i+1)
				v.take(report)
			}
		}
	}
	return nil
}

// Advance implements backbone.Service.
func (s *Service) Advance(now time.Time) time.Time {
	var next time.Time
	s.surveys = slices.DeleteFunc(s.surveys, func(v *survey) bool {
		v.queries = slices.DeleteFunc(v.queries, func(q query) bool {
			return mesh.Due(q.due, now) && (!v.crawl || q.tries == crawlTries)
		})
		if len(v.queries) == 0 || now.After(v.deadline) {
			v.finish()
			return true
		}
		for i := range min(len(v.queries), maxOutstanding) {
			q := &v.queries[i]
			if !now.Before(q.due) {
				q.tries++
				q.due = now.Add(queryTimeout)
				s.backbone.Send(now, q.node, backbone.PortSurvey, []byte{kindQuery})
			}
			next = mesh.Earliest(next, q.due)
		}
		return false
	})
	return next
}

func (v *survey) ask(node mesh.NodeID) {
	if !v.seen[node] && len(v.seen) < maxNodes {
		v.seen[node] = true
		v.queries = append(v.queries, query{node: node})
	}
}

func (v *survey) take(r Report) {
	if !v.crawl {
		return
	}
	v.reports = append(v.reports, r)
	for _, l := range r.Links {
		v.ask(l.To)
	}
}

func (v *survey) finish() {
	slices.SortFunc(v.reports, func(a, b Report) int { return cmp.Compare(a.Node, b.Node) })
	v.done(v.reports)
}
