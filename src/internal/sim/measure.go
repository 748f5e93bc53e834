package sim

import (
	"time"

	"meshcluster/internal/lab/topology"
)

// Online returns nil if every host with power has a way to the internet and back.
func (s *Sim) Online() error {
	for _, h := range s.Hosts {
		if _, err := h.EchoOdds(); h.powered && err != nil {
			return err
		}
	}
	return nil
}

// Figures describe an idle stretch of time. Each is a mean over the hosts.
type Figures struct {
	EchoOdds float64
	// ParentChanges is for each node, in all of its trees together, in ten minutes.
	ParentChanges  float64
	BytesPerSecond float64
}

// BestEchoOdds is what Figures.EchoOdds would be on the best possible paths.
func BestEchoOdds(t topology.Topology) (mean float64) {
	for _, odds := range t.BestEcho() {
		mean += odds / float64(len(t.Nodes))
	}
	return mean
}

// Measure lets time pass, in which no daemon may stop.
func (s *Sim) Measure(d time.Duration) Figures {
	const samples = 100
	var f Figures
	changes, bytes := s.totals()
	for range samples {
		s.Run(d / samples)
		for _, h := range s.Hosts {
			odds, _ := h.EchoOdds() // zero if there is no way
			f.EchoOdds += odds / samples
		}
	}
	changesAfter, bytesAfter := s.totals()
	hosts := float64(len(s.Hosts))
	f.EchoOdds /= hosts
	f.ParentChanges = float64(changesAfter-changes) / hosts / (d.Minutes() / 10)
	f.BytesPerSecond = float64(bytesAfter-bytes) / hosts / d.Seconds()
	return f
}

func (s *Sim) totals() (parentChanges, bytes int) {
	for _, h := range s.Hosts {
		bytes += h.SentBytes
		if h.Node != nil && h.Node.Member != nil {
			parentChanges += h.Node.Member.Router.Routing.ParentChanges()
		}
	}
	return parentChanges, bytes
}
