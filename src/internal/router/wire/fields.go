package wire

import (
	"encoding/binary"
	"math"
	"time"

	"meshcluster/internal/mesh"
)

// tick is the unit of durations on the wire.
const tick = 10 * time.Millisecond

// Fields is a body or record. The Put methods append to it, and the others
// consume it, in the same order; Message.Has vouches for its length first.
type Fields []byte

// Put8 appends a byte.
func (f Fields) Put8(v uint8) Fields { return append(f, v) }

// Put16 appends two bytes.
func (f Fields) Put16(v uint16) Fields { return binary.BigEndian.AppendUint16(f, v) }

// Put32 appends four bytes.
func (f Fields) Put32(v uint32) Fields { return binary.BigEndian.AppendUint32(f, v) }

// PutNode appends a node number, in two bytes.
func (f Fields) PutNode(id mesh.NodeID) Fields { return f.Put16(uint16(id)) }

// PutDuration appends a duration of up to 655 s, rounded up, in two bytes.
func (f Fields) PutDuration(d time.Duration) Fields {
	return f.Put16(uint16(min(max(d+tick-1, 0)/tick, math.MaxUint16)))
}

// Take consumes n bytes.
func (f *Fields) Take(n int) []byte {
	taken := (*f)[:n]
	*f = (*f)[n:]
	return taken
}

// Uint8 consumes a byte.
func (f *Fields) Uint8() uint8 { return f.Take(1)[0] }

// Uint16 consumes two bytes.
func (f *Fields) Uint16() uint16 { return binary.BigEndian.Uint16(f.Take(2)) }

// Uint32 consumes four bytes.
func (f *Fields) Uint32() uint32 { return binary.BigEndian.Uint32(f.Take(4)) }

// Node consumes a node number.
func (f *Fields) Node() mesh.NodeID { return mesh.NodeID(f.Uint16()) }

// Duration consumes a duration.
func (f *Fields) Duration() time.Duration { return time.Duration(f.Uint16()) * tick }
