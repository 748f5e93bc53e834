package seal

import (
	"bytes"
	"maps"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

const (
	maxSessions     = 512
	sessionLifetime = 15 * time.Minute
	nonceSize       = 12
	nonceLifetime   = 5 * time.Second
	// challengeGap limits what a flood of replays can draw from us.
	challengeGap = 100 * time.Millisecond
	maxName      = 63
)

// session is what is known of the freshness of one peer's packets.
type session struct {
	sender Sender // zero until a challenge has been answered
	// Radios queue the two kinds apart, so one overtakes the other (RFC 9467).
	unicast, multicast window

	nonce                []byte
	nonceExpires         time.Time
	challenged, answered time.Time
	expires              time.Time
}

// admit decides whether an authentic packet is also fresh.
func (g *Guard) admit(now time.Time, from mesh.Peer, sender Sender, counter uint32, multicast bool, messages []wire.Message) (Opened, error) {
	s := g.session(now, from)
	if s == nil {
		return Opened{}, ErrUnproven
	}
	var opened Opened
	seen := &s.unicast
	if multicast {
		seen = &s.multicast
	}
	if s.knows(sender) && !seen.accept(counter) {
		return opened, ErrReplayed
	}
	for _, m := range messages {
		switch {
		case multicast || !m.Has(nonceSize, 0):
		case m.Type == wire.Challenge && now.Sub(s.answered) >= challengeGap/2:
			s.answered = now
			body := append(bytes.Clone(m.Body[:nonceSize]), g.self.Name...)
			opened.Reply = append(opened.Reply, wire.Message{Type: wire.Answer, Body: body})
		case m.Type == wire.Answer && !s.knows(sender) && s.asked(now, m.Body[:nonceSize]):
			sender.Name = string(m.Body[nonceSize:min(len(m.Body), nonceSize+maxName)])
			s.sender, s.nonce = sender, nil
			s.unicast, s.multicast = windowFrom(counter), windowFrom(counter)
		}
	}
	if !s.knows(sender) {
		opened.Reply = append(opened.Reply, g.challenge(now, s)...)
		return opened, ErrUnproven
	}
	s.expires = now.Add(sessionLifetime)
	opened.Sender, opened.Messages = s.sender, messages
	return opened, nil
}

func (s *session) knows(sender Sender) bool {
	return s.sender.Node != 0 && s.sender.Node == sender.Node && s.sender.Index == sender.Index
}

func (s *session) asked(now time.Time, nonce []byte) bool {
	return now.Before(s.nonceExpires) && bytes.Equal(s.nonce, nonce)
}

func (g *Guard) challenge(now time.Time, s *session) []wire.Message {
	if now.Sub(s.challenged) < challengeGap {
		return nil
	}
	// The nonce stays for a while, or an answer slower than the gap never fits.
	if s.nonce == nil || !now.Before(s.nonceExpires) {
		s.nonce = wire.Fields{}.Put32(g.random.Uint32()).Put32(g.random.Uint32()).Put32(g.random.Uint32())
		s.nonceExpires = now.Add(nonceLifetime)
	}
	s.challenged = now
	return []wire.Message{{Type: wire.Challenge, Body: s.nonce}}
}

// session finds or makes the peer's session, or returns nil if there is no room.
func (g *Guard) session(now time.Time, peer mesh.Peer) *session {
	if s := g.sessions[peer]; s != nil {
		return s
	}
	maps.DeleteFunc(g.sessions, func(_ mesh.Peer, s *session) bool {
		return now.After(s.expires) && now.After(s.nonceExpires)
	})
	if len(g.sessions) >= maxSessions {
		return nil
	}
	g.sessions[peer] = &session{}
	return g.sessions[peer]
}

// window remembers which of the last 64 counters have been seen.
type window struct {
	highest uint32
	seen    uint64
}

// windowFrom refuses everything up to the counter.
func windowFrom(counter uint32) window { return window{counter, ^uint64(0)} }

func (w *window) accept(counter uint32) bool {
	if counter > w.highest {
		w.seen = w.seen<<(counter-w.highest) | 1
		w.highest = counter
		return true
	}
	bit := uint64(1) << (w.highest - counter) // zero beyond the window
	fresh := bit != 0 && w.seen&bit == 0
	w.seen |= bit
	return fresh
}
