package ubus

import (
	"encoding/binary"
	"io"
)

// The types of message, as in ubusmsg.h.
const (
	msgHello     = 0
	msgStatus    = 1
	msgData      = 2
	msgInvoke    = 5
	msgAddObject = 6
)

// The attributes of a message.
const (
	attrStatus    = 1
	attrPath      = 2
	attrObject    = 3
	attrMethod    = 4
	attrSignature = 6
	attrData      = 7
	attrNoReply   = 10
)

const (
	headerSize = 8
	// maxBody is the most that ubusd takes. It hangs up on whoever sends more.
	maxBody = 1 << 20
)

// A message is a header, and one blob that holds the attributes.
type message struct {
	kind  uint8
	seq   uint16
	peer  uint32
	attrs attrs
}

// attrs holds payloads by id, and nil for an attribute that is absent.
type attrs [attrNoReply + 1][]byte

func (m message) encode() []byte {
	var body []byte
	for id, payload := range m.attrs {
		if payload != nil {
			body = appendBlob(body, uint8(id), payload)
		}
	}
	b := binary.BigEndian.AppendUint16([]byte{0, m.kind}, m.seq)
	return appendBlob(binary.BigEndian.AppendUint32(b, m.peer), 0, body)
}

func readMessage(r io.Reader) (message, error) {
	var head [headerSize + wordSize]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return message{}, err
	}
	length := binary.BigEndian.Uint32(head[headerSize:]) & lengthMask
	if head[0] != 0 || length < wordSize || length > maxBody {
		return message{}, errMalformed
	}
	body := make([]byte, length-wordSize)
	if _, err := io.ReadFull(r, body); err != nil {
		return message{}, err
	}
	m := message{kind: head[1], seq: binary.BigEndian.Uint16(head[2:]), peer: binary.BigEndian.Uint32(head[4:])}
	for len(body) > 0 {
		b, rest, err := cutBlob(body)
		if err != nil {
			return message{}, err
		}
		if body = rest; int(b.id) < len(m.attrs) {
			m.attrs[b.id] = b.payload
		}
	}
	return m, nil
}
