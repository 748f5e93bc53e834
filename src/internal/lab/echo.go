package lab

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const (
	maxEchoes    = 1 << 20 // in one stream
	echoPatience = 2 * time.Second
)

// echoID tells streams apart, also in a gateway's NAT.
var echoID atomic.Uint32

// A Stream is a running series of ICMP echoes: one connection, to the mesh.
type Stream struct {
	conn           net.PacketConn
	to             netip.Addr
	id             int
	request, reply icmp.Type
	stop           func()
	sender, reader sync.WaitGroup

	mu       sync.Mutex
	sent     []time.Time
	answered []bool
	heard    time.Time
	silence  time.Duration
}

// Echoes sums up a stream.
type Echoes struct {
	Sent, Answered int
	// Outage is the longest run of unanswered echoes, from the sending of its
	// first to the sending of the next that was answered, or of its last.
	Outage time.Duration
}

// Ping starts to send an echo every interval.
func (h *Host) Ping(to netip.Addr, interval time.Duration) (*Stream, error) {
	s := &Stream{to: to, id: int(uint16(echoID.Add(1)))}
	network := "ip4:1"
	s.request, s.reply = ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply
	if to.Is6() {
		network, s.request, s.reply = "ip6:58", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	err := h.Do(func() (err error) {
		s.conn, err = net.ListenPacket(network, "")
		return err
	})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.stop = cancel
	s.sender.Go(func() { s.send(ctx, interval) })
	s.reader.Go(s.read)
	return s, nil
}

func (s *Stream) send(ctx context.Context, interval time.Duration) {
	const payload = 56 // as ping's
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for n := range maxEchoes {
		data := make([]byte, payload)
		binary.BigEndian.PutUint32(data, uint32(n))
		message := icmp.Message{Type: s.request, Body: &icmp.Echo{ID: s.id, Seq: n, Data: data}}
		packet, _ := message.Marshal(nil) // an echo always marshals
		s.mu.Lock()
		s.sent, s.answered = append(s.sent, time.Now()), append(s.answered, false)
		s.mu.Unlock()
		_, _ = s.conn.WriteTo(packet, &net.IPAddr{IP: s.to.AsSlice()}) // no route is a loss like any other
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (s *Stream) read() {
	buffer := make([]byte, 1500)
	for {
		size, _, err := s.conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		message, err := icmp.ParseMessage(s.reply.Protocol(), buffer[:size])
		if err != nil || message.Type != s.reply {
			continue
		}
		if echo, ok := message.Body.(*icmp.Echo); ok && echo.ID == s.id && len(echo.Data) >= 4 {
			s.mu.Lock()
			if n := binary.BigEndian.Uint32(echo.Data); n < uint32(len(s.answered)) {
				now := time.Now()
				s.answered[n], s.heard, s.silence = true, now, max(s.silence, now.Sub(cmp.Or(s.heard, now)))
			}
			s.mu.Unlock()
		}
	}
}

// Await waits until count echoes in a row, all sent from now on, are answered.
func (s *Stream) Await(ctx context.Context, count int) error {
	s.mu.Lock()
	first := len(s.sent)
	s.mu.Unlock()
	return Await(ctx, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		run := 0
		for _, answered := range s.answered[first:] {
			if !answered {
				run = 0
			} else if run++; run == count {
				return nil
			}
		}
		return fmt.Errorf("no %d echoes in a row from %s", count, s.to)
	})
}

// Stop ends the stream, gives the last answers time to arrive, and sums up.
// It may be called again.
func (s *Stream) Stop() Echoes { return s.stopAfter(echoPatience) }

// Gap ends the stream at once, and returns the longest time between two answers.
func (s *Stream) Gap() time.Duration {
	s.stopAfter(0)
	return s.silence
}

func (s *Stream) stopAfter(patience time.Duration) Echoes {
	s.stop()
	s.sender.Wait()
	for s.outstanding(time.Now().Add(-patience)) {
		time.Sleep(5 * time.Millisecond)
	}
	s.conn.Close()
	s.reader.Wait()

	e, lost := Echoes{Sent: len(s.sent)}, 0
	for i, answered := range s.answered {
		e.Outage = max(e.Outage, s.sent[i].Sub(s.sent[i-lost]))
		lost++
		if answered {
			e.Answered, lost = e.Answered+1, 0
		}
	}
	return e
}

// outstanding reports whether an echo sent since then has no answer yet.
func (s *Stream) outstanding(since time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	first, _ := slices.BinarySearchFunc(s.sent, since, time.Time.Compare)
	return slices.Contains(s.answered[first:], false)
}

// AwaitEcho waits until an echo is answered. It starts afresh every second,
// since a connection that began before there was a gateway may never get one.
func (h *Host) AwaitEcho(ctx context.Context, to netip.Addr) error {
	for {
		s, err := h.Ping(to, 50*time.Millisecond)
		if err != nil {
			return err
		}
		second, cancel := context.WithTimeout(ctx, time.Second)
		_ = s.Await(second, 1) // the sum below also counts the very first echo
		cancel()
		if s.stopAfter(0).Answered > 0 {
			return nil
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%s gets no echo from %s: %w", h.Name, to, ctx.Err())
		}
	}
}
