// Package wire lays meshcluster's control messages out in RFC 5444.
//
// A message has a body, which is one message TLV, and rows: node numbers as
// two-byte addresses, each with a record in one address TLV. Fields are
// big-endian. A later version may lengthen a body or a record, or add TLVs and
// message types; a reader skips what it does not know.
package wire

import (
	"encoding/binary"
	"errors"
	"slices"

	"meshcluster/internal/mesh"
	"meshcluster/internal/rfc5444"
)

// Type is a message type, from RFC 5444's experimental range.
type Type uint8

// The message types. docs/protocol.md gives their fields.
const (
	Enrol        Type = 224 // the only one that travels without a seal
	Challenge    Type = 225
	Answer       Type = 226
	Hello        Type = 227
	TrainRequest Type = 228
	Train        Type = 229
	Batch        Type = 230
	Ack          Type = 231
	Trees        Type = 232
	Solicit      Type = 233
	Register     Type = 234
	Renew        Type = 235
	Request      Type = 236
	Reply        Type = 237
	Error        Type = 238
	Datagram     Type = 239
	Version      Type = 240
	Bulletin     Type = 241
)

const (
	bodyTLV   = 224
	recordTLV = 224
	addrLen   = 2

	// MaxRows keeps a message within one packet, for records of up to 14 bytes.
	MaxRows = 64
	// MaxMessages is the room for messages in a packet: IPv6's minimum MTU, less
	// the IPv6, UDP and packet headers.
	MaxMessages = 1280 - 40 - 8 - 37
)

// ErrMalformed reports a message that lacks a field or breaks a rule.
var ErrMalformed = errors.New("malformed message")

// Message is a control message.
type Message struct {
	Type Type
	Body []byte
	Rows []Row // with records of equal length
}

// Row says something about one node.
type Row struct {
	Node   mesh.NodeID
	Record []byte
}

// Has reports whether the body and every record are at least so long.
func (m Message) Has(body, record int) bool {
	return len(m.Body) >= body && !slices.ContainsFunc(m.Rows, func(r Row) bool { return len(r.Record) < record })
}

// Lists reports whether the message has a row for a node.
func (m Message) Lists(node mesh.NodeID) bool {
	return slices.ContainsFunc(m.Rows, func(r Row) bool { return r.Node == node })
}

// Encode lays messages out one after the other.
func Encode(messages ...Message) []byte {
	var b []byte
	for _, m := range messages {
		out := rfc5444.Message{Type: uint8(m.Type), AddrLen: addrLen}
		if len(m.Body) > 0 {
			out.TLVs = rfc5444.TLVs{{Type: bodyTLV, Value: m.Body}}
		}
		for rows := range slices.Chunk(m.Rows, 255) {
			out.Blocks = append(out.Blocks, block(rows))
		}
		b = out.Append(b)
	}
	return b
}

func block(rows []Row) rfc5444.Block {
	var b rfc5444.Block
	var records []byte
	for _, row := range rows {
		b.Addrs = append(b.Addrs, binary.BigEndian.AppendUint16(nil, uint16(row.Node)))
		records = append(records, row.Record...)
	}
	if len(records) > 0 {
		b.TLVs = []rfc5444.AddrTLV{{TLV: rfc5444.TLV{Type: recordTLV, Value: records}, Last: len(rows) - 1, Multi: true}}
	}
	return b
}

// Decode is the inverse of Encode. Bodies and records alias data.
func Decode(data []byte) ([]Message, error) {
	parsed, err := rfc5444.ParseMessages(data)
	if err != nil {
		return nil, err
	}
	messages := make([]Message, 0, len(parsed))
	for _, in := range parsed {
		if in.AddrLen != addrLen {
			continue
		}
		m := Message{Type: Type(in.Type)}
		m.Body, _ = in.TLVs.Find(bodyTLV)
		for _, b := range in.Blocks {
			for i, addr := range b.Addrs {
				record, _ := b.Find(recordTLV, i)
				m.Rows = append(m.Rows, Row{mesh.NodeID(binary.BigEndian.Uint16(addr)), record})
			}
		}
		messages = append(messages, m)
	}
	return messages, nil
}
