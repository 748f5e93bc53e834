package rfc5444

import (
	"errors"
	"slices"
)

// ErrMalformed is the only error of this package.
var ErrMalformed = errors.New("malformed RFC 5444 packet")

// maxAddrs bounds the addresses of a packet: compression lets a few bytes stand
// for 255 of them.
const maxAddrs = 1024

// ParseHeader splits a packet into its TLVs and its unparsed messages, so that
// a packet can be authenticated before more is spent on it.
func ParseHeader(packet []byte) (tlvs TLVs, messages []byte, err error) {
	r := reader{data: packet}
	flags := r.uint8()
	r.require(flags>>4 == 0)
	r.takeIf(flags&packetHasSeq != 0, 2)
	if flags&packetHasTLVs != 0 {
		tlvs = r.tlvs()
	}
	if r.bad {
		return nil, nil, ErrMalformed
	}
	return tlvs, r.data, nil
}

// ParseMessages parses what follows a packet's header.
func ParseMessages(data []byte) ([]Message, error) {
	var messages []Message
	r := reader{data: data}
	for r.more() {
		messages = append(messages, r.message())
	}
	if r.bad {
		return nil, ErrMalformed
	}
	return messages, nil
}

// reader consumes data. Once bad, it yields zeros and stays bad.
type reader struct {
	data  []byte
	addrs int
	bad   bool
}

func (r *reader) message() Message {
	m := Message{Type: r.uint8()}
	flags := r.uint8()
	m.AddrLen = int(flags&0x0f) + 1
	rest := r.narrow(r.uint16() - 4)
	r.takeIf(flags&messageHasOriginator != 0, m.AddrLen)
	r.takeIf(flags&messageHasHopLimit != 0, 1)
	r.takeIf(flags&messageHasHopCount != 0, 1)
	r.takeIf(flags&messageHasSeq != 0, 2)
	m.TLVs = r.tlvs()
	for r.more() {
		addrs := r.addresses(m.AddrLen)
		m.Blocks = append(m.Blocks, Block{Addrs: addrs, TLVs: r.addrTLVs(len(addrs))})
	}
	r.data = rest
	return m
}

func (r *reader) addresses(length int) [][]byte {
	count, flags := int(r.uint8()), r.uint8()
	r.addrs += count
	r.require(count > 0 && r.addrs <= maxAddrs)
	r.exclusive(flags, addrHasFullTail|addrHasZeroTail)
	r.exclusive(flags, addrHasSinglePrefix|addrHasMultiPrefix)

	var head, tail []byte
	if flags&addrHasHead != 0 {
		head = r.take(int(r.uint8()))
	}
	if flags&addrHasFullTail != 0 {
		tail = r.take(int(r.uint8()))
	} else if flags&addrHasZeroTail != 0 {
		tail = make([]byte, r.uint8())
	}
	var addrs [][]byte
	for len(addrs) < count && !r.bad {
		addrs = append(addrs, slices.Concat(head, r.take(length-len(head)-len(tail)), tail))
	}
	r.takeIf(flags&addrHasSinglePrefix != 0, 1)
	r.takeIf(flags&addrHasMultiPrefix != 0, count)
	return addrs
}

func (r *reader) tlvs() TLVs {
	var tlvs TLVs
	rest := r.narrow(r.uint16())
	for r.more() {
		t, flags := r.tlvType()
		r.require(flags&(tlvHasSingleIndex|tlvHasMultiIndex|tlvIsMultivalue) == 0)
		t.Value = r.tlvValue(flags)
		tlvs = append(tlvs, t)
	}
	r.data = rest
	return tlvs
}

func (r *reader) addrTLVs(count int) []AddrTLV {
	var tlvs []AddrTLV
	rest := r.narrow(r.uint16())
	for r.more() {
		typ, flags := r.tlvType()
		t := AddrTLV{TLV: typ, Last: count - 1, Multi: flags&tlvIsMultivalue != 0}
		r.exclusive(flags, tlvHasSingleIndex|tlvHasMultiIndex)
		if flags&tlvHasSingleIndex != 0 {
			t.First = int(r.uint8())
			t.Last = t.First
		} else if flags&tlvHasMultiIndex != 0 {
			t.First, t.Last = int(r.uint8()), int(r.uint8())
		}
		t.Value = r.tlvValue(flags)
		r.require(t.First <= t.Last && t.Last < count && (!t.Multi || len(t.Value)%(t.Last-t.First+1) == 0))
		tlvs = append(tlvs, t)
	}
	r.data = rest
	return tlvs
}

func (r *reader) tlvType() (t TLV, flags uint8) {
	t.Type, flags = r.uint8(), r.uint8()
	if flags&tlvHasExtension != 0 {
		t.Extension = r.uint8()
	}
	return t, flags
}

func (r *reader) tlvValue(flags uint8) []byte {
	switch {
	case flags&tlvHasValue == 0:
		r.require(flags&tlvHasLongLength == 0)
		return nil
	case flags&tlvHasLongLength != 0:
		return r.take(r.uint16())
	default:
		return r.take(int(r.uint8()))
	}
}

// narrow confines the reader to the next n bytes, and returns what follows.
func (r *reader) narrow(n int) (rest []byte) {
	inside := r.take(n)
	rest, r.data = r.data, inside
	return rest
}

func (r *reader) take(n int) []byte {
	if r.require(n >= 0 && n <= len(r.data)); r.bad {
		return nil
	}
	taken := r.data[:n:n]
	r.data = r.data[n:]
	return taken
}

func (r *reader) takeIf(present bool, n int) {
	if present {
		r.take(n)
	}
}

func (r *reader) uint8() uint8 {
	if b := r.take(1); !r.bad {
		return b[0]
	}
	return 0
}

func (r *reader) uint16() int                 { return int(r.uint8())<<8 | int(r.uint8()) }
func (r *reader) more() bool                  { return !r.bad && len(r.data) > 0 }
func (r *reader) require(ok bool)             { r.bad = r.bad || !ok }
func (r *reader) exclusive(flags, pair uint8) { r.require(flags&pair != pair) }
