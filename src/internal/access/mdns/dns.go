package mdns

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

// This is not x/net's dnsmessage, which refuses a label with a dot in it, as
// services' names often have.

// The record types that cross nodes. Others may hide compressed names.
const (
	typeA     = 1
	typeCNAME = 5
	typePTR   = 12
	typeHINFO = 13
	typeTXT   = 16
	typeAAAA  = 28
	typeSRV   = 33
	typeNSEC  = 47
	typeAny   = 255
)

// nameOffsets says where in a record's data a name begins.
var nameOffsets = map[uint16]int{typeCNAME: 0, typePTR: 0, typeSRV: 6, typeNSEC: 0}

const (
	dnsHeader     = 12
	responseFlags = 0x8400 // and authoritative
	mustBeZero    = 0x780f // the opcode and the response code
	classInternet = 1
	maxName       = 255
	maxLabel      = 63
	maxEntries    = 256 // in one packet
)

var errMalformed = errors.New("malformed mDNS packet")

// name is as on the wire, but not compressed.
type name string

func nameOf(dotted string) (n name) {
	for label := range strings.SplitSeq(dotted, ".") {
		n += name([]byte{byte(len(label))}) + name(label)
	}
	return n + "\x00"
}

// folded ignores case in ASCII only, as DNS does. No label's length is a letter.
func (n name) folded() name {
	b := []byte(n)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] += 'a' - 'A'
		}
	}
	return name(b)
}

// topic is the name under which n is looked for, or empty if n is not in .local.
// That of a subtype is its type, since hosts list only their types.
func (n name) topic() name {
	n = n.folded()
	if !strings.HasSuffix(string(n), "\x05local\x00") {
		return ""
	}
	if service, isSubtype := strings.CutPrefix(string(n[1+n[0]:]), "\x04_sub"); isSubtype {
		return name(service)
	}
	return n
}

func reverseName(addr netip.Addr) name {
	dotted := "ip6.arpa"
	if addr.Is4() {
		dotted = "in-addr.arpa"
	}
	for _, b := range addr.AsSlice() {
		if addr.Is4() {
			dotted = fmt.Sprintf("%d.%s", b, dotted)
		} else {
			dotted = fmt.Sprintf("%x.%x.%s", b&0xf, b>>4, dotted)
		}
	}
	return nameOf(dotted)
}

type question struct {
	name name
	kind uint16
}

type record struct {
	question
	class uint16 // with the cache-flush bit
	ttl   uint32
	data  string
}

// travels reports whether a record is of any use at another node.
func (r record) travels() bool {
	switch r.kind {
	case typeA, typeAAAA:
		addr, _ := netip.AddrFromSlice([]byte(r.data))
		return addr.IsGlobalUnicast()
	case typeCNAME, typePTR, typeHINFO, typeTXT, typeSRV, typeNSEC:
		return r.name.topic() != ""
	}
	return false
}

func (r record) append(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(append(b, r.name...), r.kind)
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(b, r.class), r.ttl)
	return append(binary.BigEndian.AppendUint16(b, uint16(len(r.data))), r.data...)
}

// packet keeps the records of all sections together, as mDNS's caches do.
type packet struct {
	id        uint16
	response  bool
	questions []question
	records   []record
}

func (p packet) bytes() []byte {
	var flags uint16
	if p.response {
		flags = responseFlags
	}
	var b []byte
	for _, field := range [dnsHeader / 2]uint16{p.id, flags, uint16(len(p.questions)), uint16(len(p.records))} {
		b = binary.BigEndian.AppendUint16(b, field)
	}
	for _, q := range p.questions {
		b = append(binary.BigEndian.AppendUint16(append(b, q.name...), q.kind), 0, classInternet)
	}
	for _, r := range p.records {
		b = r.append(b)
	}
	return b
}

// reader goes on after a fault, and yields zeros.
type reader struct {
	whole  []byte
	at     int
	failed bool
}

func (r *reader) take(n int) []byte {
	if r.failed = r.failed || n < 0 || n > len(r.whole)-r.at; r.failed {
		return make([]byte, 4)
	}
	r.at += n
	return r.whole[r.at-n : r.at]
}

func (r *reader) uint16() uint16 { return binary.BigEndian.Uint16(r.take(2)) }

// name follows a pointer only to before the labels that it ends, so never in a circle.
func (r *reader) name() name {
	var n []byte
	for from, start := r, r.at; !r.failed; {
		switch length := from.take(1)[0]; {
		case from.failed || len(n) >= maxName:
			r.failed = true
		case length == 0:
			return name(append(n, 0))
		case length <= maxLabel:
			n = append(append(n, length), from.take(int(length))...)
		default:
			target := int(length&0x3f)<<8 | int(from.take(1)[0])
			r.failed = from.failed || length < 0xc0 || target >= start
			from, start = &reader{whole: r.whole, at: target}, target
		}
	}
	return "\x00"
}

func (r *reader) record() record {
	rec := record{question: question{r.name(), r.uint16()}, class: r.uint16(), ttl: binary.BigEndian.Uint32(r.take(4))}
	length := int(r.uint16())
	end := r.at + length
	if offset, hasName := nameOffsets[rec.kind]; hasName {
		rec.data = string(r.take(offset)) + string(r.name())
	}
	rec.data += string(r.take(end - r.at))
	return rec
}

// parsePacket leaves out the records in a query, which are the answers that its
// sender knows already: they would keep an answer from its neighbours.
func parsePacket(b []byte) (packet, error) {
	r := &reader{whole: b}
	id, flags, questions := r.uint16(), r.uint16(), int(r.uint16())
	records := int(r.uint16()) + int(r.uint16()) + int(r.uint16())
	if flags&mustBeZero != 0 || questions+records > maxEntries {
		return packet{}, errMalformed
	}
	p := packet{id: id, response: flags&0x8000 != 0}
	for range questions {
		p.questions = append(p.questions, question{r.name(), r.uint16()})
		r.uint16() // the class, and the wish for a unicast answer
	}
	for p.response && len(p.records) < records {
		p.records = append(p.records, r.record())
	}
	if r.failed {
		return packet{}, errMalformed
	}
	return p, nil
}

func parseName(data string) (name, bool) {
	r := &reader{whole: []byte(data)}
	n := r.name()
	return n, !r.failed
}
