package access

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// A message is a kind (1) and records, each after its length (2). Unknown kinds
// are ignored, and so is the end of a record that has grown.

var (
	be           = binary.BigEndian
	errMalformed = errors.New("malformed message about clients")
)

type record interface{ append([]byte) []byte }

// pack batches records into messages.
func pack[R record](kind byte, records ...R) (messages [][]byte) {
	for _, r := range records {
		b := r.append(nil)
		if len(messages) == 0 || len(messages[len(messages)-1])+2+len(b) > backbone.MaxPayload {
			messages = append(messages, []byte{kind})
		}
		last := &messages[len(messages)-1]
		*last = append(be.AppendUint16(*last, uint16(len(b))), b...)
	}
	return messages
}

func send[R record](now time.Time, b backbone.Backbone, to mesh.NodeID, port backbone.Port, kind byte, records ...R) {
	for _, message := range pack(kind, records...) {
		b.Send(now, to, port, message)
	}
}

// unpack handles all the records of a message, or none.
func unpack[R any](message []byte, read func(*reader) R, handle func(R)) error {
	var records []R
	for all := (reader{rest: message[1:]}); len(all.rest) > 0; {
		one := reader{rest: all.take(int(all.uint16()))}
		if records = append(records, read(&one)); all.bad || one.bad {
			return errMalformed
		}
	}
	for _, r := range records {
		handle(r)
	}
	return nil
}

func appendCounted(b, field []byte) []byte { return append(append(b, byte(len(field))), field...) }

func appendHoldings(b []byte, holdings []holding) []byte {
	b = append(b, byte(len(holdings)))
	for _, h := range holdings {
		b = be.AppendUint32(appendCounted(b, h.addr.AsSlice()), uint32(h.tenure))
	}
	return b
}

// reader consumes fields, and gives zeros once it is bad.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) take(n int) []byte {
	if r.bad = r.bad || n > len(r.rest); r.bad {
		return make([]byte, 8)
	}
	field := r.rest[:n]
	r.rest = r.rest[n:]
	return field
}

func (r *reader) byte() byte        { return r.take(1)[0] }
func (r *reader) uint16() uint16    { return be.Uint16(r.take(2)) }
func (r *reader) uint64() uint64    { return be.Uint64(r.take(8)) }
func (r *reader) age() age          { return age(be.Uint32(r.take(4))) }
func (r *reader) node() mesh.NodeID { return mesh.NodeID(r.uint16()) }
func (r *reader) mac() mesh.MAC     { return mesh.MAC(r.take(len(mesh.MAC{}))) }
func (r *reader) name() string      { return mesh.CleanHostName(string(r.take(int(r.byte())))) }

func (r *reader) addr() netip.Addr {
	a, ok := netip.AddrFromSlice(r.take(int(r.byte())))
	r.bad = r.bad || !ok
	return a
}

func (r *reader) addrPort() netip.AddrPort { return netip.AddrPortFrom(r.addr(), r.uint16()) }

func (r *reader) holdings() (list []holding) {
	count := int(r.byte())
	if r.bad = r.bad || count > MaxAddresses; r.bad {
		return nil
	}
	for range count {
		list = append(list, holding{r.addr(), r.age()})
	}
	return list
}
