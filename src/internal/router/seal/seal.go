// Package seal authenticates control packets with the group key, and refuses
// replays with neither a clock nor stored state, in the manner of RFC 8967.
//
// A Guard is pure, and is used by one goroutine.
package seal

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"hash"
	"math/rand/v2"
	"net/netip"
	"time"

	"meshcluster/internal/mesh"
	"meshcluster/internal/rfc5444"
	"meshcluster/internal/router/wire"
)

// The seal is a packet TLV: key id, sender, index, counter, tag.
const (
	sealTLV  = 224
	tagSize  = 16
	sealSize = 1 + 2 + 8 + 4 + tagSize
)

// Reasons for which a well-formed packet is refused.
var (
	ErrUnsealed = errors.New("packet has no seal")
	ErrSealed   = errors.New("packet is for members")
	ErrForged   = errors.New("packet was not sealed with this mesh's key")
	ErrReplayed = errors.New("packet was seen before")
	ErrUnproven = errors.New("sender has not yet answered a challenge")
)

// Key is a mesh's group key.
type Key struct {
	ID     uint8
	Secret []byte
}

// Sender is a member as its packets identify it.
type Sender struct {
	Node mesh.NodeID
	Name string
	// Index is drawn anew whenever the sender's daemon starts.
	Index uint64
}

// Guard seals a node's packets and opens its neighbours'.
type Guard struct {
	self     Sender
	counter  uint32
	keyID    uint8
	mac      hash.Hash
	random   *rand.Rand
	sessions map[mesh.Peer]*session
}

// New makes a Guard. Indexes and nonces must not repeat between runs, so random
// needs a source that is fit for cryptography.
func New(node mesh.NodeID, name string, key Key, random *rand.Rand) *Guard {
	return &Guard{
		self:     Sender{node, name, random.Uint64()},
		keyID:    key.ID,
		mac:      hmac.New(sha256.New, key.Secret),
		random:   random,
		sessions: map[mesh.Peer]*session{},
	}
}

// Seal makes a packet of encoded messages, valid between these addresses only.
func (g *Guard) Seal(src, dst netip.Addr, messages []byte) []byte {
	if g.counter++; g.counter == 0 {
		g.self.Index = g.random.Uint64()
	}
	seal := make(wire.Fields, 0, sealSize).Put8(g.keyID).PutNode(g.self.Node).
		Put32(uint32(g.self.Index >> 32)).Put32(uint32(g.self.Index)).Put32(g.counter)
	packet := rfc5444.AppendHeader(nil, rfc5444.TLVs{{Type: sealTLV, Value: seal[:sealSize]}})
	tagAt := len(packet) - tagSize
	packet = append(packet, messages...)
	copy(packet[tagAt:], g.tag(src, dst, packet))
	return packet
}

// Opened is what a packet held.
type Opened struct {
	Sender   Sender
	Messages []wire.Message
	// Reply goes back to the sender, also when Open returns an error.
	Reply []wire.Message
}

// Open checks a packet. With ErrUnsealed it also returns the messages, which
// may come from anyone.
func (g *Guard) Open(now time.Time, from mesh.Peer, dst netip.Addr, packet []byte) (Opened, error) {
	tlvs, body, err := rfc5444.ParseHeader(packet)
	if err != nil {
		return Opened{}, err
	}
	seal, sealed := tlvs.Find(sealTLV)
	if sealed && !g.authentic(from.Addr, dst, packet, seal) {
		return Opened{}, ErrForged
	}
	messages, err := wire.Decode(body)
	if err != nil {
		return Opened{}, err
	}
	if !sealed {
		return Opened{Messages: messages}, ErrUnsealed
	}

	f := wire.Fields(seal[1:])
	sender := Sender{Node: f.Node(), Index: uint64(f.Uint32())<<32 | uint64(f.Uint32())}
	if sender.Node == g.self.Node {
		return Opened{}, nil // two of our own devices share a medium
	}
	return g.admit(now, from, sender, f.Uint32(), dst.IsMulticast(), messages)
}

func (g *Guard) authentic(src, dst netip.Addr, packet, seal []byte) bool {
	if len(seal) != sealSize || seal[0] != g.keyID {
		return false
	}
	// The tag covers the packet with the tag's own bytes as zeros.
	inPacket := seal[sealSize-tagSize:]
	tag := [tagSize]byte(inPacket)
	clear(inPacket)
	defer copy(inPacket, tag[:])
	return hmac.Equal(tag[:], g.tag(src, dst, packet))
}

func (g *Guard) tag(src, dst netip.Addr, packet []byte) []byte {
	g.mac.Reset()
	g.mac.Write(src.AsSlice())
	g.mac.Write(dst.AsSlice())
	g.mac.Write(packet)
	return g.mac.Sum(nil)[:tagSize]
}

// Unsealed makes a packet for, or from, a node that has no key yet.
func Unsealed(messages []byte) []byte { return append(rfc5444.AppendHeader(nil, nil), messages...) }

// OpenUnsealed reads a packet as a node that has no key yet.
func OpenUnsealed(packet []byte) ([]wire.Message, error) {
	tlvs, body, err := rfc5444.ParseHeader(packet)
	if err != nil {
		return nil, err
	}
	if _, sealed := tlvs.Find(sealTLV); sealed {
		return nil, ErrSealed
	}
	return wire.Decode(body)
}
