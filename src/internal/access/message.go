// Package access tells the mesh which client is at which node.
//
// A Point, on an access node, leases addresses and claims each one at every
// gateway. A Directory, on a gateway, judges the claims, so that replies from
// the internet find the client. Transit nodes know nothing of clients.
//
// The package is pure, and one goroutine calls it.
package access

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// A message is a kind (1), the length of each record (1), and records. Unknown
// kinds are ignored, and so is the end of a record that has grown.
const (
	kindClaims4  = 1
	kindVerdicts = 2

	headerLength  = 2
	claimLength   = 22
	verdictLength = 29
	// maxBatch lets the verdicts on one message's claims fit in one message.
	maxBatch = (backbone.MaxPayload - headerLength) / verdictLength
)

// claim says that a client is at the sender:
//
//	MAC (6), clock (8), age (4), address (4)
type claim struct {
	mac   mesh.MAC
	clock uint64
	age   age
	addr  netip.Addr // invalid, and zero on the wire, to withdraw
}

// verdict answers a claim, or says later that it has been overtaken:
//
//	MAC (6), the claim's clock (8), ruling (1), the rival's node (2), clock (8), age (4)
type verdict struct {
	mac    mesh.MAC
	clock  uint64
	ruling ruling
	rival  stamp // if overtaken
	age    age   // the rival's
}

type ruling uint8

// An unknown ruling ends the retries and changes nothing else.
const (
	accepted  ruling = 1
	overtaken ruling = 2 // by a later claim to the same MAC
	taken     ruling = 3 // the address is another MAC's
	full      ruling = 4
)

// stamp orders the claims to one MAC.
type stamp struct {
	clock uint64
	node  mesh.NodeID
}

func (s stamp) before(t stamp) bool {
	return s.clock < t.clock || s.clock == t.clock && s.node < t.node
}

// age is the milliseconds since a node heard a client. Nodes that share no time
// of day can still compare ages.
type age uint32

const unknownAge age = math.MaxUint32

func ageOf(heard, now time.Time) age {
	if heard.IsZero() {
		return unknownAge
	}
	return age(min(max(now.Sub(heard).Milliseconds(), 0), int64(unknownAge)))
}

func (a age) heard(now time.Time) time.Time {
	if a == unknownAge {
		return time.Time{}
	}
	return now.Add(-time.Duration(a) * time.Millisecond)
}

var be = binary.BigEndian

func (c claim) append(b []byte) []byte {
	var addr [4]byte
	copy(addr[:], c.addr.AsSlice())
	b = be.AppendUint64(append(b, c.mac[:]...), c.clock)
	return append(be.AppendUint32(b, uint32(c.age)), addr[:]...)
}

func parseClaim(b []byte) claim {
	c := claim{mac: mesh.MAC(b), clock: be.Uint64(b[6:]), age: age(be.Uint32(b[14:]))}
	if addr := netip.AddrFrom4([4]byte(b[18:])); !addr.IsUnspecified() {
		c.addr = addr
	}
	return c
}

func (v verdict) append(b []byte) []byte {
	b = be.AppendUint64(append(b, v.mac[:]...), v.clock)
	b = be.AppendUint16(append(b, byte(v.ruling)), uint16(v.rival.node))
	return be.AppendUint32(be.AppendUint64(b, v.rival.clock), uint32(v.age))
}

func parseVerdict(b []byte) verdict {
	return verdict{
		mac: mesh.MAC(b), clock: be.Uint64(b[6:]), ruling: ruling(b[14]),
		rival: stamp{be.Uint64(b[17:]), mesh.NodeID(be.Uint16(b[15:]))}, age: age(be.Uint32(b[25:])),
	}
}

// pack batches records into messages.
func pack[R interface{ append([]byte) []byte }](kind, length byte, records []R) [][]byte {
	var messages [][]byte
	for batch := range slices.Chunk(records, maxBatch) {
		b := []byte{kind, length}
		for _, r := range batch {
			b = r.append(b)
		}
		messages = append(messages, b)
	}
	return messages
}

// unpack returns no records from a message of another kind.
func unpack[R any](kind, length byte, parse func([]byte) R, b []byte) ([]R, error) {
	if len(b) > 0 && b[0] != kind {
		return nil, nil
	}
	if len(b) < headerLength || b[1] < length || (len(b)-headerLength)%int(b[1]) != 0 {
		return nil, errors.New("malformed directory message")
	}
	var records []R
	for record := range slices.Chunk(b[headerLength:], int(b[1])) {
		records = append(records, parse(record))
	}
	return records, nil
}

// sortedMACs keeps map order from deciding anything.
func sortedMACs[V any](m map[mesh.MAC]V) []mesh.MAC {
	return slices.SortedFunc(maps.Keys(m), func(a, b mesh.MAC) int { return bytes.Compare(a[:], b[:]) })
}
