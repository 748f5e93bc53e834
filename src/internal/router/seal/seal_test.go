package seal

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/router/wire"
)

type end struct {
	*Guard
	peer mesh.Peer
}

var (
	now   = time.Unix(1, 0)
	hello = wire.Encode(wire.Message{Type: wire.Hello, Body: []byte("hi")})
)

func newEnd(node mesh.NodeID, secret string, boot uint64) end {
	g := New(node, node.String(), Key{1, []byte(secret)}, rand.New(rand.NewPCG(uint64(node), boot)))
	return end{g, mesh.Peer{Device: "mesh0", Addr: mesh.MAC{5: uint8(node)}.LinkLocal()}}
}

func (e end) to(dst netip.Addr) []byte { return e.Seal(e.peer.Addr, dst, hello) }

// converse sends a packet, and then the replies to and fro. It returns all that a sent.
func converse(at time.Time, a, b end) (recorded [][]byte) {
	for from, to, messages := a, b, hello; len(messages) > 0; from, to = to, from {
		packet := from.Seal(from.peer.Addr, to.peer.Addr, messages)
		if from == a {
			recorded = append(recorded, packet)
		}
		opened, _ := to.Open(at, from.peer, to.peer.Addr, packet)
		messages = wire.Encode(opened.Reply...)
	}
	return recorded
}

func expect(t *testing.T, what string, at time.Time, from, to end, dst netip.Addr, packet []byte, want error) {
	t.Helper()
	opened, err := to.Open(at, from.peer, dst, packet)
	if !errors.Is(err, want) || (len(opened.Messages) > 0) != (want == nil) {
		t.Errorf("%s: %d messages and error %v, want %v", what, len(opened.Messages), err, want)
	}
}

func TestSenderIsHeardOnlyAfterAChallenge(t *testing.T) {
	a, b := newEnd(1, "key", 0), newEnd(2, "key", 0)
	expect(t, "first packet", now, a, b, b.peer.Addr, a.to(b.peer.Addr), ErrUnproven)
	converse(now.Add(time.Second), a, b)
	opened, err := b.Open(now, a.peer, mesh.AllNeighbors, a.to(mesh.AllNeighbors))
	if err != nil || opened.Sender.Name != "node 1" || string(opened.Messages[0].Body) != "hi" {
		t.Errorf("after the challenge: %+v, %v", opened, err)
	}
}

func TestAlteredPacketsAreRefused(t *testing.T) {
	a, b := newEnd(1, "key", 0), newEnd(2, "key", 0)
	converse(now, a, b)
	packet := a.to(b.peer.Addr)
	for bit := range 8 * len(packet) {
		altered := bytes.Clone(packet)
		altered[bit/8] ^= 1 << (bit % 8)
		if _, err := b.Open(now, a.peer, b.peer.Addr, altered); err == nil {
			t.Fatalf("bit %d can be changed", bit)
		}
	}
	expect(t, "another destination", now, a, b, mesh.AllNeighbors, packet, ErrForged)
	expect(t, "another source", now, newEnd(3, "key", 0), b, b.peer.Addr, packet, ErrForged)
	expect(t, "another key", now, a, b, b.peer.Addr, newEnd(1, "other", 0).to(b.peer.Addr), ErrForged)
	expect(t, "the original", now, a, b, b.peer.Addr, packet, nil)
}

func TestReorderingPassesAndReplayDoesNot(t *testing.T) {
	a, b := newEnd(1, "key", 0), newEnd(2, "key", 0)
	converse(now, a, b)
	broadcast, ancient := a.to(mesh.AllNeighbors), a.to(b.peer.Addr)
	for range 100 {
		a.to(b.peer.Addr)
	}
	early, late := a.to(b.peer.Addr), a.to(b.peer.Addr)
	expect(t, "late", now, a, b, b.peer.Addr, late, nil)
	expect(t, "overtaken", now, a, b, b.peer.Addr, early, nil)
	expect(t, "overtaken broadcast", now, a, b, mesh.AllNeighbors, broadcast, nil)
	expect(t, "late again", now, a, b, b.peer.Addr, late, ErrReplayed)
	expect(t, "overtaken again", now, a, b, b.peer.Addr, early, ErrReplayed)
	expect(t, "beyond the window", now, a, b, b.peer.Addr, ancient, ErrReplayed)
}

func TestRecordingIsWorthlessAfterEitherEndReboots(t *testing.T) {
	a, b := newEnd(1, "key", 0), newEnd(2, "key", 0)
	recorded := converse(now, a, b)
	later := now.Add(time.Minute)
	rebootedA := newEnd(1, "key", 1)
	converse(later, rebootedA, b)
	for _, packet := range recorded {
		expect(t, "rebooted receiver", later, a, newEnd(2, "key", 1), b.peer.Addr, packet, ErrUnproven)
		expect(t, "rebooted sender", later.Add(time.Second), a, b, b.peer.Addr, packet, ErrUnproven)
	}
	expect(t, "the live sender", later, a, b, b.peer.Addr, rebootedA.to(b.peer.Addr), nil)
}

func TestSessionsAreBounded(t *testing.T) {
	a, b := newEnd(1, "key", 0), newEnd(2, "key", 0)
	for i := range 2 * maxSessions {
		a.peer.Addr = mesh.MAC{0: 2, 4: uint8(i >> 8), 5: uint8(i)}.LinkLocal()
		expect(t, "a new address", now, a, b, b.peer.Addr, a.to(b.peer.Addr), ErrUnproven)
	}
	if len(b.sessions) != maxSessions {
		t.Errorf("%d sessions", len(b.sessions))
	}
	converse(now.Add(time.Minute), a, b)
	expect(t, "once there is room again", now, a, b, b.peer.Addr, a.to(b.peer.Addr), nil)
}

func FuzzOpen(f *testing.F) {
	a := newEnd(1, "key", 0)
	f.Add(a.to(mesh.AllNeighbors))
	f.Add(Unsealed(hello))
	f.Fuzz(func(t *testing.T, packet []byte) {
		before := bytes.Clone(packet)
		if opened, err := newEnd(2, "key", 0).Open(now, a.peer, mesh.AllNeighbors, packet); err == nil {
			t.Errorf("admitted without a challenge: %+v", opened)
		}
		if !bytes.Equal(packet, before) {
			t.Error("Open changed the packet")
		}
	})
}
