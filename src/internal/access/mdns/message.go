package mdns

import (
	"encoding/binary"
	"errors"

	"meshcluster/internal/backbone"
	"meshcluster/internal/mesh"
)

// A message is a kind and a body. Unknown kinds are ignored.
const (
	kindFilter   = 1 // to a root: the filter of the sender's names
	kindStored   = 2 // back: the digest of that filter (8)
	kindQuestion = 3 // to a root, and on to an access node: a parcel
	kindRecords  = 4 // to the node that asked: a parcel

	parcelHeader = 1 + 2 + 1
	maxPacket    = backbone.MaxPayload - parcelHeader
)

var errShort = errors.New("short mDNS message")

// parcel is the asking node (2), a family (1) and a DNS packet. What is asked in
// one family is answered in the same, as on one link.
type parcel struct {
	asker  mesh.NodeID
	family mesh.Family
	packet
}

func (p parcel) message(kind byte) []byte {
	return append(append(binary.BigEndian.AppendUint16([]byte{kind}, uint16(p.asker)), byte(p.family)), p.bytes()...)
}

func parseParcel(message []byte) (parcel, error) {
	if len(message) < parcelHeader || message[3] > byte(mesh.IPv6) {
		return parcel{}, errShort
	}
	p, err := parsePacket(message[parcelHeader:])
	return parcel{mesh.NodeID(binary.BigEndian.Uint16(message[1:])), mesh.Family(message[3]), p}, err
}

// inquiry is one question from one node's clients.
type inquiry struct {
	asker  mesh.NodeID
	family mesh.Family
	question
}

func (i inquiry) message() []byte {
	return parcel{i.asker, i.family, packet{questions: []question{i.question}}}.message(kindQuestion)
}

func parseInquiry(message []byte) (inquiry, error) {
	p, err := parseParcel(message)
	if err != nil || len(p.questions) != 1 || p.asker == 0 {
		return inquiry{}, errMalformed
	}
	return inquiry{p.asker, p.family, p.questions[0]}, nil
}

// responses packs records into packets that fit a parcel, and leaves out one
// that is too long for any.
func responses(records []record) (packets []packet) {
	room := 0
	for _, r := range records {
		size := len(r.append(nil))
		if size > maxPacket-dnsHeader {
			continue
		}
		if size > room {
			packets, room = append(packets, packet{response: true}), maxPacket-dnsHeader
		}
		last := &packets[len(packets)-1]
		last.records, room = append(last.records, r), room-size
	}
	return packets
}
